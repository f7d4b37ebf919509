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

use super::context::FetchContext;
use super::fill::{FetchOutcome, Fill};
use super::probe::says_nothing;
use super::response::{Fetched, Incoming};
use super::scheduler::Events;
use super::{Cache, Passed};
use crate::changes::Position;
use crate::clock::{self, Moment};
use crate::metrics::Purpose;
use crate::origin::{FetchError, ResponseHead};
use crate::semantics::conditional::Trust;
use crate::semantics::fields::Lines;
use crate::semantics::freshness::time_unmodified;
use crate::semantics::pass_reason::PassReason;
use crate::store::{Object, StoredCopy};

/// For how long readers expect an object's answers not to be shareable, unless one is.
const HIT_FOR_MISS_FOR: Duration = Duration::from_secs(120);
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
        self.0.coalescer.remove(&self.1.key, self.2);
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
        context: Arc<FetchContext>,
        fill: Arc<Fill>,
        leader: Option<Leader>,
    ) {
        let flight = InFlight(&self, &context.object, &fill);
        let (answer, interim) = leader.map(|leader| (leader.answer, leader.interim)).unzip();
        let tell = |led| _ = answer.map(|answer| answer.send(led).is_ok());

        let permits = async {
            let of_variant = fill.permits.acquire().await;
            let is_bounded = !context.as_asked && self.shared.arrival().lapse.is_some();
            (
                of_variant,
                OptionFuture::from(is_bounded.then(|| self.unleased_permits.acquire())).await,
            )
        };
        let permit = timeout(context.route.config.origin.timeouts.response, permits).await;
        let position = fill.send(|| self.shared.log.head());
        let relay = |head| _ = interim.as_ref().map(|interim| interim.try_send(head));
        let fetched = match &permit {
            Ok(_) => self.ask_best_source(&context, &fill, position, relay).await,
            Err(_) => Err(FetchError::Timeout("earlier responses")),
        };
        match fetched {
            Err(error) => {
                flight.leave();
                fill.fail(error.clone());
                tell(Led::Failed(error));
            }
            Ok(Fetched::Unstorable(reason, passed)) => {
                self.note_pass(&context, reason, passed.head.status);
                flight.leave();
                fill.set_outcome(FetchOutcome::Unshared(passed.head.status));
                tell(Led::Passed(reason, passed));
            }
            Ok(Fetched::Storable { copy, origin_status, withheld, body }) => {
                self.note_sharing(&context, copy.meta.lifetime.allows_reuse(), None);
                let is_admitted = self.shared.store.admits(&context.object, &copy);
                let keep = |body| self.keep(&context, &copy, body, position, is_admitted);
                // What has come with the head is stored before any reader hears of it.
                let mut receiving = pin!(self.receive(&context, &fill, &copy, body, keep));
                let received = receiving.as_mut().now_or_never();
                fill.set_outcome(FetchOutcome::Shared(copy.clone()));
                tell(Led::Storing { copy: copy.clone(), origin_status, withheld, is_admitted });
                if received.is_none() {
                    receiving.await;
                }
            }
        }
    }

    async fn ask_best_source(
        &self,
        context: &FetchContext,
        fill: &Fill,
        position: Position,
        interim: impl FnMut(ResponseHead),
    ) -> Result<Fetched, FetchError> {
        let rank = fill.rank.load(Relaxed);
        if let Some(fetched) = OptionFuture::from(
            (rank > 0).then(|| Box::pin(self.ask_peers(context, position, rank))),
        )
        .await
        .flatten()
        {
            return Ok(fetched);
        }
        fill.rank.store(0, Relaxed);
        if !context.as_asked {
            self.announce_holding(&context.object);
        }
        self.ask(context, position, self.trust(context, position), interim).await
    }

    /// Which of the old copy's validators the origin may be asked about.
    pub(super) fn trust(&self, context: &FetchContext, position: Position) -> Trust {
        let lookup =
            context.lookup(&self.shared, super::Arrival { position, ..self.shared.arrival() });
        context.old.as_ref().map_or(Trust::Nothing, |old| lookup.trust(old))
    }

    /// Takes the body in. `keep` gets it if all of it came; a body that is cut short is never stored.
    pub(super) async fn receive(
        &self,
        context: &FetchContext,
        fill: &Fill,
        copy: &StoredCopy,
        body: Option<Incoming>,
        keep: impl FnOnce(Vec<u8>),
    ) {
        let Some(Incoming { mut call, length, charge }) = body else {
            return fill.complete(b"", keep);
        };
        let route = &context.route.config;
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
                    context,
                    if received > limit { PassReason::TooLarge } else { PassReason::MemoryBusy },
                    copy.meta.head.status,
                );
                return fill.overflow(call);
            }
        }
    }

    fn keep(
        &self,
        context: &FetchContext,
        copy: &Arc<StoredCopy>,
        body: Vec<u8>,
        position: Position,
        is_admitted: bool,
    ) {
        let has_room = self.shared.store.complete(is_admitted, &context.object, copy, body);
        if !has_room || !self.is_still_wanted(context) {
            return copy.drop_from_store(&self.shared.store.transit, clock::now());
        }
        let now = clock::now();
        self.adapt_lifetime(context, copy, position, now);
        self.shared.store.keep_and_evict(&context.object, copy.clone(), now);
        self.after_storing(context, copy);
        if copy.meta.peer().is_some()
            && context.object.missed(&copy, &self.shared.log, self.shared.log.head()).is_none()
        {
            self.announce_holding(&context.object);
        }
    }

    /// With an adaptive lifetime, what a revalidation finds is all that is known of changes.
    pub(super) fn adapt_lifetime(
        &self,
        context: &FetchContext,
        copy: &StoredCopy,
        position: Position,
        now: Moment,
    ) {
        if context.route.config.tuning.adaptive_lifetime.is_none() {
            return;
        }
        let unannounced = |old: &Arc<StoredCopy>| {
            !old.is_same_version(copy)
                && context.object.missed(&old, &self.shared.log, position).is_none()
        };
        let changed = context.old.as_ref().is_some_and(unannounced);
        let mut state = context.object.caught_up(&self.shared.log);
        if changed {
            state.activity.record_change(now);
        }
        let unmodified = time_unmodified(&copy.meta.head.fields(), clock::wall());
        copy.meta.set_recheck_at(
            now + self.shared.policy(&context.route).consider(&state, now, |object| {
                object.adapted_lifetime(copy.meta.lifetime.fresh, unmodified)
            }),
        );
    }

    pub(super) fn after_storing(&self, context: &FetchContext, copy: &StoredCopy) {
        let policy = self.shared.policy(&context.route);
        self.inbox.on_commit(policy, &context.object, copy, context.old.as_deref());
    }

    fn note_sharing(&self, context: &FetchContext, shareable: bool, reason: Option<PassReason>) {
        let mut state = context.object.state();
        let until = if shareable { Moment::ZERO } else { clock::now() + HIT_FOR_MISS_FOR };
        let readers = usize::from(!context.read.credentials.is_anonymous());
        state.edit_extras(|extras| extras.hit_for_miss_until[readers] = until);
        state.last_pass = reason;
    }

    fn note_pass(&self, context: &FetchContext, reason: PassReason, status: StatusCode) {
        let of_this_request = context.as_asked && matches!(status.as_u16(), 206 | 304 | 416);
        let passing = matches!(
            reason,
            PassReason::Method | PassReason::RequestNoStore | PassReason::MemoryBusy
        );
        // An error must neither end the sharing of fills nor cost us the copy that can stand in.
        let failing = context.old.is_some()
            && (status.is_server_error() || status == StatusCode::TOO_MANY_REQUESTS);
        let unwelcome = context.purpose != Purpose::Reader && says_nothing(status);
        if of_this_request || passing || failing || unwelcome {
            return;
        }
        self.note_sharing(context, false, Some(reason));
        if let Some(old) = context.old.as_ref().filter(|_| context.read.credentials.is_anonymous())
        {
            self.shared.store.discard(&context.object, |copy| std::ptr::eq(copy, &**old));
        }
    }
}
