//! The kinds of reader for whom an object's answers have lately suited nobody else, and who therefore
//! do not wait for each other's fetches.

use std::time::Duration;

use crate::clock::Moment;

/// How long a kind is remembered, unless an answer that can be shared comes first.
const REMEMBERED_FOR: Duration = Duration::from_secs(120);
/// Past this the oldest is forgotten, and its next readers wait for one fetch again.
const MAX_KINDS: usize = 6;

/// Each is the hash of a kind, and the second at which it is forgotten.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct HitForMiss([(u32, u32); MAX_KINDS]);

fn second(moment: Moment) -> u32 {
    moment.since(Moment::ZERO).as_secs().try_into().unwrap_or(u32::MAX)
}

impl HitForMiss {
    pub fn is_empty(&self) -> bool {
        *self == Self::default()
    }

    pub fn has(&self, kind: u32, now: Moment) -> bool {
        self.0.iter().any(|&(known, until)| known == kind && second(now) < until)
    }

    pub fn add(&mut self, kind: u32, now: Moment) {
        if let Some(slot) = self.0.iter_mut().min_by_key(|(known, until)| (*known != kind, *until))
        {
            *slot = (kind, second(now + REMEMBERED_FOR));
        }
    }

    pub fn remove(&mut self, kind: u32) {
        self.0.iter_mut().filter(|(known, _)| *known == kind).for_each(|slot| *slot = (0, 0));
    }
}
