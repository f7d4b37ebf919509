//! The loop over an HTTP/1 connection's requests.

use std::time::Duration;

use bytes::Buf;

use super::connection::Connection;
use super::transaction::Transaction;
use crate::wire::exchange::{Exchange, Protocol};
use crate::wire::handler::Handler;
use crate::wire::parse::{MAX_HEAD, Refusal};
use crate::wire::tracker::FIRST_REQUEST_GRACE;

/// What becomes of the connection after a response.
enum Next {
    KeepAlive,
    Close,
    /// No FIN and no TLS `close_notify`, either of which would say that the body is whole.
    Reset,
}

pub async fn serve(connection: &mut Connection, handler: &impl Handler) {
    // A new connection has no more time to start its first request than to finish it.
    let (mut timeout, mut grace) = (connection.limits.head_timeout, FIRST_REQUEST_GRACE);
    let refusal = loop {
        let length = match connection.next_head(timeout, grace).await {
            Ok(Some(length)) => length,
            Ok(None) => return,
            Err(refusal) => break refusal,
        };
        connection.socket.state.mark_busy();
        // A request may have come just as its connection was evicted.
        let has_slot = !connection.socket.state.was_evicted();
        let may_keep_alive = has_slot && !connection.tracker.is_draining();
        let input = &connection.input[..length.min(MAX_HEAD)];
        let keep_alive =
            match handler.shortcut(input, &connection.ends, may_keep_alive, &mut connection.output)
            {
                Some(shortcut) => {
                    connection.input.advance(shortcut.consumed);
                    if connection.write(&shortcut.body, b"").await.is_err() {
                        return;
                    }
                    shortcut.keep_alive
                }
                None if !has_slot => break Refusal::no_room(),
                None => match Box::pin(general_path(connection, handler)).await {
                    Ok(Next::KeepAlive) => true,
                    Ok(Next::Close) => false,
                    Ok(Next::Reset) => return,
                    Err(refusal) => break refusal,
                },
            };
        if !keep_alive {
            return Box::pin(connection.socket.clone().close()).await;
        }
        connection.limits = handler.limits();
        timeout = connection.limits.idle_timeout;
        grace = Duration::ZERO;
    };
    handler.refused(refusal.0);
    Box::pin(connection.refuse(refusal, || ())).await;
}

/// Answers the request at the start of the input.
async fn general_path(
    connection: &mut Connection,
    handler: &impl Handler,
) -> Result<Next, Refusal> {
    let state = connection.socket.state.clone();
    let (request, transaction) = Transaction::begin(connection).await?;
    let ends = transaction.connection.ends;
    let stall_timeout = handler.limits().stall_timeout;
    let mut exchange =
        Exchange::new(request, ends, stall_timeout, &state, Protocol::Http1(transaction));
    let is_whole = handler.answer(&mut exchange).await.is_ok() && exchange.finish().await.is_ok();
    Ok(match exchange.protocol {
        Protocol::Http1(Transaction { is_close_delimited: true, .. }) => Next::Reset,
        Protocol::Http1(Transaction { keep_alive: true, .. }) if is_whole => Next::KeepAlive,
        _ => Next::Close,
    })
}
