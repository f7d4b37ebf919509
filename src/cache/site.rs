//! The settings in force, with what each route needs at run time.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use super::edition::Editions;
use crate::config::{Route, Settings};
use crate::consistency::pace::AuditDraw;
use crate::metrics::{Metrics, RouteMetrics};
use crate::origin::{Origin, Pool};
use crate::semantics::forwarding::Sender;
use crate::semantics::key::{Key, KeyBuf, Url, canonical_host, resolved_path};
use crate::store::Edition;

/// A route at run time.
pub struct Lane {
    pub route: Route,
    pub origin: Arc<Origin>,
    pub metrics: Arc<RouteMetrics>,
    pub(super) edition: Edition,
    /// How many came before it.
    pub(super) reloads: u64,
    pub(super) audit: AuditDraw,
    /// Microseconds; zero until the first fetch.
    origin_cost: AtomicU64,
}

impl Lane {
    /// What a fetch from the origin has taken lately. One that has not been measured counts as slow.
    pub(super) fn origin_cost(&self) -> Duration {
        Some(self.origin_cost.load(Relaxed))
            .filter(|&cost| cost > 0)
            .map_or(Duration::from_secs(1), Duration::from_micros)
    }

    pub(super) fn note_origin_cost(&self, took: Duration) {
        let (took, known) =
            (took.as_micros().clamp(1, u32::MAX.into()) as u64, self.origin_cost.load(Relaxed));
        self.origin_cost.store(if known == 0 { took } else { (known * 7 + took) / 8 }, Relaxed);
    }
}

pub struct Site {
    pub settings: Settings,
    routed: Vec<Arc<Lane>>,
    default: Arc<Lane>,
    pub(super) editions: Editions,
}

impl Site {
    /// Takes over from `before` what is unchanged: connections, health, counts and editions.
    pub(super) fn new(
        settings: Settings,
        metrics: &Metrics,
        before: Option<&Self>,
    ) -> Result<Self, String> {
        let routes = || settings.routes.iter().chain([&settings.default_route]);
        let earlier = || before.into_iter().flat_map(Self::lanes);
        let (editions, of_routes) =
            before.map_or(&Editions::default(), |site| &site.editions).next(routes());
        let mut lanes: Vec<Arc<Lane>> = Vec::new();
        for (route, edition) in routes().zip(of_routes) {
            let pool_of = |lane: &Arc<Lane>| {
                (lane.route.origin == route.origin).then(|| lane.origin.pool.clone())
            };
            let pool = match lanes.iter().find_map(pool_of).or_else(|| earlier().find_map(pool_of))
            {
                Some(pool) => pool,
                None => Pool::start(route.origin.clone())?,
            };
            let metrics = match earlier().find(|lane| lane.route.name == route.name) {
                Some(lane) => lane.metrics.clone(),
                None => Arc::new(RouteMetrics::new(metrics, &route.name)),
            };
            let origin =
                Arc::new(Origin { pool, settings: route.origin.clone(), metrics: metrics.clone() });
            let before_reload = earlier().find(|lane| {
                Arc::ptr_eq(&lane.metrics, &origin.metrics) && lane.edition == edition
            });
            let origin_cost = before_reload.map(|lane| lane.origin_cost.load(Relaxed));
            lanes.push(Arc::new(Lane {
                route: route.clone(),
                origin,
                metrics,
                edition,
                reloads: before.map_or(0, |site| site.default.reloads + 1),
                audit: AuditDraw::default(),
                origin_cost: AtomicU64::new(origin_cost.unwrap_or(0)),
            }));
        }
        let default = lanes.pop().ok_or("there is no route")?;
        Ok(Self { settings, routed: lanes, default, editions })
    }

    pub(super) fn largest_copy(&self) -> u64 {
        self.lanes().map(|lane| lane.route.cache.max_object).max().unwrap_or_default()
    }

    /// `host` is canonical.
    pub fn lane(&self, host: &[u8], target: &[u8]) -> &Arc<Lane> {
        if self.routed.is_empty() {
            return &self.default;
        }
        let path = resolved_path(target);
        self.routed.iter().find(|lane| lane.route.scope.takes(host, &path)).unwrap_or(&self.default)
    }

    pub fn lane_of(&self, key: &Key) -> &Arc<Lane> {
        self.lane(key.host(), key.target())
    }

    pub fn lanes(&self) -> impl Iterator<Item = &Arc<Lane>> {
        self.routed.iter().chain([&self.default])
    }

    pub fn sender(&self, address: std::net::IpAddr, secure: bool) -> Sender {
        Sender {
            address: Some(address),
            secure,
            trusted: self.settings.trusted_proxies.contains(address),
        }
    }

    /// An application that is sent `origin_host` knows its pages by no other host, so that one
    /// stands for any.
    pub fn visitors_host(&self, url: &Url) -> Option<Vec<u8>> {
        let mut aliases = self
            .lanes()
            .filter_map(|lane| canonical_host(lane.route.origin.host.as_ref()?.as_bytes()));
        url.host.clone().filter(|host| aliases.all(|alias| *alias != **host))
    }

    /// A URL as the keys spell it, under the query rules of each route that could take it.
    pub fn spellings(&self, url: &Url) -> Vec<Url> {
        let host = self.visitors_host(url);
        let path = resolved_path(&url.target);
        let lanes: Vec<_> = match &host {
            Some(host) => vec![self.lane(host, &url.target)],
            None => self.lanes().filter(|lane| lane.route.scope.takes_path(&path)).collect(),
        };
        let mut spellings = Vec::new();
        for lane in lanes {
            let mut target = KeyBuf::new();
            lane.route.cache.query.write_target(&url.target, &mut target);
            let spelling = Url { host: host.clone(), target: target.into_vec() };
            if !spellings.contains(&spelling) {
                spellings.push(spelling);
            }
        }
        spellings
    }
}
