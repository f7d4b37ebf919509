//! Requests that go past the cache: unsafe methods, uploads, WebSockets and bypass rules.

use std::io;

use bytes::Bytes;
use tokio::time::sleep;

use super::Proxy;
use super::general::{interim_channel, relay_interims, served};
use crate::cache::{Answer, Body, Content, Passed, RouteState};
use crate::changes::{Cause, Change};
use crate::clock::Moment;
use crate::metrics::Purpose;
use crate::origin::{Call, FetchError, ResponseHead};
use crate::semantics::cache_status::{CacheStatus, Need};
use crate::semantics::forwarding::Sender;
use crate::semantics::head::relayed;
use crate::semantics::invalidation::invalidated;
use crate::semantics::key::Url;
use crate::semantics::request::Request;
use crate::semantics::storability::PassReason;
use crate::wire::{Exchange, Refusal};

enum Failure {
    Origin(FetchError),
    Client(Refusal),
}

impl Proxy {
    pub(super) async fn pass(
        &self,
        exchange: &mut Exchange<'_>,
        route: &RouteState,
        sender: Sender,
        reason: PassReason,
        arrived: Moment,
    ) -> io::Result<()> {
        let onward = exchange.request.onward(sender, &self.cache.pseudonym);
        let fetched = if onward.body.has_body() {
            upload(exchange, route, &onward).await
        } else {
            let (interim, interims) = interim_channel();
            let fetch =
                route.origin.fetch(&onward, Purpose::Pass, move |head| _ = interim.try_send(head));
            relay_interims(exchange, interims, fetch).await.map_err(Failure::Origin)
        };
        let mut status = CacheStatus::needing(Need::Bypass(reason));
        let content = match fetched {
            Ok((head, call)) => {
                status.origin_status = Some(head.status);
                self.invalidate(&exchange.request, route, &head).await;
                if head.status.is_informational() {
                    self.record(route, &served(exchange, arrived), head.status, &status, None);
                    return switch_protocols(exchange, route, &head, call, &status).await;
                }
                Content::Passed(Passed { head, body: Body::Origin(call), as_asked: true })
            }
            Err(Failure::Origin(error)) => {
                status.refusal = Some(error.label());
                Content::Failed(error.status(), error.public_text())
            }
            Err(Failure::Client(Refusal(code, cause))) => {
                status.refusal = Some("refused");
                Content::Failed(code, cause)
            }
        };
        self.send(exchange, route, Answer { status, content }, arrived).await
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
            _ = self.cache.announce(change).await;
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

/// Sends the request's body as it comes, until the origin's final head does. That may be early.
async fn upload(
    exchange: &mut Exchange<'_>,
    route: &RouteState,
    request: &Request,
) -> Result<(ResponseHead, Call), Failure> {
    let failed = |error| Failure::Origin(route.origin.failed(error));
    let mut call = route.origin.call(request, Purpose::Pass).await.map_err(Failure::Origin)?;
    loop {
        let is_uploading = call.is_uploading();
        tokio::select! {
            biased;
            head = call.next_head() => match head.map_err(failed)? {
                head if head.is_interim() => drop(exchange.send_interim(head.status, &relayed(&head.fields)).await),
                head => return Ok((head, call)),
            },
            part = exchange.read_body(), if is_uploading => {
                forward(exchange, &mut call, part.map_err(Failure::Client)?).await.map_err(failed)?;
            }
            () = sleep(route.config.origin.timeouts.response), if !is_uploading => {
                return Err(failed(FetchError::Timeout("a response")));
            }
        }
    }
}

async fn forward(
    exchange: &Exchange<'_>,
    call: &mut Call,
    part: Option<Bytes>,
) -> Result<(), FetchError> {
    let mut sent = call.send_body(Some(&part.unwrap_or_default())).await;
    if sent.is_ok() && !exchange.has_more_body() {
        sent = call.send_body(None).await;
    }
    // An origin that refuses an upload may close at once. Its answer is still there to read.
    sent.or_else(|error| if error == FetchError::Closed { Ok(()) } else { Err(error) })
}

/// The next part of a response that began before the request's body ended.
pub(super) async fn next_part_while_uploading(
    exchange: &mut Exchange<'_>,
    call: &mut Call,
) -> io::Result<Result<Option<Bytes>, FetchError>> {
    exchange.flush().await?;
    loop {
        let is_uploading = call.is_uploading();
        tokio::select! {
            biased;
            part = call.next_part() => return Ok(part),
            part = exchange.read_body(), if is_uploading => {
                let part = part.map_err(|Refusal(_, cause)| io::Error::other(cause))?;
                forward(exchange, call, part).await.map_err(io::Error::other)?;
            }
        }
    }
}
