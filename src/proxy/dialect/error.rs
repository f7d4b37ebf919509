//! Why an application's purge is refused. The text goes into the 400 and the log.

use crate::changes::BadExpression;
use crate::config::values::shown;

/// `field` is a header's name.
#[derive(Debug, PartialEq, thiserror::Error)]
pub enum DialectError {
    #[error("{field} is not UTF-8")]
    NotText { field: String },
    #[error("{field} names no tag")]
    NoTag { field: String },
    #[error("{field} {} is not a regular expression that can be used: {cause}", shown(.text))]
    BadExpression { field: String, text: String, cause: BadExpression },
    #[error("{field} {} would match everything; send `.*` if that is meant", shown(.text))]
    MatchesEverything { field: String, text: String },
    #[error("{field} belongs to a {method}")]
    WrongMethod { field: &'static str, method: &'static str },
    #[error("{field} cannot be combined with X-Host, X-Url or X-Content-Type")]
    MixedDialects { field: String },
    #[error("X-Purge-Method is `tags`, but X-Cache-Tags-Pattern is missing")]
    NoTagPattern,
    #[error("X-Purge-Method {} is not `default`, `regex` or `tags`", shown(.0))]
    UnknownPurgeMethod(String),
    #[error("the target looks like a regular expression; send it in X-Url")]
    ExpressionInTarget,
    #[error("PURGEKEYS needs an xkey-purge or xkey-softpurge header")]
    NoKeys,
    #[error("the header {} may belong to a purge dialect that Freshet does not know", shown(.field))]
    UnknownField { field: String },
}
