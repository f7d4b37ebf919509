//! Which of a visitor's validators prove nothing, because an older version may have had them too.
//!
//! `Last-Modified` cannot tell two edits in one second apart, and some edits leave it alone.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::Duration;

use crate::clock::{Moment, Time};
use crate::semantics::date;
use crate::semantics::head::Head;

#[derive(Default)]
pub struct Doubts {
    /// Seconds since 1970.
    dates_until: AtomicU32,
}

impl Doubts {
    /// Dates up to this one may belong to more than one version.
    pub fn dates_until(&self) -> u64 {
        match self.dates_until.load(Relaxed) {
            u32::MAX => u64::MAX,
            seconds => seconds.into(),
        }
    }

    /// `latest` is a response that has just come, and shows the origin's clock.
    pub(super) fn note_change(&self, changed_at: Moment, latest: &Head, time: Time) {
        // By our clock or the origin's, whichever is ahead. `Date` is rounded down.
        let origins = date::field(&latest.fields(), "date").map_or(0, |date| date + 1);
        let wall = time.wall.max(Duration::from_secs(origins));
        let seconds = wall.saturating_sub(time.now.since(changed_at)).as_secs();
        self.dates_until.fetch_max(seconds.try_into().unwrap_or(u32::MAX), Relaxed);
    }
}
