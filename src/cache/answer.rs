//! What the cache gives the proxy to send.

use std::sync::Arc;

use bytes::Bytes;
use http::StatusCode;

use super::Hit;
use super::fetcher::fill::FillReader;
use crate::origin::{Call, FetchError, ResponseHead};
use crate::semantics::cache_status::CacheStatus;
use crate::semantics::fields::Lines;
use crate::store::StoredCopy;

pub struct Answer {
    pub status: CacheStatus,
    pub content: Content,
}

pub enum Content {
    Copy {
        copy: Arc<StoredCopy>,
        /// Where its body comes from, if that is still arriving.
        fill: Option<FillReader>,
        doubted_until: u64,
        first_use: bool,
        /// Fields for this reader alone.
        own_fields: Lines,
    },
    Passed(Passed),
    Failed(StatusCode, String),
}

impl From<Hit> for Answer {
    fn from(Hit { copy, status, doubted_until, first_use }: Hit) -> Self {
        let copy = Arc::clone(&copy);
        Self {
            status,
            content: Content::Copy {
                copy,
                fill: None,
                doubted_until,
                first_use,
                own_fields: Lines::default(),
            },
        }
    }
}

/// A response that is not stored, and so goes to one reader.
pub struct Passed {
    pub head: ResponseHead,
    pub body: Body,
    /// The origin saw the reader's own conditions and range.
    pub as_asked: bool,
}

pub enum Body {
    Whole(Bytes),
    Origin(Call),
    Fill(FillReader),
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
