//! One page in one model: its copy, and the fills that will replace it.

use std::time::Duration;

use smallvec::SmallVec;

use super::catalogue::Page;
use crate::clock::Moment;
use crate::consistency::mode::longest_lead;

/// The proxy's limit: with this many in flight, the next waits its turn.
const MAX_FILLS: usize = 4;

/// A fill until it is ready, and a copy from then on.
#[derive(Clone, Copy)]
pub struct Fetch {
    sent: Moment,
    pub ready: Moment,
    pub expires: Moment,
    /// From when a hit may ask for a refresh.
    pub late_from: Moment,
    /// The first change that it missed, or `NEVER`.
    pub outdated_from: Moment,
    /// Whether any of the changes that it missed was hard.
    pub missed_hard: bool,
}

impl Fetch {
    pub fn is_current(&self) -> bool {
        self.outdated_from == Moment::NEVER
    }
}

/// Oldest first.
#[derive(Clone, Default)]
pub struct Copies(SmallVec<[Fetch; 1]>);

impl Copies {
    /// Forgets the fetches that a later one has replaced.
    pub fn settle(&mut self, now: Moment) {
        if let Some(replaced @ 1..) = self.0.iter().rposition(|fetch| fetch.ready <= now) {
            self.0.drain(..replaced);
            self.0.shrink_to_fit();
        }
    }

    /// The stored copy, once settled.
    pub fn stored(&mut self, now: Moment) -> Option<&mut Fetch> {
        self.0.first_mut().filter(|fetch| fetch.ready <= now)
    }

    pub fn newest(&self) -> Option<&Fetch> {
        self.0.last()
    }

    pub fn in_flight(&self, now: Moment) -> impl DoubleEndedIterator<Item = &Fetch> {
        self.0.iter().filter(move |fetch| fetch.ready > now)
    }

    /// Returns when it will be ready.
    pub fn fetch(&mut self, page: &Page, now: Moment) -> Moment {
        let turn = self.in_flight(now).nth_back(MAX_FILLS - 1);
        let sent = turn.map_or(now, |earlier| earlier.ready);
        // RFC 9111 §4.2.3: a response's age includes the time that it took to come.
        let (ready, expires) = (sent + page.render, sent + page.lifetime);
        self.0.push(Fetch {
            sent,
            ready,
            expires,
            late_from: expires - longest_lead(expires.since(ready)),
            outdated_from: Moment::NEVER,
            missed_hard: false,
        });
        ready
    }

    /// The fence: a change outdates all that was sent before it. It takes force after `delay`.
    pub fn outdate(&mut self, now: Moment, delay: Duration, is_hard: bool) {
        for fetch in self.0.iter_mut().filter(|fetch| fetch.sent <= now) {
            fetch.outdated_from = fetch.outdated_from.min(now + delay);
            fetch.missed_hard |= is_hard;
        }
    }
}
