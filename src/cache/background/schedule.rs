//! Deciding what each notice and each timer calls for.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::sync::mpsc;

use super::super::Cache;
use super::{Notice, worth_pushing};
use crate::changes::{Event, Position, Reach, Subject};
use crate::clock::{self, Moment};
use crate::consistency::Rate;
use crate::consistency::mode::{Decision, longest_lead};
use crate::consistency::tuning::Mode;
use crate::metrics::Purpose;
use crate::store::{Object, StoredCopy};

const PRUNE_EVERY: Duration = Duration::from_secs(5);
/// An object that is turned away applies again after this many reads: soon if it was too cold, and
/// later if there was no room.
const REAPPLY_IF_COLD: u32 = 2;
const REAPPLY_IF_FULL: u32 = 32;
/// After a prefix, a pattern or a purge of all, only this many of the hottest are checked again.
const REBOUNDS_AFTER_BROAD_PURGE: usize = 8;
const MAX_PENDING_REBOUNDS: usize = 8192;
/// The time between polls varies by this share either way, so that they do not fall into step.
const JITTER: f64 = 0.1;

type Rebound = (Rate, Arc<Object>, Box<[u8]>);

#[derive(Default)]
struct Timers {
    /// By when they are due, and by the purge that they follow.
    rebounds: BTreeMap<(Moment, Position), Vec<Rebound>>,
    pending_rebounds: usize,
    /// The number tells apart polls that are due at one moment.
    polls: BTreeMap<(Moment, u64), Arc<Object>>,
    polls_set: u64,
    prune: Moment,
}

impl Timers {
    fn next(&self) -> Moment {
        let rebound = self.rebounds.keys().next().map(|(due, _)| *due);
        rebound
            .into_iter()
            .chain(self.polls.keys().next().map(|(due, _)| *due))
            .fold(self.prune, Moment::min)
    }
}

impl Cache {
    pub(in super::super) async fn run_scheduler(
        self: Arc<Self>,
        mut notices: mpsc::Receiver<Notice>,
    ) {
        let mut timers = Timers::default();
        loop {
            let notice =
                tokio::time::timeout(timers.next().since(clock::now()), notices.recv()).await;
            let now = clock::now();
            match notice {
                Ok(Some(Notice::Changed(subjects))) => self.on_change(subjects.as_deref()).await,
                Ok(Some(Notice::Warm(object))) => self.on_warm(&object, &mut timers, now),
                Ok(Some(Notice::Late(object, copy))) => self.on_late(&object, &copy, now),
                Ok(Some(Notice::Stale(object, copy))) => {
                    self.enqueue(&object, &copy.meta.variant, Purpose::Refresh, now)
                }
                Ok(Some(Notice::Rebound(object, variant, purge))) => {
                    self.plan_rebound(object, variant, purge, &mut timers, now)
                }
                Ok(None) => return,
                Err(_) => {}
            }
            if notices.is_empty() && self.background.missed_change.swap(false, Relaxed) {
                self.on_change(None).await;
            }
            self.fire(&mut timers, now).await;
        }
    }

    async fn fire(&self, timers: &mut Timers, now: Moment) {
        while let Some(due) = timers.rebounds.first_entry().filter(|due| due.key().0 <= now) {
            let ((at, _), rebounds) = due.remove_entry();
            timers.pending_rebounds -= rebounds.len();
            for (_, object, variant) in rebounds {
                // A copy that was fetched since then has had its second look.
                if object.copy_of(&variant).is_some_and(|copy| copy.meta.confirmed.get() < at) {
                    self.enqueue(&object, &variant, Purpose::Rebound, now);
                }
            }
        }
        while let Some(due) = timers.polls.first_entry().filter(|due| due.key().0 <= now) {
            let ((at, _), object) = due.remove_entry();
            self.poll(&object, at, timers, now);
        }
        if timers.prune <= now {
            timers.prune = now + PRUNE_EVERY;
            self.prune(timers).await;
        }
    }

    fn enqueue(&self, object: &Arc<Object>, variant: &[u8], purpose: Purpose, now: Moment) {
        let heat = object.state().activity.read_rate(now);
        if self.background.queue.lock().add(object, variant, purpose, heat) {
            self.background.job_queued.notify_one();
        } else {
            self.shared.node.metrics.background_dropped.inc();
        }
    }

    async fn on_change(&self, subjects: Option<&[Subject]>) {
        let objects = self.background.hot.lock().matching(subjects);
        for object in objects {
            self.push_if_due(&object, clock::now());
            tokio::task::consume_budget().await;
        }
    }

    /// Chooses the object's mode, and queues a push of each outdated copy if that calls for one.
    fn push_if_due(&self, object: &Arc<Object>, now: Moment) -> Decision {
        let head = self.shared.log.head();
        let is_outdated =
            |copy: &Arc<StoredCopy>| object.missed(&copy, &self.shared.log, head).is_some();
        let outdated: Vec<_> = worth_pushing(object).into_iter().filter(is_outdated).collect();
        let mut state = object.caught_up(&self.shared.log);
        let decision = self
            .shared
            .policy(self.shared.node.config.load().route_of(&object.key))
            .consider(&state, now, |object| object.decide());
        if !outdated.is_empty() {
            state.activity.pushed_last = decision.mode == Mode::Push;
        }
        drop(state);
        if decision.refetches() {
            outdated
                .iter()
                .for_each(|copy| self.enqueue(object, &copy.meta.variant, Purpose::Push, now));
        }
        decision
    }

    fn on_warm(&self, object: &Arc<Object>, timers: &mut Timers, now: Moment) {
        let looked_through = self.shared.log.head();
        let is_warm = self.push_if_due(object, now).is_warm() && !object.copies().is_empty();
        let tags = object.state().tags.clone().unwrap_or_default();
        if !is_warm {
            self.turn_away(object, REAPPLY_IF_COLD);
        } else if self.background.hot.lock().admit(object, tags) {
            object.state().applies_at = u32::MAX;
            // A change from here on finds it in the index. One that came meanwhile did not.
            if self.shared.log.head() > looked_through {
                self.push_if_due(object, now);
            }
            self.plan_poll(object, timers, now);
        } else {
            self.turn_away(object, REAPPLY_IF_FULL);
        }
    }

    fn turn_away(&self, object: &Arc<Object>, reapply_after: u32) {
        self.background.hot.lock().remove(object);
        let mut state = object.state();
        state.applies_at =
            state.activity.total_reads().saturating_add(reapply_after).min(u32::MAX - 1);
    }

    /// Drops the objects that have gone cold, and if room is short, the coolest of the rest.
    async fn prune(&self, timers: &mut Timers) {
        let (config, members) =
            (self.shared.node.config.load_full(), self.background.hot.lock().matching(None));
        let mut warm = Vec::new();
        for object in members {
            let now = clock::now();
            let decision = self.shared.policy(config.route_of(&object.key)).consider(
                &object.caught_up(&self.shared.log),
                now,
                |object| object.decide(),
            );
            if decision.is_warm() && !object.copies().is_empty() {
                self.plan_poll(&object, timers, now);
                warm.push((decision.evidence.reads.per_second(), object));
            } else {
                self.turn_away(&object, REAPPLY_IF_COLD);
            }
            tokio::task::consume_budget().await;
        }
        if self.background.hot.lock().is_crowded() {
            warm.sort_by(|left, right| left.0.total_cmp(&right.0));
            warm.iter()
                .take(warm.len() / 8)
                .for_each(|(_, object)| self.turn_away(object, REAPPLY_IF_FULL));
        }
    }

    /// Refresh ahead.
    fn on_late(&self, object: &Arc<Object>, copy: &StoredCopy, now: Moment) {
        let (lifetime, fetch_time) =
            (copy.meta.usable_lifetime(), copy.meta.received.since(copy.meta.sent.get()));
        let config = self.shared.node.config.load();
        let lead = self.shared.policy(config.route_of(&object.key)).consider(
            &object.caught_up(&self.shared.log),
            now,
            |object| object.refresh_lead(lifetime, fetch_time),
        );
        match lead.map(|lead| copy.meta.expires() - lead) {
            Some(from) if from <= now => {
                self.enqueue(object, &copy.meta.variant, Purpose::Refresh, now)
            }
            Some(from) => copy.meta.late_from.set(from),
            None => copy.meta.late_from.set(now + longest_lead(lifetime) / 4),
        }
    }

    fn plan_rebound(
        &self,
        object: Arc<Object>,
        variant: Box<[u8]>,
        purge: Event,
        timers: &mut Timers,
        now: Moment,
    ) {
        if timers.pending_rebounds >= MAX_PENDING_REBOUNDS {
            return self.shared.node.metrics.background_dropped.inc();
        }
        let due =
            purge.at + self.shared.node.config.load().route_of(&object.key).config.tuning.rebound;
        let heat = object.state().activity.read_rate(now);
        let rebounds = timers.rebounds.entry((due, purge.position)).or_default();
        rebounds.push((heat, object, variant));
        if purge.reach != Reach::Named && rebounds.len() > REBOUNDS_AFTER_BROAD_PURGE {
            rebounds.sort_by(|left, right| right.0.per_second().total_cmp(&left.0.per_second()));
            rebounds.pop();
        } else {
            timers.pending_rebounds += 1;
        }
    }

    fn plan_poll(&self, object: &Arc<Object>, timers: &mut Timers, now: Moment) {
        let Some(interval) =
            self.shared.node.config.load().route_of(&object.key).config.tuning.watch
        else {
            return;
        };
        if let Some(next @ None) = self.background.hot.lock().next_poll(object) {
            let due =
                *next.insert(now + interval.mul_f64(1.0 + JITTER * (2.0 * fastrand::f64() - 1.0)));
            timers.polls_set += 1;
            timers.polls.insert((due, timers.polls_set), object.clone());
        }
    }

    fn poll(&self, object: &Arc<Object>, due: Moment, timers: &mut Timers, now: Moment) {
        if self
            .background
            .hot
            .lock()
            .next_poll(object)
            .and_then(|next| next.take_if(|next| *next == due))
            .is_none()
        {
            return;
        }
        let config = self.shared.node.config.load();
        let route = config.route_of(&object.key);
        let is_hot = |interval| {
            self.shared.policy(route).consider(&object.caught_up(&self.shared.log), now, |object| {
                object.is_worth_fetching_every(interval)
            })
        };
        if route.config.tuning.watch.is_some_and(is_hot) {
            worth_pushing(object)
                .iter()
                .for_each(|copy| self.enqueue(object, &copy.meta.variant, Purpose::Watch, now));
        }
        self.plan_poll(object, timers, now);
    }
}
