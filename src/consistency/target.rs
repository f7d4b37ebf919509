//! `stale_target`: the fewest checks that hold a route's stale-hit ratio.
//!
//! An object with r reads and u unannounced changes a second, checked every T, gives about r·u·T/2
//! stale hits a second. The cheapest plan has T = k/√(r·u), with one factor k for the route. The rates
//! give a first k. What the checks find corrects that, and the audit corrects the checks.

use std::time::Duration;

use parking_lot::Mutex;

use super::Rate;
use super::drift::HEAD_START;
use crate::clock::{Moment, seconds};

const SHORTEST_INTERVAL: Duration = Duration::from_millis(100);
/// With this many reads in an interval, a check runs in the background, and no reader waits.
const READS_TO_BE_HOT: f64 = 2.0;
/// However well a route does, an interval is at most the target times this, as a share of how long the
/// page has stood: half of that at 2%.
const LONGEST_PER_QUIET: f64 = 25.0;
/// The share of the target that is aimed at, and of the background's rate that checks may take.
const AIM: f64 = 0.85;
const BUDGET_SHARE: f64 = 0.8;
/// The times over which rates, and the ratio, are averaged, in seconds.
const RATES_HORIZON: f64 = 5.0;
const RATIO_HORIZON: f64 = 30.0;
/// The correction changes by a factor of e for this many findings' worth of error, or for
/// [`RATIO_HORIZON`] at the target if that is more.
const FINDINGS_PER_STEP: f64 = 8.0;
const CORRECTIONS: (f64, f64) = (0.15, 3.0);
/// The audit is sparse, so the checks' estimate counts as this many stale audits.
const AUDITS_TO_DOUBT: f64 = 20.0;

/// One object's rates.
#[derive(Clone, Copy, Debug)]
pub struct Outlook {
    pub reads: Rate,
    pub changes: Rate,
    /// How long it is known to have stood.
    pub quiet: Duration,
}

/// How one object is kept fresh.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Plan {
    pub interval: Duration,
    /// A hit after the interval starts a check. Otherwise the interval is the copy's lifetime.
    pub is_hot: bool,
}

impl Outlook {
    fn risk(self) -> f64 {
        (self.changes.per_second() / self.reads.per_second().max(f64::MIN_POSITIVE)).sqrt().min(1e3)
    }

    fn plan(self, factor: f64, longest_share: f64) -> Plan {
        let longest = (self.quiet.as_secs_f64() + HEAD_START) * longest_share;
        let (reads, changes) = (self.reads.per_second(), self.changes.per_second());
        let interval =
            seconds((factor / (reads * changes).sqrt()).min(longest)).max(SHORTEST_INTERVAL);
        Plan { interval, is_hot: reads * interval.as_secs_f64() >= READS_TO_BE_HOT }
    }

    /// The stale hits to expect of a copy that changed at some time within `unchecked`, and was served
    /// for the first `served` of that.
    pub fn stale_hits(self, served: Duration, unchecked: Duration) -> f64 {
        let [served, unchecked] = [served.min(unchecked), unchecked].map(|time| time.as_secs_f64());
        let changes = self.changes.per_second();
        let changed_within = |time: f64| -(-changes * time).exp_m1();
        let stale_time = match changes * unchecked {
            ..0.001 => served * served / (2.0 * unchecked.max(f64::MIN_POSITIVE)),
            _ => (served - changed_within(served) / changes) / changed_within(unchecked),
        };
        self.reads.per_second() * stale_time.max(0.0)
    }
}

/// One route's factor, and what it rests on.
#[derive(Default)]
pub struct Steering(Mutex<State>);

#[derive(Default)]
struct State {
    /// Since the last step.
    new: Counts,
    /// Decaying sums, over [`RATES_HORIZON`] and over [`RATIO_HORIZON`].
    rates: Counts,
    ratio: Counts,
    /// Its natural logarithm.
    correction: f64,
    /// How much longer than wanted the intervals are, to fit the background's limits.
    stretch: f64,
    /// The stale hits of a usual finding.
    finding: f64,
    audits: Audits,
    last_step: Moment,
}

#[derive(Clone, Copy, Default)]
struct Counts {
    seconds: f64,
    reads: f64,
    /// The sum over the reads of √(u/r).
    risk: f64,
    /// The checks that the reads call for in the background, times the factor.
    work: f64,
    stale: f64,
}

impl Counts {
    fn add_decayed(&mut self, new: Self, horizon: f64) {
        let decay = (-new.seconds / horizon).exp();
        self.seconds = self.seconds * decay + new.seconds;
        self.work = self.work * decay + new.work;
        // With no readers, nothing is learned of what they would find.
        let decay = if new.reads > 0.0 { decay } else { decay.max(0.9999) };
        self.reads = self.reads * decay + new.reads;
        self.risk = self.risk * decay + new.risk;
        self.stale = self.stale * decay + new.stale;
    }
}

/// In audits: those that were stale, and those that the checks' estimate expected to be.
#[derive(Default)]
struct Audits {
    stale: f64,
    expected: f64,
    /// A running mean, so that audits count by their weight.
    weight: f64,
}

impl State {
    /// What the audit makes of each stale hit that the checks estimate.
    fn audit_factor(&self) -> f64 {
        ((self.audits.stale + AUDITS_TO_DOUBT) / (self.audits.expected + AUDITS_TO_DOUBT))
            .clamp(0.5, 8.0)
    }

    fn estimate(&self) -> f64 {
        self.ratio.stale / self.ratio.reads.max(1.0)
    }

    fn wanted_factor(&self, target: f64) -> f64 {
        // Before any read, as for a page with a read a second and a change a minute.
        let risk =
            (self.rates.risk + self.new.risk + 0.13) / (self.rates.reads + self.new.reads + 1.0);
        2.0 * AIM * target / risk * self.correction.exp()
    }

    fn factor(&self, target: f64) -> f64 {
        self.wanted_factor(target) * self.stretch.max(1.0)
    }

    fn step(&mut self, target: f64, now: Moment) {
        let elapsed = now.since(std::mem::replace(&mut self.last_step, now)).as_secs_f64().min(1.0);
        let new = Counts { seconds: elapsed, ..std::mem::take(&mut self.new) };
        self.rates.add_decayed(new, RATES_HORIZON);
        self.ratio.add_decayed(new, RATIO_HORIZON);
        let error = AIM * target * new.reads - new.stale * self.audit_factor();
        let allowed = target * self.rates.reads * RATIO_HORIZON / RATES_HORIZON;
        let step = error / allowed.max(FINDINGS_PER_STEP * self.finding).max(1.0);
        self.correction =
            (self.correction + step.max(-0.5)).clamp(CORRECTIONS.0.ln(), CORRECTIONS.1.ln());
    }
}

/// How a route is doing.
#[derive(Clone, Copy, Debug)]
pub struct Standing {
    /// The stale-hit ratio lately, by the checks and the audit together.
    pub ratio: f64,
    /// The background's limits make the intervals longer than they should be.
    pub is_limited: bool,
    pub is_out_of_reach: bool,
}

impl Steering {
    /// The plan for an object that has had `reads` more.
    pub fn plan(&self, target: f64, outlook: Outlook, reads: u32) -> Plan {
        let (mut state, reads) = (self.0.lock(), f64::from(reads));
        let factor = state.factor(target);
        let plan = outlook.plan(factor, target * LONGEST_PER_QUIET * state.stretch.max(1.0));
        state.new.reads += reads;
        state.new.risk += reads * outlook.risk();
        if plan.is_hot {
            state.new.work +=
                reads * factor / (1.0 + outlook.reads.per_second() * plan.interval.as_secs_f64());
        }
        plan
    }

    /// A copy was found outdated, after about this many stale hits.
    pub fn note_stale(&self, hits: f64) {
        let mut state = self.0.lock();
        state.new.stale += hits;
        // By size, since the large findings are what makes the error jump.
        state.finding += (hits - state.finding) * if hits > state.finding { 0.2 } else { 0.02 };
    }

    pub fn note_audit(&self, is_stale: bool, weight: f64) {
        let mut state = self.0.lock();
        let (expected, audits) = (state.estimate(), &mut state.audits);
        audits.weight =
            if audits.weight == 0.0 { weight } else { 0.99 * audits.weight + 0.01 * weight };
        let count = weight / audits.weight;
        audits.stale += count * f64::from(u8::from(is_stale));
        audits.expected += count * expected;
        if audits.stale.max(audits.expected) > 10.0 * AUDITS_TO_DOUBT {
            (audits.stale, audits.expected) = (audits.stale / 2.0, audits.expected / 2.0);
        }
    }

    pub fn standing(&self, target: f64) -> Standing {
        let state = self.0.lock();
        let (ratio, is_limited) = (state.estimate() * state.audit_factor(), state.stretch > 1.0);
        let is_exhausted = is_limited || state.correction <= CORRECTIONS.0.ln() + 0.1;
        Standing { ratio, is_limited, is_out_of_reach: is_exhausted && ratio > target }
    }
}

/// Moves each route's factor towards its target. Together their checks keep within `per_second`. Call it
/// several times a second.
pub fn steer<'a>(
    routes: impl Iterator<Item = (&'a Steering, f64)> + Clone,
    per_second: f64,
    now: Moment,
) {
    let demand = |(steering, target): (&Steering, f64)| {
        let mut state = steering.0.lock();
        state.step(target, now);
        state.rates.work / state.rates.seconds.max(0.1) / state.wanted_factor(target)
    };
    let stretch = routes.clone().map(demand).sum::<f64>() / (BUDGET_SHARE * per_second);
    routes.for_each(|(steering, _)| steering.0.lock().stretch = stretch);
}
