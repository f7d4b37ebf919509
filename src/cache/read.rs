//! A GET or HEAD that may have to wait: look up, join or lead a fill, and fall back on an old copy.

use std::sync::Arc;

use http::StatusCode;
use tokio::sync::oneshot;

use super::Visit;
use super::fetcher::coalescer::Coalesced;
use super::fetcher::context::FetchContext;
use super::fetcher::fill::{FetchOutcome, Fill, FillReader};
use super::fetcher::{FetchResult, Leader};
use super::hit::Lack;
use super::scheduler::Events;
use super::{Answer, Cache, Content, Passed};
use crate::clock;
use crate::origin::FetchError;
use crate::semantics::cache_status::{CacheStatus, Need, Permission};
use crate::semantics::fields::{Fields, Lines};
use crate::semantics::freshness::is_origin_error;
use crate::semantics::range::{self, Ranged};
use crate::store::{Object, StoredCopy};

/// After this many fills that turned out not to suit, a reader fetches alone.
const MAX_JOINS: usize = 3;
/// A range of a body that is not stored is cut from its stream if it starts within this. If not,
/// the origin is asked for the range.
const MAX_SKIPPED: u64 = 4 << 20;

impl Cache {
    pub async fn read(self: &Arc<Self>, visit: &Visit) -> Answer {
        let Visit { route, read, arrival, .. } = visit;
        let object = self.shared.store.object(&read.key, arrival.position, arrival.at);
        drop(object.caught_up(&self.shared.log));
        self.inbox.on_reads(&object, 1, arrival.at);

        let (mut joins, mut first_need, mut wants_own_range) = (0, None, false);
        loop {
            let now = clock::now();
            let Lack { need, old } = match self.look_up(route, &object, read, *arrival, now) {
                Ok(hit) if joins == 0 => return hit.into(),
                Ok(hit) => {
                    let status = CacheStatus { need: first_need, collapsed: true, ..hit.status };
                    return Answer { status, ..hit.into() };
                }
                Err(lack) => lack,
            };
            if read.wishes.only_if_cached {
                let status =
                    CacheStatus { refusal: Some("only-if-cached"), ..CacheStatus::default() };
                return Answer {
                    status,
                    content: Content::Failed(
                        StatusCode::GATEWAY_TIMEOUT,
                        "no usable copy is stored".into(),
                    ),
                };
            }
            let status = CacheStatus::needing(*first_need.get_or_insert(need));
            let unshared = now
                < object.state().extras().hit_for_miss_until
                    [usize::from(!read.credentials.is_anonymous())];
            let as_asked = wants_own_range || read.wishes.no_store || (unshared && old.is_none());
            let alone = as_asked
                || unshared
                || need == Need::Reload
                || read.wishes.no_cache
                || joins >= MAX_JOINS;
            let context = Arc::new(FetchContext::for_reader(
                &self.shared,
                visit,
                &object,
                old.filter(|_| !as_asked),
                as_asked,
            ));

            match if alone {
                Coalesced::Lead(Fill::alone())
            } else {
                self.fetcher.coalesce(&context, *arrival)
            } {
                Coalesced::LookAgain => {}
                Coalesced::Join(fill) => {
                    match self.join(visit, context, fill, status, joins == 0).await {
                        Some(answer) => return answer,
                        None => joins += 1,
                    }
                }
                Coalesced::Lead(fill) => match self.lead(visit, context, fill, status).await {
                    Answer { content: Content::Passed(passed), .. }
                        if is_far_range(visit, &passed) =>
                    {
                        wants_own_range = true
                    }
                    answer => return answer,
                },
            }
        }
    }

    /// `None` if the fill turns out not to suit this reader.
    async fn join(
        &self,
        visit: &Visit,
        context: Arc<FetchContext>,
        fill: Arc<Fill>,
        status: CacheStatus,
        is_first: bool,
    ) -> Option<Answer> {
        let status = CacheStatus { collapsed: true, ..status };
        match fill.outcome().await {
            FetchOutcome::Shared(copy)
                if context.lookup(&self.shared, visit.arrival).may_share(
                    &copy,
                    true,
                    clock::now(),
                ) =>
            {
                let stale = visit.lookup(&self.shared, &context.object).judge(&copy, clock::now());
                let stale = stale.ok().flatten().filter(|by| {
                    matches!(by, Permission::SoftPurge | Permission::MaxStale | Permission::CutOff)
                });
                Some(filling(
                    &self.shared,
                    visit,
                    context,
                    fill,
                    copy,
                    CacheStatus { stale, ..status },
                    Lines::default(),
                ))
            }
            FetchOutcome::Shared(_) => None,
            FetchOutcome::Unshared(origin_status) => {
                self.stand_in_for_error(visit, &context.object, origin_status, status)
            }
            // The other reader's request may be what the origin choked on.
            FetchOutcome::Failed(FetchError::Closed | FetchError::Invalid(_)) if is_first => None,
            FetchOutcome::Failed(error) => Some(self.failure(visit, &context, &error, status)),
        }
    }

    async fn lead(
        self: &Arc<Self>,
        visit: &Visit,
        context: Arc<FetchContext>,
        fill: Arc<Fill>,
        status: CacheStatus,
    ) -> Answer {
        let (answer, answered) = oneshot::channel();
        // In a task of its own, so that it goes on whether this reader is slow or leaves.
        let leader = Leader { result: answer, interim: visit.interim.clone() };
        tokio::spawn(self.fetcher.clone().run_fill(context.clone(), fill.clone(), Some(leader)));
        match answered.await.unwrap_or(FetchResult::Failed(FetchError::Closed)) {
            FetchResult::Storing { copy, origin_status, withheld, is_admitted } => {
                let status = CacheStatus {
                    origin_status: Some(origin_status),
                    stored: is_admitted,
                    lacks_room: !is_admitted,
                    ..status
                };
                filling(&self.shared, visit, context, fill, copy, status, withheld)
            }
            FetchResult::Passed(reason, passed) => {
                let origin_status = passed.head.status;
                self.stand_in_for_error(visit, &context.object, origin_status, status).unwrap_or(
                    Answer {
                        status: CacheStatus {
                            origin_status: Some(origin_status),
                            passed: Some(reason),
                            ..status
                        },
                        content: Content::Passed(passed),
                    },
                )
            }
            FetchResult::Failed(error) => self.failure(visit, &context, &error, status),
        }
    }

    fn stand_in_for_error(
        &self,
        visit: &Visit,
        object: &Object,
        origin_status: StatusCode,
        status: CacheStatus,
    ) -> Option<Answer> {
        let status = CacheStatus { origin_status: Some(origin_status), ..status };
        is_origin_error(origin_status)
            .then(|| self.stand_in(visit, object, false, status))
            .flatten()
    }

    fn failure(
        &self,
        visit: &Visit,
        context: &FetchContext,
        error: &FetchError,
        status: CacheStatus,
    ) -> Answer {
        self.stand_in(visit, &context.object, error.is_outage(), status).unwrap_or_else(|| {
            // RFC 9111 §5.2.2.2: a copy that must be revalidated, and cannot be, gives 504.
            let forbidden = status.need == Some(Need::Expired)
                && context.old.as_ref().is_some_and(|old| !old.meta.lifetime.may_outlive);
            let code = if forbidden && error.is_outage() {
                StatusCode::GATEWAY_TIMEOUT
            } else {
                error.status()
            };
            Answer {
                status: CacheStatus { refusal: Some(error.label()), ..status },
                content: Content::Failed(code, error.public_text()),
            }
        })
    }

    /// A copy that has expired, in place of an answer that the origin failed to give. Never one
    /// that was purged.
    fn stand_in(
        &self,
        visit: &Visit,
        object: &Object,
        origin_is_down: bool,
        status: CacheStatus,
    ) -> Option<Answer> {
        let (lookup, now) = (visit.lookup(&self.shared, object), clock::now());
        let (copy, permission) = lookup.stand_in(origin_is_down, now)?;
        let copy = Arc::clone(&copy);
        let (first_use, doubted_until) = (copy.meta.mark_used(now), lookup.doubted_until());
        let content = Content::Copy {
            copy,
            fill: None,
            doubted_until,
            first_use,
            own_fields: Lines::default(),
        };
        Some(Answer { status: CacheStatus { stale: Some(permission), ..status }, content })
    }
}

fn filling(
    shared: &super::Shared,
    visit: &Visit,
    context: Arc<FetchContext>,
    fill: Arc<Fill>,
    copy: Arc<StoredCopy>,
    status: CacheStatus,
    own_fields: Lines,
) -> Answer {
    let (first_use, doubted_until) =
        (copy.meta.mark_used(clock::now()), visit.lookup(shared, &context.object).doubted_until());
    let fill = Some(FillReader::new(fill, copy.clone(), context));
    Answer { status, content: Content::Copy { copy, fill, doubted_until, first_use, own_fields } }
}

fn is_far_range(visit: &Visit, passed: &Passed) -> bool {
    let asked = visit
        .read
        .fields
        .first("range")
        .filter(|_| !passed.as_asked && passed.head.status == StatusCode::OK);
    let part = asked.zip(passed.head.length).map(|(asked, length)| range::resolve(asked, length));
    matches!(part, Some(Ranged::Part(part)) if part.start > MAX_SKIPPED)
}
