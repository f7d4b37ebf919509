//! Freshet's own access log.

use std::time::Duration;

use super::parsed::{Parsed, Time, is_cacheable};
use crate::changes::{Cause, Change};
use crate::clock::seconds;
use crate::metrics::access_log::{ChangeLine, Line, RequestLine};
use crate::semantics::cache_status::Outcome;
use crate::semantics::key::{Url, canonical_host, split_key};
use crate::simulate::replay::{Entry, Visit};

pub fn parse(line: &str) -> Result<Parsed, &'static str> {
    let line: Line = serde_json::from_str(line).map_err(|error| match error.is_data() {
        true => "a member of it has the wrong type",
        false => "it is not valid JSON",
    })?;
    match (line.request, line.change) {
        (_, Some(change)) => Ok(of_change(Time::parse(&line.time)?, change)),
        (Some(request), None) => Ok(of_request(Time::parse(&line.time)?, request)),
        (None, None) => Err("a member that Freshet's log has is missing, or has the wrong type"),
    }
}

/// A request's duration in seconds, unless no request could have taken that long.
pub fn plausible(took: f64) -> Option<Duration> {
    const LONGEST: f64 = 3600.0;
    (0.0..=LONGEST).contains(&took).then(|| seconds(took))
}

fn url(host: &[u8], target: &[u8]) -> Url {
    Url { host: canonical_host(host).map(|host| host.to_vec()), target: target.into() }
}

fn of_request(ended: Time, request: RequestLine) -> Parsed {
    let is = |outcome: Outcome| request.result == outcome.label();
    // The proxy knows what it stored, whatever the status.
    let is_read = match &*request.result {
        "" => is_cacheable(&request.method, request.status),
        _ => {
            matches!(&*request.method, "GET" | "HEAD") && !is(Outcome::Pass) && request.status < 500
        }
    };
    if !is_read {
        return Parsed::default();
    }
    let took = plausible(request.seconds).unwrap_or_default();
    let was_fetched = is(Outcome::Miss) || is(Outcome::OldHit) || is(Outcome::Expired);
    let visit = Visit {
        url: url(request.host.as_bytes(), request.target.as_bytes()),
        render: Some(took).filter(|took| was_fetched && !took.is_zero()),
        lifetime: request.lifetime.map(seconds),
        tags: request.tags.map(|tags| tags.into_iter().map(Into::into).collect()),
    };
    // A line is written when its request is answered, and the read came before that.
    let arrived = if ended.is_coarse { ended } else { Time { at: ended.at - took, ..ended } };
    Parsed { entry: Some((arrived, Entry::Read(visit))), is_incomplete: false }
}

fn of_change(time: Time, line: ChangeLine) -> Parsed {
    let urls = |texts: &[String]| {
        let parts = texts.iter().map(|text| split_key(text.as_bytes()));
        parts.map(|(host, target)| url(host, target)).collect()
    };
    let change = Change {
        urls: urls(&line.urls),
        prefixes: urls(&line.prefixes),
        tags: line.tags.into_iter().map(String::into_bytes).collect(),
        all: line.all,
        soft: line.soft,
        cause: Cause::ALL.into_iter().find(|cause| cause.label() == line.cause).unwrap_or_default(),
        ..Change::default()
    };
    Parsed { entry: Some((time, Entry::Change(change.into()))), is_incomplete: line.patterns > 0 }
}
