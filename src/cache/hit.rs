//! Answering from a stored copy, and telling the background of it. Nothing here waits.

use std::sync::Arc;

use super::background::Notice;
use super::lookup::{Arrival, Lookup, Verdict};
use super::{Cache, RouteState};
use crate::clock::Moment;
use crate::semantics::cache_status::{CacheStatus, Need, Permission};
use crate::semantics::fields::Fields;
use crate::semantics::read::Read;
use crate::store::{CopyGuard, Object, StoredCopy};

/// How soon a copy may ask again for a refresh that has not happened.
const ASK_AGAIN_AFTER: std::time::Duration = std::time::Duration::from_secs(1);

/// A whole copy that answers a request without the origin.
pub struct Hit {
    pub copy: CopyGuard,
    pub status: CacheStatus,
    pub doubted_until: u64,
    pub first_use: bool,
}

/// Why the store cannot answer, and the copy that a fetch would replace.
pub(super) struct Lack {
    pub need: Need,
    pub old: Option<Arc<StoredCopy>>,
}

impl Cache {
    /// The hit path. It records nothing unless it succeeds.
    pub fn hit(
        self: &Arc<Self>,
        route: &Arc<RouteState>,
        read: &Read<impl Fields>,
        arrival: Arrival,
    ) -> Option<Hit> {
        self.shared.store.hit(&read.key, arrival.at, |object, reads| {
            let hit = self.look_up(route, object, read, arrival, arrival.at).ok()?;
            if reads > 0 {
                self.record_reads(object, reads, arrival.at);
            }
            Some(hit)
        })
    }

    pub(super) fn record_reads(&self, object: &Arc<Object>, reads: u32, now: Moment) {
        let mut state = object.state();
        state.activity.record_reads(reads, now);
        if state.activity.total_reads() >= state.applies_at
            && self.notify(Notice::Warm(object.clone()))
        {
            state.applies_at = u32::MAX;
        }
    }

    pub(super) fn look_up(
        self: &Arc<Self>,
        route: &Arc<RouteState>,
        object: &Arc<Object>,
        read: &Read<impl Fields>,
        arrival: Arrival,
        now: Moment,
    ) -> Result<Hit, Lack> {
        let lookup = Lookup { policy: self.shared.policy(route), object, read, arrival };
        let (copy, stale) = match lookup.verdict(now) {
            Verdict::Serve(copy) => (copy, None),
            Verdict::ServeStale(copy, permission) => (copy, Some(permission)),
            Verdict::Fetch(need, old) => return Err(Lack { need, old }),
        };
        match stale {
            None if copy.meta.late_from.claim(now, now + ASK_AGAIN_AFTER) => {
                self.notify(Notice::Late(object.clone(), copy.clone()));
            }
            Some(Permission::SoftPurge | Permission::WhileRevalidating)
                if copy.meta.retry_from().claim(now, now + ASK_AGAIN_AFTER) =>
            {
                self.notify(Notice::Stale(object.clone(), copy.clone()));
            }
            _ => {}
        }
        // What a purge has made stale is known to be; the audit is for the rest.
        if !matches!(stale, Some(Permission::SoftPurge | Permission::MaxStale)) {
            self.maybe_audit(route, object, &copy, now);
        }
        let status = CacheStatus { stale, ..CacheStatus::default() };
        Ok(Hit {
            first_use: copy.meta.mark_used(now),
            copy,
            status,
            doubted_until: lookup.doubted_until(),
        })
    }
}
