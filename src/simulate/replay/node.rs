//! One node in virtual time. The proxy's own change log, lookup and scheduler make every decision.
//! What is simulated is the world around them: a fetch takes the page's render time, and brings a
//! copy with the page's lifetime and tags.

use std::cell::RefCell;
use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::Duration;

use http::StatusCode;

use super::catalogue::{Catalogue, route_index};
use super::options::{Options, Setting};
use super::outcome::Tally;
use super::script::{PageId, Step};
use crate::cache::MAX_FILLS_PER_VARIANT;
use crate::cache::lookup::{Arrival, Lookup, Verdict};
use crate::cache::policy::{Policies, Policy, ReadMeter, Traffic};
use crate::cache::scheduler::{
    Commit, Event, Events, Job, Scheduler, Served, is_audited, subjects_of,
};
use crate::changes::{Change, ChangeLog, Position, Subject, Widening};
use crate::clock::{Moment, Time};
use crate::config::{BackgroundLimits, Route};
use crate::consistency::pace::AuditDraw;
use crate::consistency::rules::Surroundings;

use crate::semantics::cache_status::Need;
use crate::semantics::directives::Directives;
use crate::semantics::fields::Lines;
use crate::semantics::forwarding::Sender;
use crate::semantics::freshness::Lifetime;
use crate::semantics::head::Head;
use crate::semantics::key::Key;
use crate::semantics::read::Read;

use crate::semantics::storability::Terms;
use crate::store::{ConfigGeneration, Metadata, Object, Provenance, StoredCopy};

/// Of a longer gap in the log, the scheduler's timers run for only this much.
const LONGEST_GAP: Duration = Duration::from_secs(3600);

/// All that the lookup and the scheduler are given.
struct World {
    routes: Vec<Route>,
    log: ChangeLog,
    traffic: Traffic,
    posted: RefCell<Vec<Event>>,
    /// Every reader is alike.
    read: Read,
}

impl World {
    fn route_index(&self, key: &Key) -> usize {
        route_index(&self.routes, key.host(), key.target())
    }

    fn lookup<'a>(&'a self, object: &'a Object, now: Moment) -> Lookup<'a, Lines> {
        let arrival = Arrival { position: self.log.head(), at: now, lapse: None };
        Lookup { policy: self.policy_for(&object.key), object, read: &self.read, arrival }
    }
}

impl Policies for World {
    fn policy_for(&self, key: &Key) -> Policy<'_> {
        let (route, generation) =
            (&self.routes[self.route_index(key)], ConfigGeneration::default());
        Policy { route, generation, log: &self.log, traffic: &self.traffic }
    }
}

impl Events for World {
    fn post(&self, event: Event) -> bool {
        self.posted.borrow_mut().push(event);
        true
    }
}

/// A page as the origin has it now.
struct Page {
    object: Arc<Object>,
    render: Duration,
    lifetime: Duration,
    tags: Arc<[Subject]>,
}

struct Fetch {
    page: PageId,
    sent: Moment,
    /// The log's head when it was sent; `None` while it waits for its turn.
    position: Option<Position>,
    ready: Moment,
    job: Option<Job>,
}

/// Orders the things that are due, and names them.
type Due = (Moment, u64);

enum Pending {
    Send(Due),
    Land(Fetch),
    /// A purge that has waited for its swaps.
    Apply(Change, Vec<Fetch>),
}

pub struct Node<'a> {
    catalogue: &'a Catalogue,
    options: &'a Options,
    world: World,
    widening: Widening,
    scheduler: Scheduler,
    limits: BackgroundLimits,
    /// By route.
    audits: Vec<AuditDraw>,
    random: fastrand::Rng,
    meter: ReadMeter,
    pages: Vec<Page>,
    agenda: BTreeMap<Due, Pending>,
    last_number: u64,
    /// The fetches that a reader could join, oldest first.
    fills: HashMap<PageId, Vec<Due>, ahash::RandomState>,
    steps_since_sweep: usize,
    now: Moment,
    counts_from: Option<Moment>,
    tally: Tally,
}

impl<'a> Node<'a> {
    pub fn new(setting: Setting, catalogue: &'a Catalogue, options: &'a Options) -> Self {
        let routes = options.routes_under(setting);
        let read = Read::new(b"", b"", Lines::default(), Sender::SELF, &Default::default());
        let (log, traffic, posted) = Default::default();
        Self {
            catalogue,
            options,
            widening: Widening::new(routes.iter()),
            scheduler: Scheduler::new(options.seed),
            limits: options.limits(),
            audits: routes.iter().map(|_| AuditDraw::default()).collect(),
            world: World { routes, log, traffic, posted, read },
            random: fastrand::Rng::with_seed(!options.seed),
            meter: ReadMeter::default(),
            pages: Vec::new(),
            agenda: BTreeMap::new(),
            last_number: 0,
            fills: HashMap::default(),
            steps_since_sweep: 0,
            now: Moment::ZERO,
            counts_from: None,
            tally: Tally::default(),
        }
    }

    pub fn play(&mut self, at: Moment, step: Step) {
        self.counts_from.get_or_insert(at + self.options.warm_up);
        self.run_until(at);
        match step {
            Step::Read { page, render, lifetime, tags } => {
                self.update_page(page, render, lifetime, tags);
                self.read(page);
            }
            Step::Change(change) => self.announce(change.into()),
        }
        self.run_scheduler();
        self.sweep_if_due();
    }

    pub fn finish(mut self) -> Tally {
        let is_outdated = |page: &Page| {
            page.object.copies().iter().any(|copy| page.object.is_outdated(copy, &self.world.log))
        };
        self.tally.met_change |= self.pages.iter().any(is_outdated);
        self.tally
    }

    fn count(&mut self, which: impl FnOnce(&mut Tally) -> &mut u64) {
        *which(&mut self.tally) += u64::from(self.counts_from <= Some(self.now));
    }

    fn update_page(
        &mut self,
        id: PageId,
        render: Duration,
        lifetime: Duration,
        tags: Option<Vec<String>>,
    ) {
        if id == self.pages.len() {
            let object =
                Object::new(self.catalogue.key(id).clone(), self.world.log.head(), self.now);
            self.pages.push(Page {
                object: Arc::new(object),
                render,
                lifetime,
                tags: Arc::default(),
            });
        }
        let page = &mut self.pages[id];
        (page.render, page.lifetime) = (render, lifetime);
        if let Some(tags) = tags {
            page.tags = tags.iter().map(|tag| Subject::tag(tag.as_bytes())).collect();
        }
    }

    fn read(&mut self, id: PageId) {
        self.count(|tally| &mut tally.reads);
        let (world, object, now) = (&self.world, self.pages[id].object.clone(), self.now);
        world.traffic.set(Surroundings::alone(self.meter.add(1, now)));
        let (lookup, served) = (world.lookup(&object, now), |copy: &_| Served::new(&object, copy));
        drop(object.caught_up(&world.log));
        world.on_reads(&object, 1, now, || lookup.select().map(|copy| served(&copy)));
        let (copy, stale) = match lookup.verdict(now) {
            Verdict::Serve(copy) => (copy, None),
            Verdict::ServeStale(copy, permission) => (copy, Some(permission)),
            Verdict::Fetch(need, _) => {
                self.tally.met_change |= need == Need::Changed;
                return self.wait_for_fill(id);
            }
        };
        world.on_hit(&copy, stale, now, || served(&copy));
        copy.meta.mark_used(now);
        let route = world.route_index(&object.key);
        if is_audited(stale)
            && self.audits[route].draw(world.routes[route].audit, self.random.f64(), now).is_some()
        {
            self.count(|tally| &mut tally.audits);
        }
        if stale.is_some() {
            self.tally.met_change = true;
            self.count(|tally| &mut tally.stale);
        }
    }

    fn wait_for_fill(&mut self, id: PageId) {
        let ready = self.joinable(id, true).unwrap_or_else(|| {
            self.count(|tally| &mut tally.reader_fetches);
            // An answer with no lifetime is shared with nobody.
            if self.pages[id].lifetime.is_zero() {
                self.now + self.pages[id].render
            } else {
                self.start_fill(id, None)
            }
        });
        if ready.since(self.now) > self.options.wait {
            self.count(|tally| &mut tally.waits);
        }
    }

    /// When the fill that a request may join will be ready.
    fn joinable(&self, id: PageId, takes_stale: bool) -> Option<Moment> {
        let lookup = self.world.lookup(&self.pages[id].object, self.now);
        self.fills.get(&id)?.iter().rev().find_map(|due| match self.agenda.get(due)? {
            Pending::Land(fill) if lookup.may_wait_for(fill.position, takes_stale, self.now) => {
                Some(fill.ready)
            }
            _ => None,
        })
    }

    /// Returns when it will be ready.
    fn start_fill(&mut self, id: PageId, job: Option<Job>) -> Moment {
        let turn =
            self.fills.get(&id).and_then(|fills| fills.iter().nth_back(MAX_FILLS_PER_VARIANT - 1));
        let mut fill = self.fetch(id, turn.map_or(self.now, |(ready, _)| *ready), job);
        let (sent, ready) = (fill.sent, fill.ready);
        fill.position.take_if(|_| sent > self.now);
        let due = self.plan(ready, Pending::Land(fill));
        self.fills.entry(id).or_default().push(due);
        if sent > self.now {
            self.plan(sent, Pending::Send(due));
        }
        ready
    }

    fn fetch(&self, page: PageId, sent: Moment, job: Option<Job>) -> Fetch {
        Fetch {
            page,
            sent,
            position: Some(self.world.log.head()),
            ready: sent + self.pages[page].render,
            job,
        }
    }

    fn plan(&mut self, at: Moment, pending: Pending) -> Due {
        self.last_number += 1;
        self.agenda.insert((at, self.last_number), pending);
        (at, self.last_number)
    }

    /// Does what falls due between the last step and `end`.
    fn run_until(&mut self, end: Moment) {
        loop {
            let mut next = self.scheduler.next_wake(self.limits).max(end - LONGEST_GAP);
            next = self.agenda.keys().next().map_or(next, |(due, _)| next.min(*due));
            if next > end {
                self.now = end;
                return;
            }
            self.now = self.now.max(next);
            if let Some(first) = self.agenda.first_entry().filter(|first| first.key().0 <= self.now)
            {
                let (due, pending) = first.remove_entry();
                self.happen(due, pending);
            }
            self.run_scheduler();
        }
    }

    fn happen(&mut self, due: Due, pending: Pending) {
        match pending {
            Pending::Send(fill) => {
                if let Some(Pending::Land(fill)) = self.agenda.get_mut(&fill) {
                    fill.position = Some(self.world.log.head());
                }
            }
            Pending::Land(fetch) => {
                if let Some(fills) = self.fills.get_mut(&fetch.page) {
                    fills.retain(|fill| *fill != due);
                    if fills.is_empty() {
                        self.fills.remove(&fetch.page);
                    }
                }
                self.commit(&fetch, &self.copy_from(&fetch));
                if let Some(job) = &fetch.job {
                    self.scheduler.finish(job);
                }
            }
            Pending::Apply(change, swaps) => self.apply(&change, &swaps),
        }
    }

    fn copy_from(&self, fetch: &Fetch) -> Arc<StoredCopy> {
        let page = &self.pages[fetch.page];
        let terms = Terms {
            lifetime: Lifetime::new(page.lifetime, &Directives::default()),
            ..Terms::default()
        };
        let from = Provenance {
            position: fetch.position.unwrap_or(self.world.log.head()),
            sent: fetch.sent,
            received: fetch.ready,
            // RFC 9111 §4.2.3: a response's age includes the time that it took to come.
            initial_age: fetch.ready.since(fetch.sent),
            tags: page.tags.clone(),
            impersonal: true,
            ..Provenance::default()
        };
        let head = Head::new(StatusCode::OK, &<Lines>::default(), None);
        let copy = Arc::new(StoredCopy::new(Metadata::new(head, terms, from)));
        page.object.learn_from(&copy, &self.world.log, Time { now: self.now, ..Time::default() });
        copy
    }

    fn commit(&self, fetch: &Fetch, copy: &Arc<StoredCopy>) {
        let (world, object) = (&self.world, &self.pages[fetch.page].object);
        let old = object.copies().first().cloned();
        object.add(copy.clone(), usize::MAX);
        let commit = Commit {
            object,
            copy,
            old: old.as_deref(),
            is_from_check: fetch.job.as_ref().is_some_and(|job| job.purpose.is_check()),
        };
        world.on_commit(world.policy_for(&object.key), commit);
    }

    fn run_scheduler(&mut self) {
        for event in self.world.posted.take() {
            self.scheduler.handle(event, &self.world, self.now);
        }
        while self.scheduler.next_tick() <= self.now {
            self.scheduler.tick(&self.world, self.now);
        }
        while let Some(job) = self.scheduler.next_job(&self.world, self.limits, self.now) {
            let is_check = job.purpose.is_check();
            // If a reader's fill will bring the new version, there is nothing to do.
            let id = self.catalogue.id(&job.object.key);
            let Some(id) = id.filter(|&id| is_check || self.joinable(id, false).is_none()) else {
                self.scheduler.finish(&job);
                continue;
            };
            self.count(|tally| &mut tally.background_fetches);
            if is_check {
                let check = self.fetch(id, self.now, Some(job));
                self.plan(check.ready, Pending::Land(check));
            } else {
                self.start_fill(id, Some(job));
            }
        }
    }

    /// With `swap_within`, a purge takes force when its swaps are in or have timed out.
    fn announce(&mut self, change: Change) {
        let change = self.widening.widen(change);
        let may_swap = change.cause.is_purge()
            && self.world.routes.iter().any(|route| !route.tuning.swap_within.is_zero());
        let jobs = if may_swap {
            self.scheduler.swaps(&change, &self.world, self.now)
        } else {
            Vec::new()
        };
        let (mut swaps, mut in_force) = (Vec::new(), self.now);
        for job in jobs {
            let is_free = self.scheduler.limiter.free_at(self.limits) <= self.now;
            let Some(id) = self.catalogue.id(&job.object.key).filter(|_| is_free) else { break };
            self.scheduler.limiter.start(self.limits, self.now);
            self.count(|tally| &mut tally.background_fetches);
            let deadline =
                self.now + self.world.policy_for(&job.object.key).route.tuning.swap_within;
            let swap = self.fetch(id, self.now, Some(job));
            in_force = in_force.max(swap.ready.min(deadline));
            swaps.push(swap);
        }
        if swaps.is_empty() {
            self.apply(&change, &[]);
        } else {
            self.plan(in_force, Pending::Apply(change, swaps));
        }
    }

    fn apply(&mut self, change: &Change, swaps: &[Fetch]) {
        let (log, now) = (&self.world.log, self.now);
        log.append(change, now, |position| {
            for swap in swaps.iter().filter(|swap| swap.ready <= now) {
                let copy = self.copy_from(swap);
                if self.pages[swap.page].object.exempt(&copy, position, log, now) {
                    self.commit(swap, &copy);
                }
            }
        });
        swaps.iter().for_each(|_| self.scheduler.limiter.finish());
        self.world.post(Event::Changed(subjects_of(change)));
    }

    /// A sweep looks at every page, so it waits until enough has happened to be worth that.
    fn sweep_if_due(&mut self) {
        let log = &self.world.log;
        self.steps_since_sweep += 1;
        if !(log.is_nearly_full()
            || (log.wants_sweep() && self.steps_since_sweep > self.pages.len()))
        {
            return;
        }
        self.steps_since_sweep = 0;
        for Page { object, .. } in &self.pages {
            drop(object.caught_up(log));
            object.copies().iter().for_each(|copy| _ = object.is_outdated(copy, log));
        }
        let in_flight = self.agenda.values().filter_map(|pending| match pending {
            Pending::Land(fetch) if !log.is_nearly_full() => fetch.position,
            _ => None,
        });
        log.forget(in_flight.min().unwrap_or(log.head()), self.now);
    }
}
