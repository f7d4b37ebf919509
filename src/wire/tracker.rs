//! The open connections of some listeners: their count, which of them makes way for a new one, and
//! the way they wind down.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Weak};
use std::task::{Context, Poll};
use std::time::Duration;

use futures_util::task::AtomicWaker;
use parking_lot::Mutex;
use tokio::sync::futures::OwnedNotified;
use tokio::sync::{Notify, watch};

use crate::clock::{self, Moment, SharedMoment};

/// How many connections are looked at to find one that makes way.
const SEARCHED: usize = 256;
/// Only the latest of the refused connections may stay open until their clients have the answer.
const MAX_REFUSED: usize = 16;
/// A write that has taken this long has a slow reader.
pub const SLOW_WRITE: Duration = Duration::from_secs(1);
/// A client that connects just as a drain begins has a request on its way.
pub const FIRST_REQUEST_GRACE: Duration = Duration::from_secs(1);

pub struct ConnectionTracker {
    open: AtomicUsize,
    /// What the file descriptors allow, whatever the settings say.
    ceiling: AtomicUsize,
    seats: Mutex<Seats>,
    /// `NEVER` until the drain begins.
    idle_closes_at: SharedMoment,
    drain_begins: Arc<Notify>,
    /// A listener holds a receiver until the last connection that it accepted has ended.
    pub(super) stop_accepting: watch::Sender<bool>,
}

#[derive(Default)]
struct Seats {
    /// Those that count against the limit, which one that is refused or making way does not.
    all: Vec<Option<Arc<Seat>>>,
    free: Vec<usize>,
    refused: VecDeque<Weak<Seat>>,
    search_from: usize,
}

impl Default for ConnectionTracker {
    fn default() -> Self {
        Self {
            open: AtomicUsize::default(),
            ceiling: AtomicUsize::new(usize::MAX),
            seats: Mutex::default(),
            idle_closes_at: SharedMoment::new(Moment::NEVER),
            drain_begins: Arc::default(),
            stop_accepting: watch::Sender::new(false),
        }
    }
}

impl ConnectionTracker {
    pub fn open(&self) -> usize {
        self.open.load(SeqCst)
    }

    pub fn cap_at(&self, connections: usize) {
        self.ceiling.store(connections, SeqCst);
    }

    pub fn is_draining(&self) -> bool {
        self.idle_closes_at() != Moment::NEVER
    }

    pub(super) fn idle_closes_at(&self) -> Moment {
        self.idle_closes_at.get()
    }

    pub(super) fn drain_begins(&self) -> OwnedNotified {
        self.drain_begins.clone().notified_owned()
    }

    /// Stops accepting. Each connection closes after its next response, or when it is idle and
    /// `grace` has passed.
    pub fn wind_down(&self, grace: Duration) {
        if !self.is_draining() {
            self.idle_closes_at.set(clock::now() + grace);
            self.stop_accepting.send_replace(true);
            self.drain_begins.notify_waiters();
        }
    }

    /// Winds down, unless that has begun, and ends when every connection has.
    pub async fn drain(&self) {
        self.wind_down(Duration::ZERO);
        self.stop_accepting.closed().await;
    }

    /// Counts a new connection, and gives it a place if there is room to serve it.
    pub(super) fn admit(&self, limit: usize) -> Ticket<'_> {
        self.open.fetch_add(1, SeqCst);
        let seat = Arc::new(Seat::default());
        let index = self.seats.lock().place(&seat, limit.min(self.ceiling.load(SeqCst)));
        Ticket { tracker: self, index, seat }
    }
}

impl Seats {
    fn place(&mut self, seat: &Arc<Seat>, limit: usize) -> Option<usize> {
        let index = if self.all.len() - self.free.len() >= limit {
            self.evict()?
        } else {
            self.free.pop().unwrap_or(self.all.len())
        };
        match self.all.get_mut(index) {
            Some(place) => *place = Some(seat.clone()),
            None => self.all.push(Some(seat.clone())),
        }
        Some(index)
    }

    /// Cuts off the connection that has been idle for longest, or failing that, slow for longest.
    fn evict(&mut self) -> Option<usize> {
        let (now, from) = (clock::now(), self.search_from % self.all.len().max(1));
        self.search_from = from + SEARCHED;
        let (_, index, seat) = (from..self.all.len())
            .chain(0..from)
            .filter_map(|index| Some((index, self.all[index].as_ref()?)))
            .take(SEARCHED)
            .map(|(index, seat)| ((seat.idle_since.get(), seat.slow_from.get()), index, seat))
            .filter(|((idle, slow), ..)| *idle.min(slow) <= now)
            .min_by_key(|(waits, ..)| *waits)?;
        seat.evict();
        Some(index)
    }
}

/// Holds a connection's seat until it is dropped, or evicted.
pub(super) struct Ticket<'a> {
    tracker: &'a ConnectionTracker,
    /// `None` if it was refused.
    index: Option<usize>,
    pub seat: Arc<Seat>,
}

impl Ticket<'_> {
    pub fn is_refused(&self) -> bool {
        self.index.is_none()
    }

    /// For a refused connection that has had its answer. The oldest of them is cut off.
    pub fn linger(&self) {
        let refused = &mut self.tracker.seats.lock().refused;
        if refused.len() == MAX_REFUSED
            && let Some(oldest) = refused.pop_front().and_then(|oldest| oldest.upgrade())
        {
            oldest.evict();
        }
        refused.push_back(Arc::downgrade(&self.seat));
    }
}

impl Drop for Ticket<'_> {
    fn drop(&mut self) {
        let mut seats = self.tracker.seats.lock();
        // Evictions are made under the lock, and hand the place to a newcomer.
        if let Some(index) = self.index.filter(|_| !self.seat.was_evicted()) {
            seats.all[index] = None;
            seats.free.push(index);
        }
        self.tracker.open.fetch_sub(1, SeqCst);
    }
}

/// What the tracker knows of one connection. An eviction fails its socket and cancels nothing, so
/// a change that one of its requests has caused is still announced.
#[derive(Debug)]
pub(super) struct Seat {
    idle_since: SharedMoment,
    slow_from: SharedMoment,
    evicted: AtomicBool,
    task: AtomicWaker,
}

impl Default for Seat {
    fn default() -> Self {
        Self {
            idle_since: SharedMoment::new(Moment::NEVER),
            slow_from: SharedMoment::new(Moment::NEVER),
            evicted: AtomicBool::default(),
            task: AtomicWaker::new(),
        }
    }
}

impl Seat {
    /// It has no request that is being answered.
    pub fn idle(&self, since: Moment) {
        self.idle_since.lower_to(since);
    }

    /// From then on it is the client that holds up an answer.
    pub fn slow(&self, from: Moment) {
        self.slow_from.lower_to(from);
    }

    pub fn busy(&self) {
        self.idle_since.set(Moment::NEVER);
        self.slow_from.set(Moment::NEVER);
    }

    fn evict(&self) {
        self.evicted.store(true, SeqCst);
        self.task.wake();
    }

    pub fn was_evicted(&self) -> bool {
        self.evicted.load(SeqCst)
    }

    pub async fn eviction(&self) {
        poll_fn(|context| self.poll_eviction(context)).await;
    }

    pub fn poll_eviction(&self, context: &Context<'_>) -> Poll<()> {
        self.task.register(context.waker());
        if self.was_evicted() { Poll::Ready(()) } else { Poll::Pending }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_that_is_making_way_neither_holds_a_place_nor_frees_one() {
        let tracker = ConnectionTracker::default();
        let (idle, busy) = (tracker.admit(2), tracker.admit(2));
        idle.seat.idle(clock::now());
        let successor = tracker.admit(2);
        assert!(!successor.is_refused() && idle.seat.was_evicted());
        drop(busy);
        let next = tracker.admit(2);
        assert!(!next.is_refused());
        drop(idle);
        assert!(tracker.admit(2).is_refused());
    }
}
