//! Answering from a stored copy, and telling the background of it. Nothing here waits.

use std::sync::Arc;

use super::lookup::{Arrival, Lookup, Verdict};
use super::scheduler::{Events, is_audited};
use super::{Cache, RouteState};
use crate::clock::Moment;
use crate::semantics::cache_status::{CacheStatus, Need};
use crate::semantics::fields::Fields;
use crate::semantics::read::Read;
use crate::store::{CopyGuard, Object, StoredCopy};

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
                self.inbox.on_reads(object, reads, arrival.at);
            }
            Some(hit)
        })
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
        self.inbox.on_hit(object, &copy, stale, now);
        if is_audited(stale) {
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
