//! One node's reads and changes, played to several caches at once that differ only in `threshold`.
//! It keeps nothing of an entry once it has been played.

mod advice;
mod catalogue;
mod copies;
mod model;
mod outcome;
#[cfg(test)]
mod tests;

use std::time::Duration;

pub use advice::advise;
pub use outcome::{Outcome, Totals};

use self::catalogue::{Catalogue, Id};
use self::model::{Model, Scene};
use crate::changes::Change;
use crate::clock::{Moment, seconds};
use crate::config::{BackgroundLimits, Route, Settings};
use crate::consistency::Rate;
use crate::consistency::tuning::{AuditTuning, Mode, Tuning};
use crate::semantics::key::Url;

pub const THRESHOLDS: [f64; 7] = [0.125, 0.25, 0.5, 1.0, 2.0, 4.0, 8.0];
pub const WAIT: Duration = Duration::from_millis(20);
/// For a page of which the log, the flags and the config all say nothing.
pub const ASSUMED_RENDER: Duration = Duration::from_millis(100);
pub const ASSUMED_LIFETIME: Duration = Duration::from_secs(3600);
/// The time over which the node's read rate is averaged.
const HORIZON: f64 = 10.0;

#[derive(Debug, PartialEq)]
pub enum Entry {
    Read(Visit),
    Change(Box<Change>),
}

/// A read, with whatever the log knows of its answer.
#[derive(Debug, PartialEq)]
pub struct Visit {
    pub url: Url,
    /// How long it waited for the origin, if it did.
    pub render: Option<Duration>,
    pub lifetime: Option<Duration>,
    pub tags: Option<Vec<String>>,
}

impl Visit {
    pub fn to(url: Url) -> Self {
        Self { url, render: None, lifetime: None, tags: None }
    }
}

pub struct Options {
    pub thresholds: Vec<f64>,
    /// Each of these two overrides the log.
    pub render: Option<Duration>,
    pub lifetime: Option<Duration>,
    pub warm_up: Duration,
    /// A read that takes longer is a wait.
    pub wait: Duration,
    pub settings: Option<Settings>,
    /// For the audit's draws.
    pub seed: u64,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            thresholds: THRESHOLDS.into(),
            render: None,
            lifetime: None,
            warm_up: Duration::ZERO,
            wait: WAIT,
            settings: None,
            seed: 1,
        }
    }
}

impl Options {
    /// The default route comes last. There are none without a config.
    fn routes(&self) -> impl Iterator<Item = &Route> {
        self.settings.iter().flat_map(|all| all.routes.iter().chain([&all.default_route]))
    }

    /// What the top level of the config says.
    fn tuning(&self) -> Tuning {
        self.routes().last().map(|route| route.tuning.clone()).unwrap_or_default()
    }

    fn limits(&self) -> BackgroundLimits {
        self.settings.as_ref().map(|settings| settings.background).unwrap_or_default()
    }

    /// Each route's dials under `setting`. A route with a threshold of its own keeps it, as it
    /// would if the top level's were changed.
    fn dials(&self, setting: Setting) -> Vec<(Tuning, AuditTuning)> {
        let mut dials: Vec<_> =
            self.routes().map(|route| (route.tuning.clone(), route.audit)).collect();
        dials.resize(dials.len().max(1), Default::default());
        let inherited = self.tuning().threshold;
        for (tuning, _) in &mut dials {
            match setting {
                Setting::PurgesAlone => {
                    (tuning.mode, tuning.refresh_ahead) = (Some(Mode::Invalidate), false)
                }
                Setting::Threshold(threshold) if tuning.threshold == inherited => {
                    tuning.threshold = threshold
                }
                Setting::Threshold(_) => {}
            }
        }
        dials
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Setting {
    /// Nothing is pushed or refreshed, as in a cache that only takes purges.
    PurgesAlone,
    Threshold(f64),
}

pub struct Replay {
    options: Options,
    catalogue: Catalogue,
    models: Vec<Model>,
    /// The pages that some model may hold a current copy of: all that a purge of all must visit.
    listed: Vec<Id>,
    started: Option<Moment>,
    now: Moment,
    /// The node's reads and the seconds that they took, both fading over the horizon.
    recent: (f64, f64),
    totals: Totals,
}

impl Replay {
    pub fn new(mut options: Options) -> Self {
        options.thresholds.sort_by(|left, right| right.total_cmp(left));
        options.thresholds.dedup();
        let swept = options.thresholds.iter().copied().map(Setting::Threshold);
        let settings = [Setting::PurgesAlone].into_iter().chain(swept);
        Self {
            models: settings.map(|setting| Model::new(setting, &options)).collect(),
            options,
            catalogue: Catalogue::default(),
            listed: Vec::new(),
            started: None,
            now: Moment::ZERO,
            recent: (0.0, 0.0),
            totals: Totals::default(),
        }
    }

    /// An entry from before the last one is taken to come just after it.
    pub fn play(&mut self, at: Moment, entry: Entry) {
        self.totals.late += u64::from(at < self.now);
        self.advance(at.max(self.now));
        match entry {
            Entry::Read(visit) => self.read(visit),
            Entry::Change(change) => self.change(&change),
        }
    }

    fn advance(&mut self, now: Moment) {
        if self.started.is_none() {
            (self.started, self.now) = (Some(now), now);
            self.models.iter_mut().for_each(|model| model.counts_from = now + self.options.warm_up);
        }
        let elapsed = now.since(std::mem::replace(&mut self.now, now)).as_secs_f64();
        let fading = (-elapsed / HORIZON).exp();
        self.recent = (self.recent.0 * fading, self.recent.1 * fading + elapsed);
        self.models.iter_mut().for_each(|model| model.work_until(now, &self.catalogue));
    }

    fn node_reads(&self) -> Rate {
        Rate::new(self.recent.0 / self.recent.1)
    }

    fn read(&mut self, visit: Visit) {
        let (now, node_reads) = (self.now, self.node_reads());
        let Some(id) = self.catalogue.read(visit, now, &self.options, &mut self.totals) else {
            return;
        };
        self.recent.0 += 1.0;
        let page = self.catalogue.page(id);
        if !std::mem::replace(&mut page.is_listed, true) {
            self.listed.push(id);
        }
        page.may_be_current = true;
        for model in &mut self.models {
            model.read(&mut Scene { id, page, node_reads, now });
        }
    }

    fn change(&mut self, change: &Change) {
        let (now, node_reads) = (self.now, self.node_reads());
        let mut covered = self.catalogue.covered_by(change, &self.options);
        covered.iter().for_each(|&id| self.catalogue.page(id).activity.record_change(now));
        // A purge of everything says nothing of how often a page changes.
        if change.all {
            covered.append(&mut self.listed);
            covered.sort_unstable();
            covered.dedup();
        }
        self.totals.changes += 1;
        self.totals.changes_that_matched += u64::from(!covered.is_empty());
        for id in covered {
            let page = self.catalogue.page(id);
            page.is_listed &= !change.all;
            if !page.may_be_current {
                continue;
            }
            let mut is_live = false;
            for model in &mut self.models {
                is_live |= model.change(&mut Scene { id, page, node_reads, now }, change);
            }
            // A copy that is fetched again, or served on, matters to the next change too.
            page.may_be_current = is_live;
            if is_live && !std::mem::replace(&mut page.is_listed, true) {
                self.listed.push(id);
            }
        }
    }

    pub fn finish(mut self) -> Outcome {
        self.advance(self.now);
        let (render, samples) = self.catalogue.mean_render();
        Outcome {
            rows: self.models.iter().map(|model| (model.setting, model.tally)).collect(),
            totals: self.totals,
            objects: self.catalogue.len(),
            span: self.now.since(self.started.unwrap_or(self.now)),
            logged_render: (samples > 0).then(|| seconds(render)),
            options: self.options,
        }
    }
}
