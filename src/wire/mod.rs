//! The server side of HTTP, for the public listener, the admin API and the demo's site.
//!
//! pingora accepts connections, parses requests and decodes their bodies. Responses are written
//! here, because pingora's writer replaces `Date` (which RFC 9111 §4 needs kept) and cannot send a
//! head that was serialised when it was stored.

mod connection;
mod exchange;
mod listener;
mod parse;
mod response;
mod socket;

use std::io;
use std::net::SocketAddr;

use http::StatusCode;

pub use exchange::Exchange;
pub use listener::{Census, Listener, bind};
pub use parse::{Refusal, is_plain_target};
pub use response::{end_head, has_no_body, start_head};

use crate::config::ClientLimits;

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

    /// Whether a reader who is slow with it must be cut off.
    fn must_be_released(&self) -> bool {
        false
    }
}

impl Payload for bytes::Bytes {
    fn bytes(&self) -> &[u8] {
        self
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

    /// Answers any request. An error closes the connection.
    fn answer(&self, exchange: &mut Exchange<'_>) -> impl Future<Output = io::Result<()>> + Send;

    /// Told of a request that was refused before [`Self::answer`].
    fn refused(&self, _status: StatusCode) {}
}
