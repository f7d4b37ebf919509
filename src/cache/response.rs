//! The one response type. The hit path, the general path and a pass all give it to the proxy to send.

use std::time::Duration;

use bytes::Bytes;
use http::StatusCode;

use super::fetcher::fill::FillReader;
use crate::origin::{Call, FetchError, ResponseHead};
use crate::semantics::cache_status::CacheStatus;
use crate::semantics::conditional::Doubts;
use crate::semantics::fields::Lines;
use crate::store::CopyGuard;

pub struct Response {
    pub cache_status: CacheStatus,
    pub content: Content,
}

pub enum Content {
    /// With where its body comes from, if that is still arriving.
    Copy(UsedCopy, Option<Box<FillReader>>),
    Passed(Box<Passed>),
    Tunnel(Box<Tunnel>),
    /// Made up by Freshet: a status, header lines, and a line of text.
    Local(StatusCode, Lines, String),
}

/// A copy as one reader gets it.
pub struct UsedCopy {
    pub copy: CopyGuard,
    pub doubts: Doubts,
    pub is_first_use: bool,
    /// Fields for this reader alone.
    pub own_fields: Lines,
}

/// A response that is not stored, and so goes to one reader.
pub struct Passed {
    pub head: ResponseHead,
    pub body: Body,
    /// The origin saw the reader's own conditions and range.
    pub as_asked: bool,
}

/// A 101, after which bytes go both ways.
pub struct Tunnel {
    pub head: ResponseHead,
    pub call: Call,
    pub idle_timeout: Duration,
}

impl Response {
    /// An answer that involves neither a copy nor the origin. `detail` is for `Cache-Status`.
    pub fn local(status: StatusCode, detail: &'static str, text: impl Into<String>) -> Self {
        Self::failed(CacheStatus::default(), status, detail, text)
    }

    /// As [`Self::local`], for a request that got as far as `cache_status` says.
    pub fn failed(
        cache_status: CacheStatus,
        status: StatusCode,
        detail: &'static str,
        text: impl Into<String>,
    ) -> Self {
        Self {
            cache_status: CacheStatus { refusal: Some(detail), ..cache_status },
            content: Content::Local(status, Lines::default(), text.into()),
        }
    }
}

pub enum Body {
    Whole(Bytes),
    Origin(Call),
    Fill(Box<FillReader>),
}

impl Body {
    /// The next part, or `None` at the end. It may be cancelled only to drop the body.
    pub async fn next(&mut self) -> Result<Option<Bytes>, FetchError> {
        match self {
            Self::Whole(bytes) => Ok(Some(std::mem::take(bytes)).filter(|bytes| !bytes.is_empty())),
            Self::Origin(call) => call.next_part().await,
            Self::Fill(reader) => reader.next().await,
        }
    }
}
