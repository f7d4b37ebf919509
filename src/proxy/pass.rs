//! Requests that go past the cache: unsafe methods, uploads, WebSockets and bypass rules.

use std::io;

use super::Proxy;
use super::forward::{Failure, forward};
use super::general::served;
use crate::cache::{Body, Content, Passed, Response};
use crate::changes::{Cause, Change};
use crate::clock::Moment;
use crate::origin::{Call, ResponseHead};
use crate::semantics::cache_status::{CacheStatus, Need};
use crate::semantics::forwarding::Sender;
use crate::semantics::head::relayed;
use crate::semantics::invalidation::invalidated;
use crate::semantics::key::Url;
use crate::semantics::pass_reason::PassReason;
use crate::semantics::request::Request;
use crate::state::RouteState;
use crate::wire::{Exchange, Refusal};

impl Proxy {
    pub(super) async fn pass(
        &self,
        exchange: &mut Exchange<'_>,
        route: &RouteState,
        sender: Sender,
        reason: PassReason,
        arrived: Moment,
    ) -> io::Result<()> {
        let onward = exchange.request.onward(sender, &self.node.pseudonym);
        let fetched = forward(exchange, &route.origin, &onward).await;
        let mut status = CacheStatus::needing(Need::Bypass(reason));
        let content = match fetched {
            Ok((head, call)) => {
                status.origin_status = Some(head.status);
                self.invalidate(&exchange.request, route, &head).await;
                if head.status.is_informational() {
                    self.record(route, &served(exchange, arrived), head.status, &status, None);
                    return switch_protocols(exchange, route, &head, call, &status).await;
                }
                Content::Passed(Box::new(Passed { head, body: Body::Origin(call), as_asked: true }))
            }
            Err(Failure::Origin(error)) => {
                status.refusal = Some(error.label());
                Content::Local(error.status(), Default::default(), error.public_text())
            }
            Err(Failure::Client(Refusal(code, cause))) => {
                status.refusal = Some("refused");
                Content::Local(code, Default::default(), cause)
            }
        };
        self.send(exchange, route, Response { cache_status: status, content }, arrived).await
    }

    /// Before the response goes out, so that its reader's next request sees the change.
    async fn invalidate(&self, request: &Request, route: &RouteState, response: &ResponseHead) {
        let invalidated = invalidated(
            request,
            route.config.origin.host.as_deref(),
            response.status,
            &response.fields,
        );
        let change = Change {
            urls: invalidated
                .targets
                .into_iter()
                .map(|target| Url { host: Some(request.host.clone()), target })
                .collect(),
            groups: invalidated
                .groups
                .into_iter()
                .map(|name| (request.host.clone(), name))
                .collect(),
            cause: Cause::UnsafeRequest,
            ..Change::default()
        };
        if !change.is_empty() {
            // The origin has done its part, so its answer stands even if etcd is away.
            _ = self.cache.invalidator.announce(change).await;
        }
    }
}

async fn switch_protocols(
    exchange: &mut Exchange<'_>,
    route: &RouteState,
    head: &ResponseHead,
    call: Call,
    status: &CacheStatus,
) -> io::Result<()> {
    let (origin, early) = call.into_tunnel().ok_or(io::ErrorKind::ConnectionAborted)?;
    let mut fields = relayed(&head.fields);
    fields.extend(head.upgrade.iter().map(|protocol| ("Upgrade", protocol)));
    let mut fields = fields.as_bytes().to_vec();
    status.write(None, &mut fields);
    exchange.tunnel(&fields, origin, &early, route.config.origin.timeouts.stream_idle).await
}
