//! Whether a stored copy may answer a request. Nothing here waits.

use std::sync::Arc;

use super::background::Notice;
use super::{Cache, RouteState};
use crate::changes::{Missed, Position};
use crate::clock::{self, Moment};
use crate::semantics::cache_status::{CacheStatus, Need, Permission};
use crate::semantics::fields::Fields;
use crate::semantics::freshness::Freshness;
use crate::semantics::read::Read;
use crate::semantics::variant::Variant;
use crate::semantics::vary::Vary;
use crate::store::{CopyGuard, Object, StoredCopy};

/// How soon a copy may ask again for a refresh that has not happened.
const ASK_AGAIN_AFTER: std::time::Duration = std::time::Duration::from_secs(1);

/// When a request arrived, by the log and by the clock.
#[derive(Clone, Copy, Debug)]
pub struct Arrival {
    pub position: Position,
    pub at: Moment,
    /// When the node's lease ran out, if it had by then.
    lapsed: Option<Moment>,
}

impl Arrival {
    pub(super) fn is_leased(&self) -> bool {
        self.lapsed.is_none()
    }

    /// Without a lease there may be changes of which nothing is known, so no date proves anything.
    pub(super) fn doubted_until(&self, object: &Object) -> u64 {
        if self.is_leased() { object.doubts.dates_until() } else { u64::MAX }
    }
}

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

/// Whether a copy is the variant that `read` selects, is meant for its sender, and is valid under
/// the route's settings.
pub(super) fn suits<'a>(
    route: &'a RouteState,
    read: &'a Read<impl Fields>,
) -> impl FnMut(&StoredCopy) -> bool + 'a {
    // An object's copies nearly always have the same `Vary`.
    let mut last: Option<(Vary, Variant)> = None;
    let mut first = true;
    move |copy| {
        let variant = |vary| read.variant(vary, &route.config.cache);
        let same = match &last {
            Some((vary, known)) if *vary == copy.meta.vary => **known == *copy.meta.variant,
            _ if std::mem::take(&mut first) => *variant(&copy.meta.vary) == *copy.meta.variant,
            _ => {
                *last.insert((copy.meta.vary.clone(), variant(&copy.meta.vary))).1
                    == *copy.meta.variant
            }
        };
        same && copy.meta.generation == route.generation
            && copy.meta.audience.admits(read.credentials)
    }
}

impl Cache {
    pub fn arrival(&self) -> Arrival {
        let at = clock::now();
        let lapsed = self
            .node
            .cluster
            .as_ref()
            .map(|cluster| cluster.lease_until())
            .filter(|&until| until <= at);
        Arrival { position: self.log.head(), at, lapsed }
    }

    pub(super) fn cut_off_allowance(&self) -> Option<std::time::Duration> {
        self.node.cluster.as_ref()?.settings.serve_when_cut_off
    }

    /// Without a lease, only what the origin was asked for after a request arrived is sure to be
    /// new enough for it.
    pub(super) fn check_lease(
        &self,
        copy: &StoredCopy,
        arrival: Arrival,
        now: Moment,
    ) -> Result<Option<Permission>, Need> {
        let confirmed = copy.meta.confirmed.get();
        let Some(lapsed) = arrival.lapsed.filter(|_| confirmed < arrival.at) else {
            return Ok(None);
        };
        let is_allowed = self
            .cut_off_allowance()
            .is_some_and(|allowance| now < lapsed.max(confirmed) + allowance);
        is_allowed.then_some(Some(Permission::CutOff)).ok_or(Need::NoLease)
    }

    /// The hit path. It records nothing unless it succeeds.
    pub fn hit(
        self: &Arc<Self>,
        route: &Arc<RouteState>,
        read: &Read<impl Fields>,
        arrival: Arrival,
    ) -> Option<Hit> {
        self.store.hit(&read.key, arrival.at, |object, reads| {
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
        let copies = object.copies();
        let need = if copies.is_empty() { Need::NoCopy } else { Need::NoVariant };
        let mut suits = suits(route, read);
        let copy = CopyGuard::find(copies, |copy| suits(copy)).ok_or(Lack { need, old: None })?;
        let stale = self
            .judge(route, object, &copy, read, arrival, now)
            .map_err(|need| Lack { need, old: Some(copy.clone()) })?;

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
            doubted_until: arrival.doubted_until(object),
        })
    }

    /// Whether the fence and the copy's age let it answer, and by whose permission if it is old.
    pub(super) fn judge(
        &self,
        route: &RouteState,
        object: &Object,
        copy: &StoredCopy,
        read: &Read<impl Fields>,
        arrival: Arrival,
        now: Moment,
    ) -> Result<Option<Permission>, Need> {
        let cut_off = self.check_lease(copy, arrival, now)?;
        let freshness = copy.meta.lifetime.judge(copy.meta.age(now), &read.wishes);
        if let Some(missed) = object.missed(&copy, &self.log, arrival.position) {
            let permission =
                self.stale_allowance(route, object, &missed, copy.meta.impersonal, now);
            return permission
                .filter(|_| freshness == Freshness::Fresh)
                .map(Some)
                .ok_or(Need::Changed);
        }
        match freshness {
            Freshness::Fresh if now < copy.meta.recheck_at() => Ok(cut_off),
            Freshness::Revalidating if copy.meta.impersonal => {
                Ok(Some(Permission::WhileRevalidating))
            }
            Freshness::Tolerated => Ok(Some(Permission::Requested)),
            Freshness::Reloaded => Err(Need::Reload),
            Freshness::Fresh | Freshness::Revalidating | Freshness::Expired => Err(Need::Expired),
        }
    }

    /// The operator's permission to serve what has missed a change, if there is one.
    pub(super) fn stale_allowance(
        &self,
        route: &RouteState,
        object: &Object,
        missed: &Missed,
        refreshable: bool,
        now: Moment,
    ) -> Option<Permission> {
        let (tuning, outdated_for) = (&route.config.tuning, now.since(missed.since?));
        let tolerance = || {
            self.consider(route, &object.caught_up(&self.log), now, |object| {
                object.decide().tolerance(tuning)
            })
        };
        if outdated_for < tuning.max_stale && outdated_for < tolerance() {
            Some(Permission::MaxStale)
        } else {
            (!missed.hard && refreshable && outdated_for < tuning.soft_stale)
                .then_some(Permission::SoftPurge)
        }
    }
}
