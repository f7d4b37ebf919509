//! What is known of one page's spots: which are noise, and which are content.

use std::time::Duration;

use super::diff::{Difference, Differences, MAX_SPOTS, SpotId};
use super::trial::{Nature, Span};
use super::verdict::{Unverifiable, Verdict};
use crate::clock::Moment;

/// After a trial that decided nothing, this many differences get none.
const TRIALS_SKIPPED: u32 = 16;
/// An edit's spots seldom differ again, so of a large one they are not kept.
const MAX_CONTENT_LEARNED: usize = 64;
const MAX_SHOWN: usize = 16;

struct Spot {
    id: SpotId,
    nature: Nature,
    /// In how many comparisons it has differed.
    differed: u32,
    /// Its value in the latest fetch, when that first came, and how often it has come since.
    value: u64,
    since: Moment,
    repeats: u32,
    after: Box<str>,
}

impl Spot {
    fn see(&mut self, value: u64, span: Span) {
        self.differed = self.differed.saturating_add(1);
        if span.sent < self.since {
            return;
        }
        if value != self.value {
            (self.value, self.since, self.repeats) = (value, span.received, 0);
        } else if span.sent.since(self.since) >= Duration::from_secs(1) {
            self.repeats = self.repeats.saturating_add(1);
        }
    }

    /// Whether it has stood as noise would not. A live value was then taken for noise.
    fn has_stood(&self) -> bool {
        match self.nature {
            Nature::Content => false,
            Nature::Nonce | Nature::Clock => self.repeats >= 1,
            Nature::Jitter => self.repeats >= 16,
        }
    }

    /// A trial can be wrong, so it is repeated at ever longer intervals. Not for jitter, which may
    /// well stand through one.
    fn is_due_for_trial(&self) -> bool {
        let base: u32 = if self.nature == Nature::Content { 4 } else { 64 };
        self.nature != Nature::Jitter
            && self.differed >= base
            && base.pow(self.differed.ilog(base)) == self.differed
    }
}

#[derive(Debug, PartialEq)]
pub enum Judgement {
    Verdict(Verdict),
    /// These spots need a trial first.
    Try(Vec<Difference>),
}

#[derive(Default)]
pub struct Noise {
    /// The oldest first.
    spots: Vec<Spot>,
    trials_to_skip: u32,
}

impl Noise {
    fn nature(&self, id: SpotId) -> Option<Nature> {
        self.spots.iter().find(|spot| spot.id == id).map(|spot| spot.nature)
    }

    /// Learns from how a fetch differs from the copy. Call it once for each fetch, before
    /// [`Self::judge`]. `copy_came` is when the copy did. Returns the spots that are due for another trial.
    pub fn see(&mut self, differences: &Differences, copy_came: Moment, span: Span) -> Vec<SpotId> {
        let differs =
            |id| differences.all.iter().any(|found| [id, SpotId::LAYOUT].contains(&found.spot));
        if span.sent.since(copy_came) >= Duration::from_secs(1) {
            self.spots.retain(|spot| spot.nature != Nature::Clock || differs(spot.id));
        }
        let mut due = Vec::new();
        for found in &differences.all {
            if let Some(spot) = self.spots.iter_mut().find(|spot| spot.id == found.spot) {
                spot.see(found.new, span);
                due.extend(spot.is_due_for_trial().then_some(spot.id));
            }
        }
        self.spots.retain(|spot| !spot.has_stood());
        self.trials_to_skip = self.trials_to_skip.saturating_sub(1);
        due
    }

    /// What is known of the spots in `doubted` does not count.
    pub fn judge(&self, differences: &Differences, doubted: &[SpotId]) -> Judgement {
        let nature =
            |found: &Difference| self.nature(found.spot).filter(|_| !doubted.contains(&found.spot));
        let unknown: Vec<_> =
            differences.all.iter().filter(|found| nature(found).is_none()).cloned().collect();
        let has_content =
            differences.all.iter().any(|found| nature(found) == Some(Nature::Content));
        Judgement::Verdict(if self.trials_to_skip > 0 && (has_content || !unknown.is_empty()) {
            Verdict::Unverifiable(Unverifiable::Unsteady)
        } else if has_content {
            Verdict::Changed
        } else if unknown.is_empty() {
            noise_alone(differences)
        } else {
            return Judgement::Try(unknown);
        })
    }

    /// Takes in the results of a trial for `differences`, whose last fetch came at `now`.
    pub fn learn(
        &mut self,
        differences: &Differences,
        results: Vec<(Difference, Option<Nature>)>,
        now: Moment,
    ) -> Verdict {
        let is_unsteady = |(found, nature): &(Difference, Option<Nature>)| {
            nature.is_none_or(|nature| found.spot == SpotId::LAYOUT && nature != Nature::Content)
        };
        if results.iter().any(is_unsteady) {
            self.trials_to_skip = TRIALS_SKIPPED;
            return Verdict::Unverifiable(Unverifiable::Unsteady);
        }
        let content = results.iter().filter(|(_, nature)| *nature == Some(Nature::Content)).count();
        for (found, nature) in results {
            let earlier = self.spots.extract_if(.., |spot| spot.id == found.spot).next();
            let is_kept =
                |&nature: &Nature| nature != Nature::Content || content <= MAX_CONTENT_LEARNED;
            self.spots.extend(nature.filter(is_kept).map(|nature| Spot {
                id: found.spot,
                nature,
                differed: earlier.map_or(1, |spot| spot.differed),
                value: found.new,
                since: now,
                repeats: 0,
                after: if nature == Nature::Content { "".into() } else { found.after.into() },
            }));
        }
        self.spots.drain(..self.spots.len().saturating_sub(MAX_SPOTS));
        if content > 0 { Verdict::Changed } else { noise_alone(differences) }
    }

    /// The latest spots of noise, each with the text before it.
    pub fn shown(&self) -> impl Iterator<Item = (Nature, &str)> {
        let noise = self.spots.iter().rev().filter(|spot| spot.nature != Nature::Content);
        noise.take(MAX_SHOWN).map(|spot| (spot.nature, &*spot.after))
    }

    /// The bytes that it has allocated.
    pub fn size(&self) -> usize {
        self.spots.capacity() * size_of::<Spot>()
            + self.spots.iter().map(|spot| spot.after.len()).sum::<usize>()
    }
}

fn noise_alone(differences: &Differences) -> Verdict {
    if 2 * differences.all.len() > differences.words {
        Verdict::Unverifiable(Unverifiable::MostlyNoise)
    } else {
        Verdict::Same
    }
}
