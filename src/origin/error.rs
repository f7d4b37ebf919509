//! The ways in which a fetch fails, and the status that each gives a visitor.

use std::sync::Arc;

use http::StatusCode;
use pingora_error::{BError, ErrorType};

use crate::config::OriginUrl;
use crate::metrics::RouteMetrics;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum FetchError {
    #[error("the origin cannot be reached: {0}")]
    Unreachable(Arc<str>),
    #[error("timed out idle for {0} from the origin")]
    Timeout(&'static str),
    #[error("the origin closed the connection before its response was complete")]
    Closed,
    #[error("the origin's response is not usable: {0}")]
    Invalid(&'static str),
}

impl FetchError {
    pub fn status(&self) -> StatusCode {
        if matches!(self, Self::Timeout(_)) {
            StatusCode::GATEWAY_TIMEOUT
        } else {
            StatusCode::BAD_GATEWAY
        }
    }

    pub fn label(&self) -> &'static str {
        match self {
            Self::Unreachable(_) => "unreachable",
            Self::Timeout(_) => "timeout",
            Self::Closed => "closed",
            Self::Invalid(_) => "invalid",
        }
    }

    /// The cause for a visitor, without the origin's address.
    pub fn public_text(&self) -> String {
        match self {
            Self::Unreachable(_) => "the origin cannot be reached".into(),
            other => other.to_string(),
        }
    }

    /// Counts and logs it.
    pub(super) fn report(self, origin: &OriginUrl, metrics: &RouteMetrics) -> Self {
        metrics.fetch_failed(self.label());
        tracing::warn!(%origin, "{self}");
        self
    }

    /// Whether the origin gave no answer at all, which is what `stale_if_down` is for.
    pub fn is_outage(&self) -> bool {
        !matches!(self, Self::Invalid(_))
    }
}

/// pingora's own text can hold a response's cookies, so it is left out.
impl From<BError> for FetchError {
    fn from(error: BError) -> Self {
        match error.etype() {
            ErrorType::ConnectionClosed | ErrorType::ReadError | ErrorType::WriteError => {
                Self::Closed
            }
            _ => Self::Invalid("it is not valid HTTP/1.1"),
        }
    }
}

/// An I/O error while connecting.
impl From<std::io::Error> for FetchError {
    fn from(error: std::io::Error) -> Self {
        Self::Unreachable(error.to_string().into())
    }
}

/// Why a pool or a client cannot be made.
#[derive(Debug, thiserror::Error)]
pub enum SetupError {
    #[error("cannot load the system's CA certificates for {origin}: {cause}")]
    SystemRoots { origin: OriginUrl, cause: BError },
    #[error(transparent)]
    Tls(#[from] rustls::Error),
    #[error(transparent)]
    Metrics(#[from] prometheus::Error),
}

/// For callers whose own errors are still text.
impl From<SetupError> for String {
    fn from(error: SetupError) -> Self {
        error.to_string()
    }
}
