//! The fills in flight, by object, and which of them a reader may join.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use dashmap::DashMap;
use smallvec::SmallVec;
use tokio::sync::Semaphore;

use super::errand::Errand;
use super::fill::{Fill, Landing};
use super::lookup::suits;
use super::{Arrival, Cache};
use crate::changes::Position;
use crate::clock;
use crate::metrics::Purpose;
use crate::semantics::cache_status::Need;
use crate::semantics::key::Key;
use crate::semantics::vary::Vary;
use crate::store::StoredCopy;

/// With this many of one variant in flight, the next waits its turn, and all later readers share it.
const MAX_FILLS_PER_VARIANT: usize = 4;

#[derive(Default)]
pub(super) struct Flights(DashMap<Key, SmallVec<[Arc<Fill>; 1]>, ahash::RandomState>);

pub(super) enum Boarding {
    Lead(Arc<Fill>),
    Join(Arc<Fill>),
    /// A fill has stored its copy since the caller looked.
    LookAgain,
}

impl Flights {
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

fn has_newer_copy(errand: &Errand) -> bool {
    let mut suits = suits(&errand.lane, &errand.read);
    errand.object.copies().iter().find(|copy| suits(copy)).map(Arc::as_ptr)
        != errand.old.as_ref().map(Arc::as_ptr)
}

impl Cache {
    pub(super) fn board(&self, errand: &Errand, arrival: Arrival) -> Boarding {
        let Errand { lane, object, read, .. } = errand;
        let rank =
            self.sources(errand, arrival.position).map(|source| source.rank).max().unwrap_or(0);
        let mut fills = self.flights.0.entry(object.key.clone()).or_default();
        if let Some(fill) = fills.iter().rev().find(|fill| self.may_join(fill, errand, arrival)) {
            return Boarding::Join(fill.clone());
        }
        // A fill stores its copy before it leaves this list, so one of the two shows it.
        if has_newer_copy(errand) {
            drop(fills);
            self.flights.0.remove_if(&object.key, |_, fills| fills.is_empty());
            return Boarding::LookAgain;
        }
        let vary = object.state().vary.clone();
        let variant = read.variant(&vary, &lane.route.cache);
        let sibling = fills.iter().find(|fill| fill.vary == vary && fill.variant == variant);
        let turns = sibling.map_or_else(
            || Arc::new(Semaphore::new(MAX_FILLS_PER_VARIANT)),
            |fill| fill.turns.clone(),
        );
        let fill = Arc::new(Fill::new(vary, variant, turns, rank));
        fills.push(fill.clone());
        Boarding::Lead(fill)
    }

    /// As [`Self::board`], but unless `may_lead` it only joins.
    pub(super) fn board_if(
        &self,
        errand: &Errand,
        arrival: Arrival,
        may_lead: bool,
    ) -> Option<Boarding> {
        if may_lead {
            return Some(self.board(errand, arrival));
        }
        let joinable = self.flights.0.get(&errand.object.key).and_then(|fills| {
            fills.iter().rev().find(|fill| self.may_join(fill, errand, arrival)).cloned()
        });
        joinable
            .map(Boarding::Join)
            .or_else(|| has_newer_copy(errand).then_some(Boarding::LookAgain))
    }

    /// Before its head has come this is a guess, which [`Self::may_share`] tests again.
    fn may_join(&self, fill: &Fill, errand: &Errand, arrival: Arrival) -> bool {
        let Errand { lane, object, read, .. } = errand;
        let sent = match fill.stage() {
            (_, Some(Landing::Shared(copy))) => return self.may_share(&copy, errand, arrival),
            (_, Some(Landing::Unshared(_) | Landing::Failed(_))) => return false,
            _ if fill.rank.load(Relaxed) >= errand.below_rank => return false,
            (Some(_), None) if !arrival.is_leased() && self.cut_off_allowance().is_none() => {
                return false;
            }
            (sent, None) => sent,
        };
        let missed = sent.and_then(|sent| {
            self.log.missed(&object.about(&object.state()), sent, arrival.position)
        });
        let excused = |missed| {
            errand.purpose == Purpose::Reader
                && self.excuse(lane, object, &missed, false, clock::now()).is_some()
        };
        read.variant(&fill.vary, &lane.route.cache) == fill.variant && missed.is_none_or(excused)
    }

    /// Whether a fill's response may go to a reader other than the one who caused it.
    pub(super) fn may_share(&self, copy: &StoredCopy, errand: &Errand, arrival: Arrival) -> bool {
        let Errand { lane, object, read, .. } = errand;
        // A page that takes longer to render than it lives is expired on arrival. Those who waited
        // for it still share it, or a slow origin would get every one of them.
        let waited = arrival.at <= copy.received && !copy.lifetime.fresh.is_zero();
        let usable = || match self.judge(lane, object, copy, read, arrival, clock::now()) {
            Ok(stale) => stale.is_none() || errand.purpose == Purpose::Reader,
            Err(Need::NoLease) => false,
            Err(_) => waited && copy.missed(object, &self.log, arrival.position).is_none(),
        };
        suits(lane, read)(copy) && usable()
    }
}
