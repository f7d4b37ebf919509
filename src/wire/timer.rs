//! A connection's one timer.

use std::pin::Pin;
use std::task::Context;
use std::time::Duration;

use futures_util::FutureExt;
use tokio::sync::futures::OwnedNotified;
use tokio::time::{Sleep, sleep};

use super::tracker::ConnectionTracker;
use crate::clock::{self, Moment};

/// Set for the earliest time at which a wait could end, and moved only when it fires, so that a
/// hit touches no timer.
pub struct Timer {
    sleep: Pin<Box<Sleep>>,
    fires_at: Moment,
    /// Polled once, to register the task; after that the tracker's flag is enough.
    drain: Option<Pin<Box<OwnedNotified>>>,
}

impl Timer {
    pub fn new() -> Self {
        Self { sleep: Box::pin(sleep(Duration::MAX)), fires_at: Moment::NEVER, drain: None }
    }

    /// When idle connections close. The task is woken when a drain sets that.
    pub fn idle_closes_at(
        &mut self,
        tracker: &ConnectionTracker,
        context: &mut Context<'_>,
    ) -> Moment {
        if self.drain.is_none() {
            _ = self.drain.insert(Box::pin(tracker.drain_begins())).poll_unpin(context);
        }
        tracker.idle_closes_at()
    }

    /// Whether `deadline` has passed. If not, the task is woken at or before it.
    pub fn has_passed(&mut self, deadline: Moment, context: &mut Context<'_>) -> bool {
        while deadline < self.fires_at || self.sleep.is_elapsed() {
            let left = deadline.since(clock::now());
            if left.is_zero() {
                return true;
            }
            self.sleep.set(sleep(left));
            self.fires_at = deadline;
            if tokio::task::unconstrained(self.sleep.as_mut()).poll_unpin(context).is_pending() {
                break;
            }
        }
        false
    }
}
