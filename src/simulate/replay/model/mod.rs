//! The proxy under one setting, reduced to timing: who waits, and when the origin is asked. It
//! follows `cache/read.rs` and `cache/background/`, and puts the same questions to `consistency/`.

mod background;

use std::time::Duration;

use self::background::{Background, Job};
use super::catalogue::{Id, Page};
use super::copies::{Copies, Fetch};
use super::outcome::Tally;
use super::{Options, Setting};
use crate::changes::{Cause, Change};
use crate::clock::Moment;
use crate::consistency::Rate;
use crate::consistency::mode::{Situation, longest_lead};
use crate::consistency::pace::AuditDraw;
use crate::consistency::rules::Surroundings;
use crate::consistency::tuning::{AuditTuning, Mode, Tuning};

/// The page that something happens to, and when.
pub struct Scene<'a> {
    pub id: Id,
    pub page: &'a mut Page,
    pub node_reads: Rate,
    pub now: Moment,
}

#[derive(Clone, Default)]
struct Held {
    copies: Copies,
    pushed_last: bool,
    job: Job,
}

pub struct Model {
    pub setting: Setting,
    pub tally: Tally,
    pub counts_from: Moment,
    /// By route.
    dials: Vec<(Tuning, AuditTuning)>,
    audits: Vec<AuditDraw>,
    random: fastrand::Rng,
    wait: Duration,
    held: Vec<Held>,
    background: Background,
}

impl Model {
    pub fn new(setting: Setting, options: &Options) -> Self {
        let dials = options.dials(setting);
        Self {
            setting,
            tally: Tally::default(),
            counts_from: Moment::ZERO,
            audits: dials.iter().map(|_| AuditDraw::default()).collect(),
            dials,
            random: fastrand::Rng::with_seed(!options.seed),
            wait: options.wait,
            held: Vec::new(),
            background: Background::new(options.limits()),
        }
    }

    fn count(&mut self, now: Moment, which: impl FnOnce(&mut Tally) -> &mut u64) {
        *which(&mut self.tally) += u64::from(now >= self.counts_from);
    }

    fn consider<T>(&self, scene: &mut Scene, question: impl FnOnce(Situation) -> T) -> T {
        let Scene { id, page, node_reads, now } = scene;
        // The one part of an activity that depends on the setting.
        page.activity.pushed_last = self.held[*id].pushed_last;
        question(Situation {
            tuning: &self.dials[page.route].0,
            activity: &page.activity,
            lifetime: Some(page.lifetime),
            around: &Surroundings::alone(*node_reads),
            now: *now,
        })
    }

    pub fn read(&mut self, scene: &mut Scene) {
        let (id, now) = (scene.id, scene.now);
        self.held.resize(self.held.len().max(id + 1), Held::default());
        self.held[id].copies.settle(now);
        self.count(now, |tally| &mut tally.reads);
        let stored = self.held[id].copies.stored(now).copied().filter(|copy| now < copy.expires);
        match stored {
            Some(copy) if now < copy.outdated_from => self.hit(scene, &copy),
            Some(copy) if self.is_tolerated(scene, &copy) => {
                self.count(now, |tally| &mut tally.stale)
            }
            Some(copy) if self.is_softly_purged(scene, &copy) => {
                self.count(now, |tally| &mut tally.stale);
                self.enqueue(scene.id, scene.page, now);
            }
            _ => self.wait_for_fill(scene),
        }
    }

    fn is_tolerated(&self, scene: &mut Scene, copy: &Fetch) -> bool {
        let tuning = &self.dials[scene.page.route].0;
        let outdated_for = scene.now.since(copy.outdated_from);
        outdated_for < tuning.max_stale
            && outdated_for < self.consider(scene, |page| page.decide().tolerance(tuning))
    }

    fn is_softly_purged(&self, scene: &Scene, copy: &Fetch) -> bool {
        let soft_stale = self.dials[scene.page.route].0.soft_stale;
        !copy.missed_hard && scene.now.since(copy.outdated_from) < soft_stale
    }

    fn hit(&mut self, scene: &mut Scene, copy: &Fetch) {
        let (route, now) = (scene.page.route, scene.now);
        if self.audits[route].draw(self.dials[route].1, self.random.f64(), now).is_some() {
            self.count(now, |tally| &mut tally.audits);
        }
        if now < copy.late_from {
            return;
        }
        let (lifetime, render) = (copy.expires.since(copy.ready), scene.page.render);
        let late_from = match self.consider(scene, |page| page.refresh_lead(lifetime, render)) {
            Some(lead) if copy.expires - lead <= now => {
                self.enqueue(scene.id, scene.page, now);
                Moment::NEVER
            }
            Some(lead) => copy.expires - lead,
            None => now + longest_lead(lifetime) / 4,
        };
        if let Some(copy) = self.held[scene.id].copies.stored(now) {
            copy.late_from = late_from;
        }
    }

    fn wait_for_fill(&mut self, scene: &mut Scene) {
        let (id, now) = (scene.id, scene.now);
        let joined = self.held[id].copies.in_flight(now).rev().find(|fill| {
            now < fill.outdated_from
                || self.is_tolerated(scene, fill)
                || self.is_softly_purged(scene, fill)
        });
        // An answer with no lifetime is shared with nobody.
        let joined = joined.map(|fill| fill.ready).filter(|_| !scene.page.lifetime.is_zero());
        let ready = joined.unwrap_or_else(|| {
            self.count(now, |tally| &mut tally.reader_fetches);
            if scene.page.lifetime.is_zero() {
                return now + scene.page.render;
            }
            self.held[id].copies.fetch(scene.page, now)
        });
        if ready.since(now) > self.wait {
            self.count(now, |tally| &mut tally.waits);
        }
    }

    /// Returns whether a further change could still matter to this page before its next read.
    pub fn change(&mut self, scene: &mut Scene, change: &Change) -> bool {
        let (id, now) = (scene.id, scene.now);
        let decision = self.consider(scene, |page| page.decide());
        // With `swap_within`, a purge takes force only once the new version is in.
        let render = scene.page.render;
        let swaps = decision.refetches()
            && change.cause == Cause::Purge
            && render < self.dials[scene.page.route].0.swap_within;
        let held = &mut self.held[id];
        held.copies.settle(now);
        held.copies.outdate(now, if swaps { render } else { Duration::ZERO }, !change.soft);
        held.pushed_last = decision.mode == Mode::Push;
        if decision.refetches() && held.copies.newest().is_some() {
            self.enqueue(id, scene.page, now);
        }
        let held = &self.held[id];
        let is_unfenced = |fetch: &Fetch| fetch.is_current() || !fetch.missed_hard;
        decision.is_warm() || held.job != Job::None || held.copies.newest().is_some_and(is_unfenced)
    }
}
