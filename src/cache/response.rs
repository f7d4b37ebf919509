//! Asking the origin, and turning the head of its answer into a copy or a pass.

use std::borrow::Cow;
use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use http::{Method, StatusCode};

use super::context::FetchContext;
use super::probe::says_nothing;
use super::{Body, Cache, Passed};
use crate::changes::{Position, Subject};
use crate::clock::{self, Moment};
use crate::metrics::Purpose;
use crate::origin::{Call, FetchError, ResponseHead};
use crate::semantics::conditional::{Trust, same_entity_tag, validators};
use crate::semantics::fields::{Fields, Lines};
use crate::semantics::freshness::{initial_age, is_origin_error};
use crate::semantics::head::Head;
use crate::semantics::pass_reason::PassReason;
use crate::semantics::storability::{Storability, Terms, storability};
use crate::semantics::tags::{MAX_TAGS, is_tag_field};
use crate::semantics::variant::is_impersonal;
use crate::store::{Charge, Metadata, Provenance, StoredCopy};

/// Memory set aside at first for a body of unknown length.
const FIRST_GUESS: usize = 16 << 10;

pub(super) enum Fetched {
    Storable {
        copy: Arc<StoredCopy>,
        /// 304, where the copy has the old one's status.
        origin_status: StatusCode,
        /// Fields for the reader who asked, and no other.
        withheld: Lines,
        /// `None` after a 304, when the copy has the old one's body.
        body: Option<Incoming>,
    },
    Unstorable(PassReason, Passed),
}

/// A body that is still to be read, with the memory set aside for it.
pub(super) struct Incoming {
    pub call: Call,
    pub length: usize,
    pub charge: Charge,
}

/// When a request went out.
#[derive(Clone, Copy)]
pub(super) struct Sent {
    pub position: Position,
    pub at: Moment,
}

impl Cache {
    /// `position` must have been noted before this is called.
    pub(super) async fn ask(
        &self,
        context: &FetchContext,
        position: Position,
        mut trust: Trust,
        mut interim: impl FnMut(ResponseHead),
    ) -> Result<Fetched, FetchError> {
        loop {
            let sent = Sent { position, at: clock::now() };
            let conditions = context
                .old
                .as_ref()
                .map(|old| validators(&old.meta.head.fields(), trust))
                .unwrap_or_default();
            let asked_about = context.old.as_ref().filter(|_| !conditions.as_bytes().is_empty());
            let mut request = Cow::Borrowed(&context.request);
            if asked_about.is_some() {
                request.to_mut().fields.extend(conditions.pairs());
            }
            let (head, call) =
                context.route.origin.fetch(&request, context.purpose, &mut interim).await?;
            context.route.note_origin_cost(clock::now().since(sent.at));
            match asked_about.filter(|_| head.status == StatusCode::NOT_MODIFIED) {
                None => return Ok(self.take_response(context, sent, head, call)),
                // RFC 9111 §4.3.4: a 304 for another version updates nothing.
                Some(old)
                    if same_entity_tag(&old.meta.head.fields(), &head.fields) == Some(false) =>
                {
                    trust = Trust::Nothing
                }
                Some(old) => return Ok(self.take_not_modified(context, sent, old, &head)),
            }
        }
    }

    fn take_response(
        &self,
        context: &FetchContext,
        sent: Sent,
        head: ResponseHead,
        call: Call,
    ) -> Fetched {
        let length =
            head.length.map_or(FIRST_GUESS, |length| usize::try_from(length).unwrap_or(usize::MAX));
        let room = self.terms(context, sent, &head).and_then(|terms| {
            if head.length.is_some_and(|length| length > context.route.config.cache.max_object) {
                return Err(PassReason::TooLarge);
            }
            Ok((terms, self.shared.store.transit.reserve(length).ok_or(PassReason::MemoryBusy)?))
        });
        match room {
            Ok((terms, charge)) => {
                let (copy, withheld) = self.new_copy(context, sent, &head, terms, &[], None);
                Fetched::Storable {
                    copy,
                    origin_status: head.status,
                    withheld,
                    body: Some(Incoming { call, length, charge }),
                }
            }
            Err(reason) => Fetched::Unstorable(
                reason,
                Passed { head, body: Body::Origin(call), as_asked: context.as_asked },
            ),
        }
    }

    /// A 304 is a fill too, fenced on its old and its new tags.
    fn take_not_modified(
        &self,
        context: &FetchContext,
        sent: Sent,
        old: &Arc<StoredCopy>,
        update: &ResponseHead,
    ) -> Fetched {
        let body = old.shared_body();
        let fields = old.meta.head.updated_by(&update.fields);
        let head = ResponseHead {
            status: old.meta.head.status,
            fields,
            length: Some(body.len() as u64),
            upgrade: None,
        };
        let few_enough = |terms| {
            if old.meta.tags.len() > 2 * MAX_TAGS {
                Err(PassReason::TooManyTags)
            } else {
                Ok(terms)
            }
        };
        match self.terms(context, sent, &head).and_then(few_enough) {
            Ok(terms) => {
                let (copy, withheld) =
                    self.new_copy(context, sent, &head, terms, &old.meta.tags, None);
                copy.set_body(old.body().cloned().unwrap_or_default());
                Fetched::Storable { copy, origin_status: update.status, withheld, body: None }
            }
            Err(reason) => Fetched::Unstorable(
                reason,
                Passed { head, body: Body::Whole(body), as_asked: false },
            ),
        }
    }

    pub(super) fn terms(
        &self,
        context: &FetchContext,
        sent: Sent,
        head: &ResponseHead,
    ) -> Result<Terms, PassReason> {
        let stands_in = |old: &Arc<StoredCopy>| {
            old.meta.lifetime.covers_error(old.meta.age(sent.at))
                && context.object.missed(&old, &self.shared.log, sent.position).is_none()
        };
        // An error must not replace a copy that is still good, or one that can stand in for it.
        let is_spared = |old: &Arc<StoredCopy>| match context.purpose {
            Purpose::Reader => is_origin_error(head.status) && stands_in(old),
            _ => says_nothing(head.status) && head.status != old.meta.head.status,
        };
        if context.request.method != Method::GET {
            return Err(PassReason::Method);
        } else if context.read.wishes.no_store {
            return Err(PassReason::RequestNoStore);
        } else if context.old.as_ref().is_some_and(is_spared) {
            return Err(PassReason::Status);
        }
        match storability(
            head.status,
            &head.fields,
            context.read.credentials,
            &context.route.config.cache,
            clock::wall(),
        ) {
            Storability::Store(terms) => Ok(terms),
            Storability::Pass(reason) => Err(reason),
        }
    }

    /// `peer` is the one that it came from, with the age that it had there.
    pub(super) fn new_copy(
        &self,
        context: &FetchContext,
        sent: Sent,
        response: &ResponseHead,
        terms: Terms,
        old_tags: &[Subject],
        peer: Option<(Arc<str>, Duration)>,
    ) -> (Arc<StoredCopy>, Lines) {
        let FetchContext { route, object, read, .. } = context;
        let is_withheld = |name: &[u8]| {
            let ours = is_tag_field(name) || name.eq_ignore_ascii_case(b"cache-groups");
            !ours && terms.withheld.iter().any(|withheld| withheld.eq_ignore_ascii_case(name))
        };
        let (mut withheld, shared) = match terms.withheld.is_empty() {
            true => (Lines::default(), Cow::Borrowed(&response.fields)),
            false => (
                Lines::select(&response.fields, is_withheld),
                Cow::Owned(Lines::select(&response.fields, |name| !is_withheld(name))),
            ),
        };
        let downstream = route.config.cache.downstream_cache_control.as_deref();
        if downstream.is_some() && !withheld.as_bytes().is_empty() {
            withheld.push("Cache-Control", "private");
        }
        let head = Head::new(response.status, &*shared, downstream);
        let tags: BTreeSet<_> = Subject::of_response(&object.key, &head)
            .into_iter()
            .chain(old_tags.iter().copied())
            .collect();
        let (variant, received) = (read.variant(&terms.vary, &route.config.cache), clock::now());
        let (peer, age) = peer.unzip();
        let from = Provenance {
            peer,
            generation: route.generation,
            position: sent.position,
            sent: sent.at,
            received,
            initial_age: age.unwrap_or_else(|| {
                initial_age(&response.fields, clock::wall(), received.since(sent.at))
            }),
            declared_length: response.length,
            impersonal: is_impersonal(&variant) && !read.credentials.authorization,
            variant: variant.as_slice().into(),
            tags: tags.into_iter().collect(),
            unread_before: context.old.as_ref().map_or(0, |old| old.meta.unread_streak()),
            push: matches!(context.purpose, Purpose::Push | Purpose::Swap)
                .then(|| route.metrics.push_ticket()),
        };
        let copy = Arc::new(StoredCopy::new(Metadata::new(head, terms, from)));
        object.learn_from(&copy, &self.shared.log, clock::time());
        (copy, withheld)
    }
}
