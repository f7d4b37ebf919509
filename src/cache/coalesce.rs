//! The fills in flight, by object, and which of them a reader may join.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use dashmap::DashMap;
use smallvec::SmallVec;
use tokio::sync::Semaphore;

use super::context::FetchContext;
use super::fill::{FetchOutcome, Fill};
use super::{Arrival, Cache};
use crate::changes::Position;
use crate::clock;
use crate::metrics::Purpose;
use crate::semantics::key::Key;
use crate::semantics::vary::Vary;
use crate::store::StoredCopy;

/// With this many of one variant in flight, the next waits its turn, and all later readers share it.
const MAX_FILLS_PER_VARIANT: usize = 4;

#[derive(Default)]
pub(super) struct Coalescer(DashMap<Key, SmallVec<[Arc<Fill>; 1]>, ahash::RandomState>);

pub(super) enum Coalesced {
    Lead(Arc<Fill>),
    Join(Arc<Fill>),
    /// A fill has stored its copy since the caller looked.
    LookAgain,
}

impl Coalescer {
    pub fn remove(&self, key: &Key, fill: &Arc<Fill>) {
        self.0.remove_if_mut(key, |_, fills| {
            fills.retain(|other| !Arc::ptr_eq(other, fill));
            fills.is_empty()
        });
    }

    /// Lets no more readers join the fills of the objects that `is_closed` picks.
    pub fn close(&self, is_closed: impl Fn(&Key) -> bool) {
        self.0.retain(|key, _| !is_closed(key));
    }

    /// The earliest position at which a fill in flight was sent.
    pub fn oldest(&self) -> Option<Position> {
        self.0.iter().filter_map(|fills| fills.iter().filter_map(|fill| fill.stage().0).min()).min()
    }
}

/// A fill that nobody else can find, and that asks no peer.
pub(super) fn lone_fill() -> Arc<Fill> {
    Arc::new(Fill::new(Vary::default(), SmallVec::new(), Arc::new(Semaphore::new(1)), 0))
}

impl Cache {
    pub(super) fn coalesce(&self, context: &FetchContext, arrival: Arrival) -> Coalesced {
        let FetchContext { route, object, read, .. } = context;
        let rank =
            self.sources(context, arrival.position).map(|source| source.rank).max().unwrap_or(0);
        let mut fills = self.coalescer.0.entry(object.key.clone()).or_default();
        if let Some(fill) = fills.iter().rev().find(|fill| self.may_join(fill, context, arrival)) {
            return Coalesced::Join(fill.clone());
        }
        // A fill stores its copy before it leaves this list, so one of the two shows it.
        if self.has_newer_copy(context, arrival) {
            drop(fills);
            self.coalescer.0.remove_if(&object.key, |_, fills| fills.is_empty());
            return Coalesced::LookAgain;
        }
        let vary = object.state().vary.clone();
        let variant = read.variant(&vary, &route.config.cache);
        let sibling = fills.iter().find(|fill| fill.vary == vary && fill.variant == variant);
        let permits = sibling.map_or_else(
            || Arc::new(Semaphore::new(MAX_FILLS_PER_VARIANT)),
            |fill| fill.permits.clone(),
        );
        let fill = Arc::new(Fill::new(vary, variant, permits, rank));
        fills.push(fill.clone());
        Coalesced::Lead(fill)
    }

    /// As [`Self::board`], but unless `may_lead` it only joins.
    pub(super) fn coalesce_if(
        &self,
        context: &FetchContext,
        arrival: Arrival,
        may_lead: bool,
    ) -> Option<Coalesced> {
        if may_lead {
            return Some(self.coalesce(context, arrival));
        }
        let joinable = self.coalescer.0.get(&context.object.key).and_then(|fills| {
            fills.iter().rev().find(|fill| self.may_join(fill, context, arrival)).cloned()
        });
        joinable
            .map(Coalesced::Join)
            .or_else(|| self.has_newer_copy(context, arrival).then_some(Coalesced::LookAgain))
    }

    fn has_newer_copy(&self, context: &FetchContext, arrival: Arrival) -> bool {
        let stored = context.lookup(&self.shared, arrival).select();
        stored.as_deref().map(Arc::as_ptr) != context.old.as_ref().map(Arc::as_ptr)
    }

    fn may_join(&self, fill: &Fill, context: &FetchContext, arrival: Arrival) -> bool {
        let (lookup, now) = (context.lookup(&self.shared, arrival), clock::now());
        let takes_stale = context.purpose == Purpose::Reader;
        match fill.stage() {
            (_, Some(FetchOutcome::Shared(copy))) => lookup.may_share(&copy, takes_stale, now),
            (_, Some(FetchOutcome::Unshared(_) | FetchOutcome::Failed(_))) => false,
            (sent, None) => {
                fill.rank.load(Relaxed) < context.below_rank
                    && lookup.variant(&fill.vary) == fill.variant
                    && lookup.may_wait_for(sent, takes_stale, now)
            }
        }
    }

    pub(super) fn may_share(
        &self,
        copy: &StoredCopy,
        context: &FetchContext,
        arrival: Arrival,
    ) -> bool {
        let takes_stale = context.purpose == Purpose::Reader;
        context.lookup(&self.shared, arrival).may_share(copy, takes_stale, clock::now())
    }
}
