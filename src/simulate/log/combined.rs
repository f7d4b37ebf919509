//! The common and combined log formats, as Apache, nginx and varnishncsa write them.

use std::time::Duration;

use super::parsed::{Parsed, Time, is_cacheable};
use crate::changes::Change;
use crate::semantics::key::{Url, canonical_host};
use crate::simulate::replay::{Entry, Visit};

const NOT_A_LOG_LINE: &str = "it has no `[time] \"request\" status`";
/// The names under which nginx formats usually add `$upstream_response_time`.
const RENDER_FIELDS: [&str; 2] = ["urt=", "upstream_response_time="];

pub fn parse(line: &str) -> Result<Parsed, &'static str> {
    let (head, rest) = line.split_once('"').ok_or(NOT_A_LOG_LINE)?;
    let (who, time) = head.rsplit_once('[').ok_or(NOT_A_LOG_LINE)?;
    let time = Time::parse(time.split_once(']').ok_or(NOT_A_LOG_LINE)?.0)?;
    let (request, rest) = split_at_closing_quote(rest).ok_or(NOT_A_LOG_LINE)?;
    let status = rest.split_whitespace().next().filter(|status| status.len() == 3);
    let status =
        status.and_then(|status| status.parse().ok()).ok_or("its status is not a number")?;

    let (method, target) = request.split_once(' ').unwrap_or_default();
    let target = target.rsplit_once(" HTTP/").map_or(target, |(target, _)| target);
    // nginx and Squid answer 404 or 412 to a purge of what they do not hold, yet the page changed.
    let is_purge =
        matches!(method, "PURGE" | "BAN" | "PURGEKEYS") && matches!(status, 200..=299 | 404 | 412);
    if !is_purge && !is_cacheable(method, status) {
        return Ok(Parsed::default());
    }
    // The servers' escapes for odd bytes become the URL's own.
    let target = target.replace("\\x", "%").replace("\\\"", "%22");
    let mut url = Url::parse(target.as_bytes()).map_err(|_| "its target is not a path or a URL")?;
    url.host = url.host.or_else(|| virtual_host(who));
    if !is_purge {
        let visit = Visit { render: render_time(rest), ..Visit::to(url) };
        return Ok(Parsed { entry: Some((time, Entry::Read(visit))), is_incomplete: false });
    }
    // A purge by tags goes to `/`, with the tags in a header that is not logged.
    let is_incomplete = method == "PURGEKEYS" || (method == "BAN" && url.target == b"/");
    let change = (method != "PURGEKEYS").then(|| Entry::Change(change(method, url).into()));
    Ok(Parsed { entry: change.map(|change| (time, change)), is_incomplete })
}

fn split_at_closing_quote(text: &str) -> Option<(&str, &str)> {
    let mut is_escaped = false;
    let end = text.bytes().position(|byte| {
        let closes = byte == b'"' && !is_escaped;
        is_escaped = byte == b'\\' && !is_escaped;
        closes
    })?;
    Some((&text[..end], &text[end + 1..]))
}

/// Apache's `vhost_combined` has the host ahead of the usual three fields, the first an address.
fn virtual_host(who: &str) -> Option<Vec<u8>> {
    let mut fields = who.split_whitespace();
    let (host, client) = (fields.next()?, fields.next()?);
    let is_host = client.parse::<std::net::IpAddr>().is_ok() && fields.count() == 2;
    canonical_host(host.as_bytes()).filter(|_| is_host).map(|host| host.to_vec())
}

fn render_time(rest: &str) -> Option<Duration> {
    let value = rest
        .rsplit(' ')
        .find_map(|field| RENDER_FIELDS.iter().find_map(|name| field.strip_prefix(name)))?;
    super::json::plausible(value.trim_matches(['"', ',']).parse().ok()?)
}

fn change(method: &str, url: Url) -> Change {
    let starred = url.target.strip_suffix(b".*").or(url.target.strip_suffix(b"*"));
    match starred.or((method == "BAN").then_some(&url.target)) {
        Some(b"/") => Change::of_all(),
        Some(prefix) => {
            let prefix = Url { target: prefix.to_vec(), host: url.host.clone() };
            Change { prefixes: vec![prefix], ..Change::default() }
        }
        None => Change::of_url(url),
    }
}
