//! The node at a glance: the answer to `GET /v1/status`, which the status page draws.

use std::collections::HashSet;
use std::sync::Arc;

use serde::Serialize;

use super::explain::{Explainer, Explanation};
use super::housekeeping::SAMPLE;
use super::shared::Shared;
use crate::clock::{self, Moment};
use crate::cluster::Cluster;
use crate::metrics::{Finding, Source};
use crate::semantics::cache_status::Outcome;
use crate::state::RouteState;
use crate::store::{Memory, Object};

const HOTTEST: usize = 10;

#[derive(Serialize)]
pub struct Status {
    version: &'static str,
    /// Differs after a restart, when the counts start again.
    process: String,
    /// On a clock that never goes back; only differences mean anything.
    seconds: f64,
    objects: u64,
    memory: u64,
    memory_limit: u64,
    /// What the operator should look into, in sentences.
    warnings: Vec<String>,
    routes: Vec<Counts>,
    hottest: Vec<HotObject>,
    cluster: Option<ClusterStatus>,
}

/// The parts of a route's ratios, since the process started.
#[derive(Serialize)]
struct Counts {
    name: String,
    cacheable: u64,
    hits: u64,
    old_hits: u64,
    audited_current: f64,
    audited_stale: f64,
    audited_unverifiable: f64,
    audit_weight_squares: f64,
    origin_fetches: u64,
}

#[derive(Serialize)]
struct HotObject {
    url: String,
    mode: String,
    reason: String,
    read_rate: f64,
    change_rate: f64,
}

#[derive(Serialize)]
struct ClusterStatus {
    node: String,
    /// Why it has no lease, if it has none.
    trouble: Option<String>,
    peers: Vec<PeerStatus>,
}

#[derive(Serialize)]
struct PeerStatus {
    name: String,
    zone: String,
    up: bool,
    /// In seconds, if it is up.
    round_trip: Option<f64>,
}

impl ClusterStatus {
    fn of(cluster: &Cluster) -> Self {
        let mut peers = cluster.peers();
        peers.sort_by(|left, right| left.name.cmp(&right.name));
        let peers = peers.iter().map(|peer| PeerStatus {
            name: peer.name.to_string(),
            zone: peer.zone.clone(),
            up: peer.is_up(),
            round_trip: peer.is_up().then(|| peer.round_trip().as_secs_f64()),
        });
        Self {
            node: cluster.settings.node.clone(),
            trouble: cluster.trouble(),
            peers: peers.collect(),
        }
    }
}

impl Counts {
    fn of(route: &Arc<RouteState>) -> Self {
        let (metrics, requests) = (&route.metrics, route.metrics.flush());
        let count = |outcome: Outcome| requests[outcome as usize];
        Self {
            name: route.config.name.clone(),
            cacheable: requests.iter().sum::<u64>() - count(Outcome::Pass),
            hits: count(Outcome::Hit) + count(Outcome::Stale),
            old_hits: count(Outcome::OldHit),
            audited_current: metrics.audited_hits(Finding::Current),
            audited_stale: metrics.audited_hits(Finding::Stale),
            audited_unverifiable: metrics.audited_hits(Finding::Unverifiable),
            audit_weight_squares: metrics.audit_weight_squares(),
            origin_fetches: metrics.fetches_from(Source::Origin),
        }
    }
}

/// `hot` is the scheduler's hot objects.
pub(super) fn status(explainer: &Explainer, hot: Vec<Arc<Object>>) -> Status {
    let Shared { node, store, .. } = explainer.shared;
    let (config, now) = (node.config.load_full(), clock::now());
    let Memory { copies, statistics, .. } = store.memory();
    Status {
        version: env!("CARGO_PKG_VERSION"),
        process: node.pseudonym.clone(),
        seconds: now.since(Moment::ZERO).as_secs_f64(),
        objects: store.object_count(),
        memory: copies + statistics,
        memory_limit: config.settings.memory,
        warnings: node
            .hosts
            .warnings()
            .into_iter()
            .chain(config.routes().filter_map(missed_target))
            .collect(),
        routes: config.routes().map(Counts::of).collect(),
        hottest: hottest(explainer, hot, now),
        cluster: node.cluster.as_deref().map(ClusterStatus::of),
    }
}

fn missed_target(route: &Arc<RouteState>) -> Option<String> {
    let target = route.config.tuning.stale_target?;
    let standing =
        Some(route.steering.standing(target)).filter(|standing| standing.is_out_of_reach)?;
    let advice = match standing.is_limited {
        true => "raise `background.max_per_second` or `max_concurrent`",
        false => "its pages change too often for checks to follow; purge them",
    };
    let (name, ratio, target) = (&route.config.name, 100.0 * standing.ratio, 100.0 * target);
    Some(format!(
        "The route {name} has about {ratio:.1}% stale hits, above its target of {target:.2}%; {advice}."
    ))
}

/// A large store is never walked: the candidates are the hot objects and a sample of the rest.
fn hottest(explainer: &Explainer, hot: Vec<Arc<Object>>, now: Moment) -> Vec<HotObject> {
    let candidates = hot.into_iter().chain(explainer.shared.store.objects().take(SAMPLE));
    let rated = |object: Arc<Object>| {
        let reads = object.state().activity.read_rate(now).per_second();
        (reads, object)
    };
    let mut ranked: Vec<_> = candidates.map(rated).collect();
    ranked.sort_unstable_by(|left, right| right.0.total_cmp(&left.0));
    let mut seen = HashSet::new();
    let distinct = ranked.iter().filter(|(_, object)| seen.insert(&object.key));
    let describe = |(read_rate, object): &(f64, Arc<Object>)| {
        let Explanation { url, mode, reason, change_rate, .. } = explainer.explain_object(object);
        HotObject { url, mode, reason, read_rate: *read_rate, change_rate }
    };
    distinct.take(HOTTEST).map(describe).collect()
}
