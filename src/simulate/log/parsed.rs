//! What the parsers of every format have in common.

use crate::clock::Moment;
use crate::simulate::replay::Entry;

/// The statuses that RFC 9110 §15.1 lets a cache store by default, and 304 for a stored 200.
pub fn is_cacheable(method: &str, status: u16) -> bool {
    matches!(method, "GET" | "HEAD")
        && matches!(status, 200 | 203 | 204 | 206 | 300 | 301 | 304 | 308 | 404 | 405 | 410 | 414)
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Time {
    pub at: Moment,
    /// The log gave no fraction of a second.
    pub is_coarse: bool,
}

impl Time {
    /// RFC 3339, with or without the offset's colon, or the
    /// common log format's `10/Oct/2025:13:55:36 -0700`.
    pub fn parse(text: &str) -> Result<Self, &'static str> {
        let time = chrono::DateTime::parse_from_rfc3339(text)
            .or_else(|_| chrono::DateTime::parse_from_str(text, "%d/%b/%Y:%H:%M:%S%.f %z"))
            .or_else(|_| chrono::DateTime::parse_from_str(text, "%Y-%m-%dT%H:%M:%S%.f%z"));
        let micros = time.ok().and_then(|time| u64::try_from(time.timestamp_micros()).ok());
        let micros = micros
            .ok_or("its time is not like `10/Oct/2025:13:55:36 -0700` or `2025-10-10T20:55:36Z`")?;
        let at = Moment::ZERO + std::time::Duration::from_micros(micros);
        Ok(Self { at, is_coarse: !text.contains('.') })
    }
}

/// What one line that can be read says.
#[derive(Debug, Default, PartialEq)]
pub struct Parsed {
    /// `None` for a request that no cache would answer.
    pub entry: Option<(Time, Entry)>,
    /// It is a change, and what it covers is not all in the line.
    pub is_incomplete: bool,
}
