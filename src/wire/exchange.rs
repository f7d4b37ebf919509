//! One request and its response on a connection.

use std::io;
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use http::{Method, StatusCode};
use pingora_core::protocols::Stream;
use pingora_core::protocols::http::v1::server::HttpSession;
use tokio::io::AsyncReadExt;
use tokio::time::timeout;
use tokio_util::io::{InspectReader, InspectWriter};

use super::connection::Connection;
use super::parse::{self, Refusal};
use super::response::{PLAIN_TEXT, end_head, explanation, has_no_body, own_fields, start_head};
use super::{Ends, Handler, Payload};
use crate::clock::{self, SharedMoment};
use crate::semantics::fields::{Fields, Lines, is};
use crate::semantics::request::{Framing, Request};

pub struct Exchange<'a> {
    connection: &'a mut Connection,
    pub request: Request,
    /// Decodes the request's body, until that has ended.
    body: Option<Box<HttpSession>>,
    keep_alive: bool,
    sending: Sending,
}

/// How the response's body goes out.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Sending {
    NotStarted,
    Nothing,
    Remaining(u64),
    Chunks,
    UntilClose,
}

impl<'a> Exchange<'a> {
    /// Answers the request at the start of the input, and returns whether another may follow.
    pub(super) async fn run(
        connection: &'a mut Connection,
        handler: &impl Handler,
    ) -> Result<bool, Refusal> {
        let mut exchange = Self::begin(connection).await?;
        let answered = handler.answer(&mut exchange).await;
        Ok(answered.is_ok() && exchange.finish().await.is_ok() && exchange.keep_alive)
    }

    async fn begin(connection: &'a mut Connection) -> Result<Self, Refusal> {
        let head = connection.take_head()?;
        let mut input = parse::screen(&head)?.unwrap_or(head);
        input.unsplit(std::mem::take(&mut connection.input));

        let mut session = Box::new(HttpSession::new(connection.socket.lend()));
        session.set_pipelining_enabled(true);
        session.set_pipelined_prefix(input);
        session.set_read_timeout(Some(connection.limits.stall_timeout));
        if !matches!(session.read_request().await, Ok(Some(_))) {
            return Err(Refusal::bad_request(
                "the request's target, Host or Content-Length is not valid",
            ));
        }
        let (request, keep_alive) = parse::request(session.req_header(), &connection.ends)?;
        let mut exchange = Self {
            connection,
            request,
            body: Some(session),
            keep_alive,
            sending: Sending::NotStarted,
        };
        exchange.end_body_if_done();
        Ok(exchange)
    }

    /// Once the body has ended, takes back what pingora read past it.
    fn end_body_if_done(&mut self) {
        let Some(session) = self.body.take_if(|session| session.is_body_done()) else { return };
        // With nothing left to read, this does not wait.
        match futures_util::FutureExt::now_or_never(session.reuse()) {
            Some(Ok(Some(rest))) => self.connection.input = rest.into_parts().1.unwrap_or_default(),
            _ => self.keep_alive = false,
        }
    }

    pub fn ends(&self) -> Ends {
        self.connection.ends
    }

    pub fn has_more_body(&self) -> bool {
        self.body.is_some()
    }

    /// The next part of the request's body. It may be cancelled without loss.
    pub async fn read_body(&mut self) -> Result<Option<Bytes>, Refusal> {
        let Some(session) = &mut self.body else { return Ok(None) };
        let part = session.read_body_bytes().await.map_err(|error| match error.etype() {
            pingora_error::ErrorType::ReadTimedout => {
                Refusal(StatusCode::REQUEST_TIMEOUT, "the request's body stalled".into())
            }
            _ => Refusal::bad_request("the request's body is cut short or badly framed"),
        })?;
        self.end_body_if_done();
        Ok(part)
    }

    /// The whole body, if it is at most `limit` bytes and comes within the stall timeout.
    pub async fn read_whole_body(&mut self, limit: usize) -> Result<BytesMut, Refusal> {
        let too_large = || {
            Refusal(StatusCode::PAYLOAD_TOO_LARGE, format!("the body is larger than {limit} bytes"))
        };
        if matches!(self.request.body, Framing::Length(length) if length > limit as u64) {
            return Err(too_large());
        }
        if self.has_more_body()
            && self.request.fields.list("expect").any(|wish| is(wish, "100-continue"))
        {
            _ = self.send_interim(StatusCode::CONTINUE, &Lines::default()).await;
        }
        let (mut body, patience) = (BytesMut::new(), self.connection.limits.stall_timeout);
        let read = async {
            while let Some(part) = self.read_body().await? {
                body.extend_from_slice(&part);
                if body.len() > limit {
                    return Err(too_large());
                }
            }
            Ok(body)
        };
        timeout(patience, read).await.unwrap_or_else(|_| {
            Err(Refusal(StatusCode::REQUEST_TIMEOUT, "the body took too long".into()))
        })
    }

    /// Ends when the client has closed its side. It may be cancelled without loss.
    pub async fn closed(&mut self) {
        let Connection { socket, input, .. } = self.connection;
        if self.body.is_some()
            || !input.is_empty()
            || matches!(socket.read_buf(input).await, Ok(1..))
        {
            std::future::pending().await
        }
    }

    /// A 1xx response, which an HTTP/1.0 client would not understand (RFC 9110 §15.2).
    pub async fn send_interim(&mut self, status: StatusCode, fields: &Lines) -> io::Result<()> {
        if self.request.version == "1.0" {
            return Ok(());
        }
        start_head(&mut self.connection.output, status);
        self.connection.output.extend_from_slice(fields.as_bytes());
        end_head(&mut self.connection.output, Framing::None, None);
        self.flush().await
    }

    /// Begins the response. `fields` writes the header lines; the head goes out with the first part
    /// of the body.
    pub fn start(
        &mut self,
        status: StatusCode,
        length: Option<u64>,
        fields: impl FnOnce(&mut Vec<u8>),
    ) {
        let is_old = self.request.version == "1.0";
        let (framing, sending) = match length {
            _ if has_no_body(status) => (Framing::None, Sending::Nothing),
            _ if self.request.method == Method::HEAD => {
                (length.map_or(Framing::None, Framing::Length), Sending::Nothing)
            }
            Some(length) => (Framing::Length(length), Sending::Remaining(length)),
            None if is_old => (Framing::None, Sending::UntilClose),
            None => (Framing::Streamed, Sending::Chunks),
        };
        self.sending = sending;
        self.keep_alive &= sending != Sending::UntilClose
            && !self.has_more_body()
            && !self.connection.census.is_draining();
        let output = &mut self.connection.output;
        start_head(output, status);
        fields(output);
        end_head(
            output,
            framing,
            if self.keep_alive { is_old.then_some("keep-alive") } else { Some("close") },
        );
    }

    /// Whether the response still lacks some of its body.
    pub fn wants_body(&self) -> bool {
        !matches!(self.sending, Sending::Nothing | Sending::Remaining(0))
    }

    pub fn has_unsent_head(&self) -> bool {
        !self.connection.output.is_empty()
    }

    pub async fn flush(&mut self) -> io::Result<()> {
        self.connection.write(&&b""[..], b"").await
    }

    pub async fn send(&mut self, part: &impl Payload) -> io::Result<()> {
        let length = part.bytes().len();
        match &mut self.sending {
            Sending::NotStarted | Sending::Nothing => return Ok(()),
            _ if length == 0 => return Ok(()),
            Sending::Remaining(left) => {
                *left = left.checked_sub(length as u64).ok_or(io::ErrorKind::InvalidData)?
            }
            Sending::UntilClose => {}
            Sending::Chunks => {
                io::Write::write_fmt(&mut self.connection.output, format_args!("{length:x}\r\n"))?
            }
        }
        self.connection
            .write(part, if self.sending == Sending::Chunks { b"\r\n" } else { b"" })
            .await
    }

    async fn finish(&mut self) -> io::Result<()> {
        match self.sending {
            Sending::NotStarted | Sending::Remaining(1..) => {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
            Sending::Chunks => self.connection.output.extend_from_slice(b"0\r\n\r\n"),
            Sending::Nothing | Sending::Remaining(0) | Sending::UntilClose => {}
        }
        if self.has_unsent_head() { self.flush().await } else { Ok(()) }
    }

    /// A whole response of Freshet's own. `more` is header lines.
    pub async fn respond(
        &mut self,
        status: StatusCode,
        content_type: &str,
        more: &[u8],
        body: &[u8],
    ) -> io::Result<()> {
        self.start(status, Some(body.len() as u64), |head| {
            own_fields(head, content_type);
            head.extend_from_slice(more);
        });
        self.send(&body).await
    }

    /// A status and its cause, as plain text.
    pub async fn explain(
        &mut self,
        status: StatusCode,
        more: &[u8],
        cause: &str,
    ) -> io::Result<()> {
        self.respond(status, PLAIN_TEXT, more, explanation(status, cause).as_bytes()).await
    }

    /// Sends a 101, and then carries bytes both ways until either side ends or both fall silent.
    pub async fn tunnel(
        &mut self,
        fields: &[u8],
        mut other: Stream,
        early: &[u8],
        idle: Duration,
    ) -> io::Result<()> {
        (self.keep_alive, self.sending) = (false, Sending::Nothing);
        start_head(&mut self.connection.output, StatusCode::SWITCHING_PROTOCOLS);
        self.connection.output.extend_from_slice(fields);
        end_head(&mut self.connection.output, Framing::None, Some("upgrade"));
        self.connection.write(&early, b"").await?;

        let active = SharedMoment::new(clock::now());
        let note = |_: &[u8]| active.set(clock::now());
        let Connection { socket, input, .. } = self.connection;
        let from_client = InspectReader::new((&input[..]).chain(socket.clone()), note);
        let mut client = tokio::io::join(from_client, InspectWriter::new(socket, note));
        let silence = async {
            while let Some(left) = idle.checked_sub(clock::now().since(active.get())) {
                tokio::time::sleep(left).await;
            }
        };
        tokio::select! {
            ended = tokio::io::copy_bidirectional(&mut client, &mut other) => ended.map(drop),
            () = silence => Ok(()),
        }
    }
}
