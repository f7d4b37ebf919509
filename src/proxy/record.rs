//! Counting a request, and its line in the logs.

use std::net::IpAddr;

use http::{Method, StatusCode};

use crate::cache::UsedCopy;
use crate::clock::{self, Moment};
use crate::metrics::access_log::{Line, MAX_URL, RequestLine};
use crate::semantics::cache_status::CacheStatus;
use crate::semantics::tags::tags;
use crate::state::{NodeState, RouteState};

pub struct Served<'a> {
    pub method: &'a Method,
    pub host: &'a [u8],
    pub target: &'a [u8],
    pub client: IpAddr,
    pub arrived: Moment,
}

pub fn record(
    node: &NodeState,
    route: &RouteState,
    served: &Served,
    code: StatusCode,
    status: &CacheStatus,
    used: Option<&UsedCopy>,
) {
    let (outcome, took) = (status.outcome(), clock::now().since(served.arrived));
    route.metrics.request(outcome, took);
    tracing::debug!(
        method = served.method.as_str(),
        host = %served.host.escape_ascii(),
        path = %crate::semantics::key::split_target(served.target).0.escape_ascii(),
        status = code.as_u16(),
        detail = status.detail(),
        "{}",
        outcome.label()
    );
    let Some(log) = node.access_log.if_on() else { return };
    let fields = used.filter(|used| used.is_first_use).map(|used| used.copy.meta.head.fields());
    let request = RequestLine {
        method: served.method.as_str().into(),
        host: String::from_utf8_lossy(served.host),
        target: String::from_utf8_lossy(&served.target[..served.target.len().min(MAX_URL)]),
        status: code.as_u16(),
        client: served.client.to_string().into(),
        route: route.config.name.as_str().into(),
        result: outcome.label().into(),
        detail: status.detail().map(Into::into),
        seconds: took.as_secs_f64(),
        lifetime: used.map(|used| used.copy.meta.lifetime.fresh.as_secs_f64()),
        tags: fields.as_ref().map(|fields| tags(fields).map(String::from_utf8_lossy).collect()),
    };
    log.write(Line { request: Some(request), ..Line::default() });
}
