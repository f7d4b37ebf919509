//! Events that are yet to happen, earliest first.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use crate::clock::Moment;

/// Events at one moment go in their own order, so that a run repeats exactly.
pub struct Agenda<T>(BinaryHeap<Reverse<(Moment, T)>>);

impl<T: Ord> Agenda<T> {
    pub fn new() -> Self {
        Self(BinaryHeap::new())
    }

    pub fn add(&mut self, at: Moment, event: T) {
        self.0.push(Reverse((at, event)));
    }

    /// Takes the earliest event, if it is due by `now`.
    pub fn due(&mut self, now: Moment) -> Option<(Moment, T)> {
        self.0.peek().filter(|Reverse((at, _))| *at <= now)?;
        self.0.pop().map(|Reverse(event)| event)
    }
}
