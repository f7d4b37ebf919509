//! The changes of `--change-every`: each page changes at random, from its first read on.

use std::time::Duration;

use fastrand::Rng;

use super::script::PageId;
use crate::clock::{Moment, seconds};
use crate::workload::exponential;

/// Each costs about as much time as a line of the log.
pub const MAX_ASSUMED_CHANGES: f64 = 50e6;

/// A Poisson process for each page. Their sum is one too, whose events fall on any page alike, so
/// nothing is kept for a page.
pub struct AssumedChanges {
    random: Rng,
    every: f64,
    pages: usize,
    start: Moment,
    /// Seconds since `start`.
    clock: f64,
    /// The seconds, summed over all pages, until the next change.
    until_next: f64,
}

impl AssumedChanges {
    pub fn new(every: Duration, start: Moment, seed: u64) -> Self {
        // The nodes draw from the seed itself.
        let (mut random, every) = (Rng::with_seed(seed).fork(), every.as_secs_f64());
        let until_next = exponential(&mut random, every).as_secs_f64();
        Self { random, every, pages: 0, start, clock: 0.0, until_next }
    }

    pub fn note_read(&mut self, page: PageId) {
        self.pages = self.pages.max(page + 1);
    }

    /// The next change, unless it comes after `end`.
    pub fn next_until(&mut self, end: Moment) -> Option<(Moment, PageId)> {
        let end_clock = end.since(self.start).as_secs_f64();
        let available = (end_clock - self.clock).max(0.0) * self.pages as f64;
        if available <= self.until_next {
            self.until_next -= available;
            self.clock = end_clock;
            return None;
        }
        self.clock += self.until_next / self.pages as f64;
        self.until_next = exponential(&mut self.random, self.every).as_secs_f64();
        Some((end.min(self.start + seconds(self.clock)), self.random.usize(..self.pages)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_page_changes_at_the_rate_from_its_first_read_on() {
        let at = |second| Moment::ZERO + Duration::from_secs(second);
        let (mut changes, mut counts) = (AssumedChanges::new(seconds(2.0), at(0), 1), [0; 2]);
        let mut last = at(0);
        for second in 0..=20_000 {
            while let Some((when, page)) = changes.next_until(at(second)) {
                assert!(last <= when && when <= at(second));
                last = when;
                counts[page] += 1;
            }
            changes.note_read(usize::from(second >= 10_000));
        }
        assert!(
            (9700..10_300).contains(&counts[0]) && (4800..5200).contains(&counts[1]),
            "{counts:?}"
        );
    }
}
