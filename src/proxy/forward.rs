//! Carrying one visitor's request to the origin as it came: its body up, and 1xx responses down.

use std::io;
use std::pin::pin;
use std::sync::Arc;

use bytes::Bytes;
use tokio::sync::mpsc;
use tokio::time::sleep;

use crate::metrics::Purpose;
use crate::origin::{Call, FetchError, Origin, ResponseHead};
use crate::semantics::head::relayed;
use crate::semantics::request::Request;
use crate::wire::{Exchange, Refusal};

/// 1xx responses that wait for a slow reader; more are dropped.
const MAX_QUEUED_INTERIM: usize = 8;

pub(super) enum Failure {
    Origin(FetchError),
    Client(Refusal),
}

/// Sends `request`, and waits for the head of the origin's final response.
pub(super) async fn forward(
    exchange: &mut Exchange<'_>,
    origin: &Arc<Origin>,
    request: &Request,
) -> Result<(ResponseHead, Call), Failure> {
    if request.body.has_body() {
        return upload(exchange, origin, request).await;
    }
    let (interim, interims) = interim_channel();
    let fetch = origin.fetch(request, Purpose::Pass, move |head| _ = interim.try_send(head));
    relay_interims(exchange, interims, fetch).await.map_err(Failure::Origin)
}

pub(super) fn interim_channel() -> (mpsc::Sender<ResponseHead>, mpsc::Receiver<ResponseHead>) {
    mpsc::channel(MAX_QUEUED_INTERIM)
}

/// Waits for `answer`, and passes on the 1xx responses that come before it.
pub(super) async fn relay_interims<T>(
    exchange: &mut Exchange<'_>,
    mut interims: mpsc::Receiver<ResponseHead>,
    answer: impl Future<Output = T>,
) -> T {
    let mut answer = pin!(answer);
    loop {
        tokio::select! {
            biased;
            Some(head) = interims.recv() => drop(exchange.send_interim(head.status, &relayed(&head.fields)).await),
            answer = &mut answer => {
                while let Ok(head) = interims.try_recv() {
                    _ = exchange.send_interim(head.status, &relayed(&head.fields)).await;
                }
                return answer;
            }
        }
    }
}

/// Sends the request's body as it comes, until the origin's final head does. That may be early.
async fn upload(
    exchange: &mut Exchange<'_>,
    origin: &Arc<Origin>,
    request: &Request,
) -> Result<(ResponseHead, Call), Failure> {
    let failed = |error| Failure::Origin(origin.failed(error));
    let mut call = origin.call(request, Purpose::Pass).await.map_err(Failure::Origin)?;
    loop {
        let is_uploading = call.is_uploading();
        tokio::select! {
            biased;
            head = call.next_head() => match head.map_err(failed)? {
                head if head.is_interim() => drop(exchange.send_interim(head.status, &relayed(&head.fields)).await),
                head => return Ok((head, call)),
            },
            part = exchange.read_body(), if is_uploading => {
                send_part(exchange, &mut call, part.map_err(Failure::Client)?).await.map_err(failed)?;
            }
            () = sleep(origin.settings.timeouts.response), if !is_uploading => {
                return Err(failed(FetchError::Timeout("a response")));
            }
        }
    }
}

async fn send_part(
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
                send_part(exchange, call, part).await.map_err(io::Error::other)?;
            }
        }
    }
}
