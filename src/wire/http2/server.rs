//! One HTTP/2 connection: its bounds, its timeouts, and the loop over its streams.
//!
//! All of it runs in one task. A hit that fits the client's window is answered as it is accepted;
//! any other stream becomes a future beside the connection.

use std::future::poll_fn;
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};
use h2::server::{Builder, Connection, SendResponse};
use h2::{Reason, RecvStream};
use http::Request;
use tokio::time::timeout;

use super::cork::Cork;
use super::message;
use super::stream::{SEND_BUFFER, Turn};
use crate::clock::{self, Moment};
use crate::config::ClientLimits;
use crate::wire::alarm::Alarm;
use crate::wire::ends::Ends;
use crate::wire::exchange::{Carrier, Exchange};
use crate::wire::handler::Handler;
use crate::wire::parse::{MAX_HEAD, Refusal};
use crate::wire::response::refusal;
use crate::wire::shortcut::Ready;
use crate::wire::socket::Socket;
use crate::wire::tracker::{ConnectionTracker, SLOW_WRITE, Seat};

const MAX_STREAMS: u32 = 128;
/// A stream that its client has reset no longer counts as open, but its request runs on. With this
/// many running, new ones are refused.
const MAX_RUNNING: usize = 2 * MAX_STREAMS as usize;
/// A client that has had this many refused, and has never let the rest end, is cut off.
const MAX_REFUSED: usize = 1024;
/// How much of a request's body, and of all of a connection's, may wait for the origin.
const STREAM_WINDOW: u32 = 256 << 10;
const CONNECTION_WINDOW: u32 = 1 << 20;
/// How long an idle client has to answer a GOAWAY, or to send what crossed it.
const FAREWELL: Duration = Duration::from_secs(1);

pub async fn serve(
    socket: Socket,
    ends: Ends,
    tracker: &ConnectionTracker,
    handler: &impl Handler,
) {
    let (cork, limits) = (Cork::new(socket.clone()), handler.limits());
    let handshake = Builder::new()
        .max_concurrent_streams(MAX_STREAMS)
        // A browser that leaves a page resets all of its streams at once.
        .max_pending_accept_reset_streams(MAX_STREAMS as usize)
        .max_header_list_size(MAX_HEAD as u32)
        .max_send_buffer_size(SEND_BUFFER)
        .initial_window_size(STREAM_WINDOW)
        .initial_connection_window_size(CONNECTION_WINDOW)
        .handshake(cork.clone());
    let mut alarm = Alarm::new();
    let mut handshake = std::pin::pin!(timeout(limits.head_timeout, handshake));
    let greeted = poll_fn(|context| {
        let closes_at = alarm.idle_closes_at(tracker, context) + FAREWELL;
        match (handshake.poll_unpin(context), cork.poll_uncork(context)) {
            (Poll::Ready(greeted), _) => Poll::Ready(greeted.ok().and_then(Result::ok)),
            _ if alarm.has_passed(closes_at, context) => Poll::Ready(None),
            _ => Poll::Pending,
        }
    });
    let Some(connection) = greeted.await else { return };

    let mut driver = Driver {
        connection,
        cork,
        ends,
        tracker,
        handler,
        seat: &socket.seat,
        running: FuturesUnordered::new(),
        refused: 0,
        head: Vec::new(),
        alarm,
        limits,
        patience: limits.head_timeout,
        idle_since: None,
        is_leaving: false,
    };
    let ended_well = poll_fn(|context| driver.poll(context)).await;
    let Driver { connection, mut running, .. } = driver;
    drop(connection);
    // None is cancelled: an unsafe request's answer must still announce its change.
    while running.next().await.is_some() {}
    if ended_well {
        socket.clone().close().await;
    }
}

struct Driver<'a, H> {
    connection: Connection<Cork, Bytes>,
    cork: Cork,
    ends: Ends,
    tracker: &'a ConnectionTracker,
    handler: &'a H,
    seat: &'a Seat,
    running: FuturesUnordered<BoxFuture<'a, ()>>,
    refused: usize,
    /// A hit's header lines.
    head: Vec<u8>,
    alarm: Alarm,
    limits: ClientLimits,
    /// How long it may be idle.
    patience: Duration,
    idle_since: Option<Moment>,
    is_leaving: bool,
}

impl<'a, H: Handler> Driver<'a, H> {
    /// Ready when the connection is over, with whether its client may still be reading.
    fn poll(&mut self, context: &mut Context<'_>) -> Poll<bool> {
        while let Poll::Ready(accepted) = self.connection.poll_accept(context) {
            let Some(Ok((request, respond))) = accepted else { return Poll::Ready(true) };
            self.accept(request, respond);
        }
        // What these queue wakes the task, and the next turn writes it.
        while let Poll::Ready(Some(())) = self.running.poll_next_unpin(context) {}
        if let Poll::Ready(Err(_)) = self.cork.poll_uncork(context) {
            return Poll::Ready(false);
        }
        self.poll_timeouts(context)
    }

    fn poll_timeouts(&mut self, context: &mut Context<'_>) -> Poll<bool> {
        if self.alarm.idle_closes_at(self.tracker, context) != Moment::NEVER {
            self.leave(context);
        }
        if let Some(since) = self.cork.blocked_since() {
            self.idle_since = None;
            self.seat.slow(since + SLOW_WRITE);
            let has_stalled = self.alarm.has_passed(since + self.limits.stall_timeout, context);
            return if has_stalled { Poll::Ready(false) } else { Poll::Pending };
        }
        if self.running.is_empty() {
            // Only requests count as activity, or PINGs would keep a connection for ever.
            let since = *self.idle_since.get_or_insert_with(clock::now);
            self.refused = 0;
            self.seat.idle(since);
            if self.alarm.has_passed(since + self.patience, context) && !self.leave(context) {
                return Poll::Ready(false);
            }
        }
        Poll::Pending
    }

    /// Sends a GOAWAY that loses no request (RFC 9113 §6.8). False if it has done so before.
    fn leave(&mut self, context: &Context<'_>) -> bool {
        if std::mem::replace(&mut self.is_leaving, true) {
            return false;
        }
        self.connection.graceful_shutdown();
        let grace =
            self.tracker.is_draining().then(|| self.tracker.idle_closes_at().since(clock::now()));
        (self.idle_since, self.patience) = (None, FAREWELL + grace.unwrap_or_default());
        context.waker().wake_by_ref();
        true
    }

    fn accept(&mut self, request: Request<RecvStream>, mut respond: SendResponse<Bytes>) {
        self.seat.busy();
        (self.idle_since, self.limits) = (None, self.handler.limits());
        if !self.is_leaving {
            self.patience = self.limits.idle_timeout;
        }
        if self.running.len() >= MAX_RUNNING {
            self.refused += 1;
            if self.refused == MAX_REFUSED {
                self.connection.abrupt_shutdown(Reason::ENHANCE_YOUR_CALM);
            }
            return respond.send_reset(Reason::REFUSED_STREAM);
        }
        let mut turn = Turn::new(respond, self.seat, self.limits.stall_timeout);
        self.head.clear();
        let ready = message::plain(&request).and_then(|plain| {
            self.handler.answer_at_once(plain, &self.ends, &mut self.head, |_, _| ())
        });
        match ready {
            Some(Ready { status, length, body }) => {
                turn.start_with(status, length, &self.head);
                if !turn.send_at_once(&body) {
                    self.running.push(Box::pin(async move { _ = turn.send(&body, true).await }));
                }
            }
            None => self.running.push(Box::pin(answer(request, turn, self.ends, self.handler))),
        }
    }
}

async fn answer(
    request: Request<RecvStream>,
    mut turn: Turn<'_>,
    ends: Ends,
    handler: &impl Handler,
) {
    if turn.closed().now_or_never().is_some() {
        return;
    }
    match message::request(&request) {
        Ok(parsed) => {
            let seat = turn.seat;
            turn.expect_body(parsed.body, request.into_body());
            let stall_timeout = handler.limits().stall_timeout;
            let mut exchange =
                Exchange::new(parsed, ends, stall_timeout, seat, Carrier::Http2(turn));
            if handler.answer(&mut exchange).await.is_ok() {
                _ = exchange.finish().await;
            }
        }
        Err(Refusal(status, cause)) => {
            handler.refused(status);
            let mut lines = Vec::new();
            let text = Bytes::from(refusal(status, &cause, &mut lines));
            turn.start_with(status, Some(text.len() as u64), &lines);
            _ = match request.method() {
                &http::Method::HEAD => turn.finish(),
                _ => turn.send(&text, true).await,
            };
        }
    }
}
