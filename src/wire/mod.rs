//! The server side of HTTP, for the public listener, the admin API and the demo's site.
//!
//! pingora parses HTTP/1 requests and decodes their bodies. Responses are written
//! here, because pingora's writer replaces `Date` (which RFC 9111 §4 needs kept) and cannot send a
//! head that was serialised when it was stored.

mod alarm;
mod buffer_pool;
mod connection;
mod exchange;
mod http1;
mod http2;
mod listener;
mod parse;
mod response;
mod socket;
mod tls;
mod tracker;
mod unsent;

use std::fs::File;
use std::io;
use std::net::SocketAddr;

use bytes::Bytes;
use http::StatusCode;

pub use exchange::Exchange;
pub use listener::{Listener, accept, bind};
pub use parse::{Refusal, is_plain_target};
pub use response::{end_head, has_no_body, start_head};
pub use tls::Tls;
pub use tracker::ConnectionTracker;

use crate::config::ClientLimits;
use crate::semantics::fields::Fields;

/// The two ends of a connection.
#[derive(Clone, Copy, Debug)]
pub struct Ends {
    pub remote: SocketAddr,
    pub local: SocketAddr,
    pub secure: bool,
}

/// A body that is written from where it lies.
pub trait Payload: Send + Sync {
    fn bytes(&self) -> &[u8];

    /// The same bytes, for HTTP/2 to queue.
    fn shared(&self) -> Bytes {
        Bytes::copy_from_slice(self.bytes())
    }

    /// A file that holds the same bytes and never changes, and where in it they start.
    fn file(&self) -> Option<(&File, usize)> {
        None
    }

    /// Whether its reader must be cut off. Asked only once that reader has been slow with it.
    fn must_be_released(&self) -> bool {
        false
    }
}

impl Payload for Bytes {
    fn bytes(&self) -> &[u8] {
        self
    }

    fn shared(&self) -> Bytes {
        self.clone()
    }
}

impl Payload for &[u8] {
    fn bytes(&self) -> &[u8] {
        self
    }
}

/// A whole answer, whose head is in the output buffer already.
pub struct Shortcut<P> {
    /// The length of the request's head.
    pub consumed: usize,
    pub body: P,
    pub keep_alive: bool,
}

/// A GET or HEAD with no body and nothing that belongs to its connection, where it was parsed.
pub struct Plain<'a, F> {
    pub is_head: bool,
    pub host: &'a [u8],
    pub target: &'a [u8],
    pub fields: F,
}

/// A whole answer to a [`Plain`] request, less its header lines.
pub struct Ready<P> {
    pub status: StatusCode,
    /// The one to declare.
    pub length: Option<u64>,
    pub body: P,
}

/// What a listener serves.
pub trait Handler: Send + Sync + 'static {
    type Body: Payload;

    fn limits(&self) -> ClientLimits;

    /// Answers the HTTP/1 request at the start of `input` at once, if that is possible.
    fn shortcut(
        &self,
        _input: &[u8],
        _ends: &Ends,
        _may_keep_alive: bool,
        _head: &mut Vec<u8>,
    ) -> Option<Shortcut<Self::Body>> {
        None
    }

    /// Answers a request at once, if that is possible. `start` is called with the status, and then
    /// the header lines are appended to `head`.
    fn answer_at_once(
        &self,
        _request: Plain<'_, impl Fields + Copy>,
        _ends: &Ends,
        _head: &mut Vec<u8>,
        _start: impl FnOnce(&mut Vec<u8>, StatusCode),
    ) -> Option<Ready<Self::Body>> {
        None
    }

    /// Answers any request. An error closes the connection, or in HTTP/2 resets the stream.
    fn answer(&self, exchange: &mut Exchange<'_>) -> impl Future<Output = io::Result<()>> + Send;

    /// Told of a request that was refused before [`Self::answer`].
    fn refused(&self, _status: StatusCode) {}
}
