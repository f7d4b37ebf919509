//! The objects of a replay, and which of them a change covers. All models share it, since reads
//! and changes count whether or not a copy is stored.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound;
use std::time::Duration;

use xxhash_rust::xxh3::xxh3_64;

use super::{ASSUMED_LIFETIME, ASSUMED_RENDER, Options, Totals, Visit};
use crate::changes::Change;
use crate::clock::{Moment, seconds};
use crate::config::Route;
use crate::consistency::activity::Activity;
use crate::semantics::key::{KeyBuf, Url, decoded, resolved_path};

pub const MAX_OBJECTS: usize = 500_000;
const MAX_NAME_BYTES: usize = 128 << 20;
const MAX_TAG_LINKS: usize = 4 << 20;
/// The weight of a page's latest render time in its estimate.
const RENDER_WEIGHT: f64 = 0.25;

pub type Id = usize;

pub struct Page {
    pub activity: Activity,
    /// Its place in [`Options::routes`].
    pub route: usize,
    pub render: Duration,
    pub lifetime: Duration,
    /// If not, no model has a copy that one more change could matter to.
    pub may_be_current: bool,
    /// Whether the next purge of all will visit it.
    pub is_listed: bool,
    /// When the last logged fetch of it ended.
    fetched_until: Option<Moment>,
    has_own_lifetime: bool,
    tags: Box<[u64]>,
}

#[derive(Default)]
pub struct Catalogue {
    pages: Vec<Page>,
    /// By the decoded target, a zero byte and the host. So what a URL or a prefix covers is a range.
    by_name: BTreeMap<Box<[u8]>, Id>,
    name_bytes: usize,
    by_tag: BTreeSet<(u64, Id)>,
    /// The sum and the number of the logged render times.
    renders: (f64, u64),
}

fn host_of(url: &Url) -> &[u8] {
    url.host.as_deref().unwrap_or_default()
}

fn route_of<'a>(url: &Url, options: &'a Options) -> Option<(usize, &'a Route)> {
    let takes = |route: &Route| route.scope.takes(host_of(url), &resolved_path(&url.target));
    options.routes().enumerate().find(|(_, route)| takes(route))
}

/// The start of the names of `url` on every host.
fn stem(url: &Url, route: Option<&Route>) -> KeyBuf {
    let mut target = KeyBuf::new();
    match route {
        Some(route) => route.cache.query.write_target(&url.target, &mut target),
        None => target.extend_from_slice(&url.target),
    }
    let mut stem = KeyBuf::from_slice(&decoded(&target));
    stem.push(0);
    stem
}

impl Catalogue {
    pub fn len(&self) -> usize {
        self.pages.len()
    }

    pub fn page(&mut self, id: Id) -> &mut Page {
        &mut self.pages[id]
    }

    pub fn pages(&self) -> &[Page] {
        &self.pages
    }

    /// In seconds, with the number of fetches that it comes from.
    pub fn mean_render(&self) -> (f64, u64) {
        (self.renders.0 / self.renders.1.max(1) as f64, self.renders.1)
    }

    /// Counts a read, and learns from it. `None` if it bypasses the cache, or there is no room.
    pub fn read(
        &mut self,
        visit: Visit,
        now: Moment,
        options: &Options,
        totals: &mut Totals,
    ) -> Option<Id> {
        let (index, route) = route_of(&visit.url, options).unzip();
        let mut bypassed = route.iter().flat_map(|route| &route.cache.bypass.paths);
        if bypassed.any(|path| resolved_path(&visit.url.target).starts_with(path.as_bytes())) {
            totals.bypassed += 1;
            return None;
        }
        let mut name = stem(&visit.url, route);
        name.extend_from_slice(host_of(&visit.url));
        let known = self.by_name.get(&*name).copied();
        let Some(id) = known.or_else(|| self.add(&name, index.unwrap_or(0), now)) else {
            totals.without_room += 1;
            return None;
        };
        self.pages[id].activity.record_reads(1, now);
        self.learn_render(id, visit.render, now, options);
        if let Some(tags) = &visit.tags {
            totals.without_room += u64::from(!self.learn_tags(id, tags));
        }

        let (page, rules) = (&mut self.pages[id], route.map(|route| &route.cache));
        let forced = options.lifetime.or(rules.and_then(|rules| rules.override_lifetime));
        let own = visit.lifetime.or(page.has_own_lifetime.then_some(page.lifetime));
        let lifetime = forced.or(own).or(rules.and_then(|rules| rules.default_lifetime));
        totals.reads += 1;
        totals.without_lifetime += u64::from(lifetime.is_none());
        (page.lifetime, page.has_own_lifetime) =
            (lifetime.unwrap_or(ASSUMED_LIFETIME), own.is_some());
        Some(id)
    }

    fn add(&mut self, name: &[u8], route: usize, now: Moment) -> Option<Id> {
        if self.pages.len() >= MAX_OBJECTS || self.name_bytes + name.len() > MAX_NAME_BYTES {
            return None;
        }
        self.name_bytes += name.len();
        self.by_name.insert(name.into(), self.pages.len());
        self.pages.push(Page {
            activity: Activity::new(now),
            route,
            render: ASSUMED_RENDER,
            lifetime: ASSUMED_LIFETIME,
            may_be_current: false,
            is_listed: false,
            fetched_until: None,
            has_own_lifetime: false,
            tags: Box::default(),
        });
        Some(self.pages.len() - 1)
    }

    /// A page that the log has not shown being fetched takes the mean of those that it has.
    fn learn_render(&mut self, id: Id, took: Option<Duration>, now: Moment, options: &Options) {
        let (mean, samples) = self.mean_render();
        let page = &mut self.pages[id];
        // A reader who came during another's fetch joined it, and waited for only a part of it.
        match took.filter(|_| page.fetched_until.is_none_or(|until| until <= now)) {
            Some(took) => {
                let weight = if page.fetched_until.is_some() { RENDER_WEIGHT } else { 1.0 };
                let (old, new) = (page.render.as_secs_f64(), took.as_secs_f64());
                page.render = seconds(old + weight * (new - old));
                page.fetched_until = Some(now + took);
                self.renders = (self.renders.0 + new, samples + 1);
            }
            None if page.fetched_until.is_none() && samples > 0 => page.render = seconds(mean),
            None => {}
        }
        page.render = options.render.unwrap_or(page.render);
    }

    /// False if there is no room for them.
    fn learn_tags(&mut self, id: Id, tags: &[String]) -> bool {
        let (page, by_tag) = (&mut self.pages[id], &mut self.by_tag);
        let tags: Box<[_]> = tags.iter().map(|tag| xxh3_64(tag.as_bytes())).collect();
        if tags == page.tags {
            return true;
        }
        std::mem::take(&mut page.tags).iter().for_each(|&tag| _ = by_tag.remove(&(tag, id)));
        let fits = by_tag.len() + tags.len() <= MAX_TAG_LINKS;
        if fits {
            by_tag.extend(tags.iter().map(|&tag| (tag, id)));
            page.tags = tags;
        }
        fits
    }

    /// The pages that its URLs, tags and prefixes name, each once.
    pub fn covered_by(&self, change: &Change, options: &Options) -> Vec<Id> {
        let mut covered = Vec::new();
        for url in &change.urls {
            let route = route_of(url, options).map(|(_, route)| route);
            covered.extend(self.starting_with(&stem(url, route), host_of(url)));
        }
        for prefix in &change.prefixes {
            covered.extend(self.starting_with(&decoded(&prefix.target), host_of(prefix)));
        }
        for tag in change.tags.iter().map(|tag| xxh3_64(tag)) {
            covered.extend(self.by_tag.range((tag, Id::MIN)..=(tag, Id::MAX)).map(|(_, id)| id));
        }
        covered.sort_unstable();
        covered.dedup();
        covered
    }

    /// Many logs name no host, and an empty one on either side matches any.
    fn starting_with(&self, start: &[u8], host: &[u8]) -> impl Iterator<Item = Id> {
        let onward = self.by_name.range::<[u8], _>((Bound::Included(start), Bound::Unbounded));
        onward.take_while(move |(name, _)| name.starts_with(start)).filter_map(move |(name, id)| {
            let own = name.rsplit(|&byte| byte == 0).next()?;
            (host.is_empty() || own.is_empty() || own == host).then_some(*id)
        })
    }
}
