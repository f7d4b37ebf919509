//! Putting a log's entries in order of time. A server logs a request when it ends, from many
//! threads, so the lines are only nearly in order.

use std::collections::BTreeMap;
use std::time::Duration;

use super::parsed::Time;
use crate::clock::Moment;
use crate::simulate::replay::Entry;

/// Entries wait until this much of the log has been read after them.
pub const WINDOW_BYTES: usize = 8 << 20;
/// What a waiting entry takes besides its line's text.
const OVERHEAD: usize = 128;

pub struct Sorter {
    window: usize,
    /// By time, coarseness and place in the log, each with its weight.
    waiting: BTreeMap<(Moment, bool, u64), (Entry, usize)>,
    weight: usize,
    added: u64,
    /// The last whole second that was spread, and when its last entry was played.
    spread: Option<(Moment, Moment)>,
}

impl Sorter {
    pub fn new(window: usize) -> Self {
        Self { window, waiting: BTreeMap::new(), weight: 0, added: 0, spread: None }
    }

    pub fn add(
        &mut self,
        time: Time,
        entry: Entry,
        length: usize,
        play: &mut impl FnMut(Moment, Entry),
    ) {
        self.added += 1;
        self.weight += length + OVERHEAD;
        self.waiting.insert((time.at, time.is_coarse, self.added), (entry, length + OVERHEAD));
        while self.weight > self.window {
            self.release(play);
        }
    }

    pub fn finish(mut self, play: &mut impl FnMut(Moment, Entry)) {
        while !self.waiting.is_empty() {
            self.release(play);
        }
    }

    /// Plays the earliest entry. Those that share a whole second go together, spread evenly over
    /// it: at one instant, every reader after a purge would seem to wait for the same fill.
    fn release(&mut self, play: &mut impl FnMut(Moment, Entry)) {
        let Some(&(start, is_coarse, _)) = self.waiting.keys().next() else { return };
        let count = match is_coarse {
            true => self.waiting.range(..=(start, true, u64::MAX)).count() as u32,
            false => 1,
        };
        // A second with more lines than the window holds goes on from where it had got to.
        let from = self.spread.filter(|(second, _)| is_coarse && *second == start);
        let from = from.map_or(start, |(_, reached)| reached);
        let left = (start + Duration::from_secs(u64::from(is_coarse))).since(from);
        for index in 0..count {
            let Some((_, (entry, weight))) = self.waiting.pop_first() else { return };
            let at = from + left * (2 * index + 1) / (2 * count);
            self.weight -= weight;
            self.spread = is_coarse.then_some((start, at));
            play(at, entry);
        }
    }
}
