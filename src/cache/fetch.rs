//! A fill's life: note the position, ask, decide on the head, receive the body, store.

use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::OptionFuture;
use http::StatusCode;
use tokio::sync::{mpsc, oneshot};
use tokio::time::timeout;

use super::background::Notice;
use super::errand::Errand;
use super::fill::{Fill, Landing};
use super::probe::says_nothing;
use super::response::{Fetched, Incoming};
use super::{Cache, Passed};
use crate::changes::Position;
use crate::clock::{self, Moment};
use crate::consistency::mode::READS_TO_JUDGE;
use crate::consistency::tuning::Mode;
use crate::metrics::Purpose;
use crate::origin::{FetchError, ResponseHead};
use crate::semantics::conditional::Trust;
use crate::semantics::fields::Lines;
use crate::semantics::freshness::time_unmodified;
use crate::semantics::storability::PassReason;
use crate::store::{Object, StoredCopy};

/// For how long readers expect an object's answers not to be shareable, unless one is.
const UNSHARED_FOR: Duration = Duration::from_secs(120);
/// A body that takes this many response timeouts is left to its readers, so no fill lasts for ever.
const TIMEOUTS_PER_BODY: u32 = 10;

/// The reader whose request a fill carries.
pub(super) struct Leader {
    pub answer: oneshot::Sender<Led>,
    pub interim: mpsc::Sender<ResponseHead>,
}

pub(super) enum Led {
    Storing { copy: Arc<StoredCopy>, origin_status: StatusCode, withheld: Lines, is_admitted: bool },
    Passed(PassReason, Passed),
    Failed(FetchError),
}

/// However a fill's task ends, the fill leaves the list and its readers wake.
struct InFlight<'a>(&'a Cache, &'a Object, &'a Arc<Fill>);

impl InFlight<'_> {
    fn leave(&self) {
        self.0.flights.remove(&self.1.key, self.2);
    }
}

impl Drop for InFlight<'_> {
    fn drop(&mut self) {
        self.leave();
        self.2.fail(FetchError::Closed);
    }
}

impl Cache {
    pub(super) async fn run_fill(
        self: Arc<Self>,
        errand: Arc<Errand>,
        fill: Arc<Fill>,
        leader: Option<Leader>,
    ) {
        let flight = InFlight(&self, &errand.object, &fill);
        let (answer, interim) = leader.map(|leader| (leader.answer, leader.interim)).unzip();
        let tell = |led| _ = answer.map(|answer| answer.send(led).is_ok());

        let turns = async {
            let of_variant = fill.turns.acquire().await;
            let is_bounded = !errand.as_asked && !self.arrival().is_leased();
            (
                of_variant,
                OptionFuture::from(is_bounded.then(|| self.unleased_turns.acquire())).await,
            )
        };
        let turn = timeout(errand.lane.route.origin.timeouts.response, turns).await;
        let position = fill.send(|| self.log.head());
        let relay = |head| _ = interim.as_ref().map(|interim| interim.try_send(head));
        let fetched = match &turn {
            Ok(_) => self.ask_best_source(&errand, &fill, position, relay).await,
            Err(_) => Err(FetchError::Timeout("earlier responses")),
        };
        match fetched {
            Err(error) => {
                flight.leave();
                fill.fail(error.clone());
                tell(Led::Failed(error));
            }
            Ok(Fetched::Unstorable(reason, passed)) => {
                self.note_pass(&errand, reason, passed.head.status);
                flight.leave();
                fill.land(Landing::Unshared(passed.head.status));
                tell(Led::Passed(reason, passed));
            }
            Ok(Fetched::Storable { copy, origin_status, withheld, body }) => {
                self.note_sharing(&errand, copy.lifetime.allows_reuse(), None);
                let is_admitted = self.store.admits(&errand.object, &copy);
                let keep = |body| self.keep(&errand, &copy, body, position, is_admitted);
                // What has come with the head is stored before any reader hears of it.
                let mut receiving = pin!(self.receive(&errand, &fill, &copy, body, keep));
                let received = receiving.as_mut().now_or_never();
                fill.land(Landing::Shared(copy.clone()));
                tell(Led::Storing { copy: copy.clone(), origin_status, withheld, is_admitted });
                if received.is_none() {
                    receiving.await;
                }
            }
        }
    }

    async fn ask_best_source(
        &self,
        errand: &Errand,
        fill: &Fill,
        position: Position,
        interim: impl FnMut(ResponseHead),
    ) -> Result<Fetched, FetchError> {
        let rank = fill.rank.load(Relaxed);
        if let Some(fetched) =
            OptionFuture::from((rank > 0).then(|| Box::pin(self.ask_peers(errand, position, rank))))
                .await
                .flatten()
        {
            return Ok(fetched);
        }
        fill.rank.store(0, Relaxed);
        if !errand.as_asked {
            self.announce_holding(&errand.object);
        }
        self.ask(errand, position, self.trust(errand, position), interim).await
    }

    /// Which of the old copy's validators the origin may be asked about.
    pub(super) fn trust(&self, errand: &Errand, position: Position) -> Trust {
        let old = errand.old.as_ref().filter(|old| old.edition == errand.lane.edition);
        match old.map(|old| old.missed(&errand.object, &self.log, position)) {
            Some(None) if self.arrival().is_leased() => Trust::EntityTagAndDate,
            Some(None) => Trust::EntityTag,
            Some(Some(missed)) if !missed.hard => Trust::EntityTag,
            Some(Some(_)) | None => Trust::Nothing,
        }
    }

    /// Takes the body in. `keep` gets it if all of it came; a body that is cut short is never stored.
    pub(super) async fn receive(
        &self,
        errand: &Errand,
        fill: &Fill,
        copy: &StoredCopy,
        body: Option<Incoming>,
        keep: impl FnOnce(Vec<u8>),
    ) {
        let Some(Incoming { mut call, length, charge }) = body else {
            return fill.complete(b"", keep);
        };
        let route = &errand.lane.route;
        let limit = usize::try_from(route.cache.max_object).unwrap_or(usize::MAX);
        let deadline = clock::now() + route.origin.timeouts.response * TIMEOUTS_PER_BODY;
        fill.expect(length, charge);
        let mut received = 0;
        loop {
            let part = match call.next_part().await {
                Ok(part) => part.unwrap_or_default(),
                Err(error) => return fill.fail(error),
            };
            received += part.len();
            if (part.is_empty() || call.is_complete()) && received <= limit {
                drop(call);
                return fill.complete(&part, keep);
            }
            if !fill.receive(&part, limit) || clock::now() > deadline {
                self.note_pass(
                    errand,
                    if received > limit { PassReason::TooLarge } else { PassReason::MemoryBusy },
                    copy.head.status,
                );
                return fill.overflow(call);
            }
        }
    }

    fn keep(
        &self,
        errand: &Errand,
        copy: &Arc<StoredCopy>,
        body: Vec<u8>,
        position: Position,
        is_admitted: bool,
    ) {
        let has_room = self.store.complete(is_admitted, &errand.object, copy, body);
        if !has_room || !self.is_still_wanted(errand) {
            return copy.drop_from_store(&self.store.transit);
        }
        let now = clock::now();
        self.adapt_lifetime(errand, copy, position, now);
        self.store.keep_and_evict(&errand.object, copy.clone(), now);
        self.after_storing(errand, copy, position);
        if copy.peer().is_some()
            && copy.missed(&errand.object, &self.log, self.log.head()).is_none()
        {
            self.announce_holding(&errand.object);
        }
    }

    /// With an adaptive lifetime, what a revalidation finds is all that is known of changes.
    pub(super) fn adapt_lifetime(
        &self,
        errand: &Errand,
        copy: &StoredCopy,
        position: Position,
        now: Moment,
    ) {
        if errand.lane.route.tuning.adaptive_lifetime.is_none() {
            return;
        }
        let unannounced = |old: &Arc<StoredCopy>| {
            !old.is_same_version(copy) && old.missed(&errand.object, &self.log, position).is_none()
        };
        let changed = errand.old.as_ref().is_some_and(unannounced);
        let mut state = errand.object.caught_up(&self.log);
        if changed {
            state.activity.record_change(now);
        }
        let unmodified = time_unmodified(&copy.head.fields(), clock::wall());
        copy.set_recheck_at(
            now + self.consider(&errand.lane, &state, now, |object| {
                object.adapted_lifetime(copy.lifetime.fresh, unmodified)
            }),
        );
    }

    /// Tells the background of a copy that was fetched at `position`.
    pub(super) fn after_storing(
        &self,
        errand: &Errand,
        copy: &Arc<StoredCopy>,
        position: Position,
    ) {
        let Errand { object, lane, .. } = errand;
        let tuning = &lane.route.tuning;
        // Applications often purge just before they commit, and then this is still the old version.
        let same = errand.old.as_ref().filter(|old| {
            copy.impersonal && !copy.is_rechecked.load(Relaxed) && old.is_same_version(copy)
        });
        let purge =
            same.and_then(|old| old.missed(object, &self.log, position)).map(|missed| missed.last);
        if let Some(purge) = purge
            .filter(|purge| purge.announced && copy.confirmed.get() < purge.at + tuning.rebound)
        {
            copy.is_rechecked.store(
                self.notify(Notice::Rebound(object.clone(), copy.variant.clone(), purge)),
                Relaxed,
            );
        }
        if tuning.mode == Some(Mode::Push)
            || object.state().activity.total_reads() >= READS_TO_JUDGE
        {
            self.notify(Notice::Warm(object.clone()));
        }
    }

    fn note_sharing(&self, errand: &Errand, shareable: bool, reason: Option<PassReason>) {
        let mut state = errand.object.state();
        let until = if shareable { Moment::ZERO } else { clock::now() + UNSHARED_FOR };
        let readers = usize::from(!errand.read.credentials.is_anonymous());
        state.edit_extras(|extras| extras.unshared_until[readers] = until);
        state.last_pass = reason;
    }

    fn note_pass(&self, errand: &Errand, reason: PassReason, status: StatusCode) {
        let of_this_request = errand.as_asked && matches!(status.as_u16(), 206 | 304 | 416);
        let passing = matches!(
            reason,
            PassReason::Method | PassReason::RequestNoStore | PassReason::MemoryBusy
        );
        // An error must neither end the sharing of fills nor cost us the copy that can stand in.
        let failing = errand.old.is_some()
            && (status.is_server_error() || status == StatusCode::TOO_MANY_REQUESTS);
        let unwelcome = errand.purpose != Purpose::Reader && says_nothing(status);
        if of_this_request || passing || failing || unwelcome {
            return;
        }
        self.note_sharing(errand, false, Some(reason));
        if let Some(old) = errand.old.as_ref().filter(|_| errand.read.credentials.is_anonymous()) {
            self.store.discard(&errand.object, |copy| std::ptr::eq(copy, &**old));
        }
    }
}
