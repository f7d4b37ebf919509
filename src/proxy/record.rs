//! Counting a request, and its line in the logs.

use std::net::IpAddr;

use http::StatusCode;

use super::Proxy;
use crate::clock::{self, Moment};
use crate::metrics::access_log::{Line, MAX_URL, RequestLine};
use crate::semantics::cache_status::CacheStatus;
use crate::semantics::tags::tags;
use crate::state::RouteState;
use crate::store::StoredCopy;

pub struct Served<'a> {
    pub method: &'a str,
    pub host: &'a [u8],
    pub target: &'a [u8],
    pub client: IpAddr,
    pub arrived: Moment,
}

impl Proxy {
    /// `copy` comes with whether this is its first use.
    pub(super) fn record(
        &self,
        route: &RouteState,
        served: &Served,
        code: StatusCode,
        status: &CacheStatus,
        copy: Option<(&StoredCopy, bool)>,
    ) {
        let (outcome, took) = (status.outcome(), clock::now().since(served.arrived));
        route.metrics.request(outcome, took);
        tracing::debug!(
            method = served.method,
            host = %served.host.escape_ascii(),
            path = %crate::semantics::key::split_target(served.target).0.escape_ascii(),
            status = code.as_u16(),
            detail = status.detail(),
            "{}",
            outcome.label()
        );
        let Some(log) = self.node.access_log.if_on() else { return };
        let fields =
            copy.filter(|(_, first_use)| *first_use).map(|(copy, _)| copy.meta.head.fields());
        let request = RequestLine {
            method: served.method.into(),
            host: String::from_utf8_lossy(served.host),
            target: String::from_utf8_lossy(&served.target[..served.target.len().min(MAX_URL)]),
            status: code.as_u16(),
            client: served.client.to_string().into(),
            route: route.config.name.as_str().into(),
            result: outcome.label().into(),
            detail: status.detail().map(Into::into),
            seconds: took.as_secs_f64(),
            lifetime: copy.map(|(copy, _)| copy.meta.lifetime.fresh.as_secs_f64()),
            tags: fields.as_ref().map(|fields| tags(fields).map(String::from_utf8_lossy).collect()),
        };
        log.write(Line { request: Some(request), ..Line::default() });
    }
}
