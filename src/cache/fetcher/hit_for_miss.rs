//! Remembering that an object's answers suit one reader each, so that its readers do not wait for
//! each other's fetches.

use std::time::Duration;

use http::StatusCode;

use super::context::FetchContext;
use super::inbound::says_nothing;
use crate::cache::shared::Shared;
use crate::clock::{self, Moment};
use crate::metrics::Purpose;
use crate::semantics::pass_reason::PassReason;
use crate::store::StoredCopy;

/// How long it is remembered, unless an answer that can be shared comes first.
const HIT_FOR_MISS_FOR: Duration = Duration::from_secs(120);

pub(super) fn note_copy(context: &FetchContext, copy: &StoredCopy) {
    note(context, copy.meta.lifetime.allows_reuse(), None);
}

pub(super) fn note_pass(
    shared: &Shared,
    context: &FetchContext,
    reason: PassReason,
    status: StatusCode,
) {
    let of_this_request = context.as_asked && matches!(status.as_u16(), 206 | 304 | 416);
    let is_passing =
        matches!(reason, PassReason::Method | PassReason::RequestNoStore | PassReason::MemoryBusy);
    // An error must neither end the sharing of fills nor cost us the copy that can stand in.
    let is_failing = context.old.is_some()
        && (status.is_server_error() || status == StatusCode::TOO_MANY_REQUESTS);
    let is_unwelcome = context.purpose != Purpose::Reader && says_nothing(status);
    if of_this_request || is_passing || is_failing || is_unwelcome {
        return;
    }
    note(context, false, Some(reason));
    if let Some(old) = context.old.as_ref().filter(|_| context.read.credentials.is_anonymous()) {
        shared.store.discard(&context.object, |copy| std::ptr::eq(copy, &**old));
    }
}

fn note(context: &FetchContext, is_shareable: bool, reason: Option<PassReason>) {
    let mut state = context.object.state();
    let until = if is_shareable { Moment::ZERO } else { clock::now() + HIT_FOR_MISS_FOR };
    let readers = usize::from(!context.read.credentials.is_anonymous());
    state.edit_extras(|extras| extras.hit_for_miss_until[readers] = until);
    state.last_pass = reason;
}
