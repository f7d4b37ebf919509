//! The general path: every request that the hit path does not answer, from top to bottom.

use std::io;
use std::ops::Range;
use std::pin::pin;

use http::{Method, StatusCode};

use super::forward::{interim_channel, next_part_while_uploading, relay_interims};
use super::record::Served;
use super::reply::{CopyPart, Relay, Shape};
use super::{Proxy, dialect, redirect};
use crate::cache::{Body, Content, Passed, Response, Visit};
use crate::clock::{self, Moment};
use crate::semantics::cache_status::CacheStatus;
use crate::semantics::fields::Fields;
use crate::semantics::forwarding::has_looped;
use crate::semantics::head::relayed;
use crate::semantics::pass_reason::PassReason;
use crate::semantics::read::{Read, bypass};
use crate::semantics::request::Request;
use crate::semantics::storability::is_event_stream;
use crate::state::RouteState;
use crate::wire::{Exchange, Handler};

impl Proxy {
    pub(super) async fn general_path(&self, exchange: &mut Exchange<'_>) -> io::Result<()> {
        let (arrival, config, ends) =
            (self.cache.arrival(), self.node.config.load_full(), exchange.ends());
        let request = &exchange.request;
        if has_looped(&request.fields, &self.node.pseudonym) {
            return self
                .refuse(exchange, StatusCode::LOOP_DETECTED, "the origin leads back to this proxy")
                .await;
        }
        if dialect::is_purge(request, &config.settings.purge) {
            return self.purge(exchange, &config.settings.purge).await;
        }
        if request.max_forwards() == Some(0) {
            let code = if request.method == Method::OPTIONS {
                StatusCode::OK
            } else {
                StatusCode::NOT_IMPLEMENTED
            };
            return exchange
                .explain(code, &own_status("max-forwards"), "Max-Forwards ends the request here")
                .await;
        }
        let route = config.route(&request.host, &request.target).clone();
        let sender = config.sender(ends.remote.ip(), ends.secure);
        let https_port = redirect::port(&config.settings, &request.fields, sender);
        // A request may take hours, and must not keep replaced settings alive.
        drop(config);
        if let Some(port) = https_port {
            return redirect::send(exchange, port).await;
        }
        let retired = self.cache.invalidator.handover.is_retired().then_some(PassReason::Retired);
        if let Some(reason) = pass_reason(request, &route).or(retired) {
            return self.pass(exchange, &route, sender, reason, arrival.at).await;
        }

        let read = Read::new(
            &request.host,
            &request.target,
            request.fields.clone(),
            sender,
            &route.config.cache,
        );
        let (interim, interims) = interim_channel();
        let visit = Visit { route, request: request.clone(), read, sender, arrival, interim };
        let answer = relay_interims(exchange, interims, self.cache.reader.read(&visit)).await;
        self.send(exchange, &visit.route, answer, arrival.at).await
    }

    pub(super) async fn refuse(
        &self,
        exchange: &mut Exchange<'_>,
        code: StatusCode,
        cause: &str,
    ) -> io::Result<()> {
        self.refused(code);
        exchange.explain(code, &own_status("refused"), cause).await
    }

    pub(super) async fn send(
        &self,
        exchange: &mut Exchange<'_>,
        route: &RouteState,
        answer: Response,
        arrived: Moment,
    ) -> io::Result<()> {
        let (status, is_head) = (answer.cache_status, exchange.request.method == Method::HEAD);
        let store = self.cache.store();
        match answer.content {
            Content::Copy(
                crate::cache::UsedCopy { copy, doubted_until, is_first_use: first_use, own_fields },
                fill,
            ) => {
                // A range needs the length, which a chunked body has only at its end.
                if let Some(fill) = fill
                    .as_ref()
                    .filter(|_| copy.length().is_none() && exchange.request.fields.has("range"))
                {
                    fill.settle().await;
                }
                let shape = Shape::of_copy(&copy, &exchange.request.fields, is_head, doubted_until);
                self.record(
                    route,
                    &served(exchange, arrived),
                    shape.status,
                    &status,
                    Some((&copy, first_use)),
                );
                exchange.start(shape.status, shape.length, |out| {
                    out.extend_from_slice(own_fields.as_bytes());
                    shape.write_copy_fields(&copy, &status, clock::now(), out);
                });
                match fill.filter(|_| copy.body().is_none()) {
                    Some(fill) => {
                        let relay = Relay { store, copy: Some(&copy) };
                        stream(exchange, Body::Fill(fill), shape.window(), false, relay).await
                    }
                    None => exchange.send(&CopyPart(copy, shape.window())).await,
                }
            }
            Content::Passed(passed) => {
                let Passed { head, body, as_asked } = *passed;
                let shape = if as_asked {
                    Shape::unchanged(&head)
                } else {
                    Shape::of_response(&head, &exchange.request.fields, is_head)
                };
                self.record(route, &served(exchange, arrived), shape.status, &status, None);
                exchange.start(shape.status, shape.length, |out| {
                    shape.write_fields(&relayed(&head.fields), out);
                    status.write(None, out);
                });
                let relay = Relay { store, copy: None };
                stream(exchange, body, shape.window(), is_event_stream(&head.fields), relay).await
            }
            Content::Local(code, _, cause) => {
                self.record(route, &served(exchange, arrived), code, &status, None);
                let mut line = Vec::new();
                status.write(None, &mut line);
                exchange.explain(code, &line, &cause).await
            }
        }
    }
}

pub(super) fn served<'a>(exchange: &'a Exchange, arrived: Moment) -> Served<'a> {
    let Request { method, host, target, .. } = &exchange.request;
    Served { method: method.as_str(), host, target, client: exchange.ends().remote.ip(), arrived }
}

/// The `Cache-Status` line of an answer that involves neither a copy nor the origin.
pub(super) fn own_status(detail: &'static str) -> Vec<u8> {
    let mut line = Vec::new();
    CacheStatus { refusal: Some(detail), ..CacheStatus::default() }.write(None, &mut line);
    line
}

fn pass_reason(request: &Request, route: &RouteState) -> Option<PassReason> {
    match request.method {
        Method::GET if request.upgrade.is_some() => Some(PassReason::Upgrade),
        Method::GET | Method::HEAD if request.body.has_body() => Some(PassReason::RequestBody),
        Method::GET | Method::HEAD => bypass(&request.fields, &request.target, &route.config.cache),
        _ => Some(PassReason::Method),
    }
}

/// Sends `window` of a body as it comes. An error closes the connection, which shows the reader
/// that the body was cut short.
async fn stream(
    exchange: &mut Exchange<'_>,
    mut body: Body,
    mut window: Range<usize>,
    may_idle: bool,
    relay: Relay<'_>,
) -> io::Result<()> {
    while exchange.wants_body() {
        let part = match &mut body {
            Body::Origin(call) if exchange.has_more_body() => {
                next_part_while_uploading(exchange, call).await?
            }
            body => {
                let mut next = pin!(body.next());
                loop {
                    tokio::select! {
                        biased;
                        part = &mut next => break part,
                        () = std::future::ready(()), if exchange.has_unsent_head() => exchange.flush().await?,
                        // A stream may be silent for an hour; its reader's leaving must end it sooner.
                        () = exchange.closed(), if may_idle => return Err(io::ErrorKind::ConnectionAborted.into()),
                    }
                }
            }
        };
        let part = match part {
            Ok(Some(part)) => part,
            Ok(None) => break,
            Err(error) => return exchange.flush().await.and(Err(io::Error::other(error))),
        };
        let wanted = part.slice(window.start.min(part.len())..window.end.min(part.len()));
        exchange.send(&relay.part(wanted)).await?;
        window = window.start.saturating_sub(part.len())..window.end.saturating_sub(part.len());
    }
    Ok(())
}
