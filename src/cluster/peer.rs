//! Another node: the links to it, and what they have been measured to cost.

use std::collections::VecDeque;
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, Weak};
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::{sleep, timeout};

use super::Cluster;
use super::link::{LinkError, PeerLink};
use super::message::{Ask, Offer, PeerStatus, Request, Response};
use crate::clock::{self, Moment, seconds};
use crate::consistency::source::PathCost;

/// With more peers than this, each is probed less often, so that a node's probes stay level.
const PEERS_AT_FULL_PACE: usize = 32;
const PROBE_INTERVAL: Duration = Duration::from_millis(500);
/// A new holding is announced with a probe at once, and further ones at most this often.
const MIN_PROBE_GAP: Duration = Duration::from_millis(10);
const MAX_UNSENT_HOLDINGS: usize = 2048;
const REMEMBERED_PROBES: usize = 16;
/// The round trip is the least of this many: a busy moment does not count, and a real change does.
const PROBES_PER_ESTIMATE: usize = 3;
/// A peer that is silent for this long, and four round trips, is passed over until a probe succeeds.
const BASE_TIMEOUT: Duration = Duration::from_millis(400);
const TIMEOUT_WHILE_DOWN: Duration = Duration::from_secs(2);
const MAX_IDLE_LINKS: usize = 32;
pub const IDLE_TIMEOUT: Duration = Duration::from_secs(30);
/// A smaller body's transfer says nothing of the bandwidth.
const LARGE_BODY: usize = 64 << 10;

pub struct Peer {
    pub(super) id: u64,
    pub name: Arc<str>,
    pub zone: String,
    address: String,
    idle: Mutex<Vec<(Moment, PeerLink)>>,
    health: Mutex<Health>,
    /// It is among the few that are told what this node holds.
    pub(super) is_neighbour: AtomicBool,
    unsent_holdings: Mutex<Vec<(u64, i64)>>,
    has_unsent_holdings: Notify,
}

#[derive(Default)]
struct Health {
    is_up: bool,
    last_error: Option<LinkError>,
    /// The latest first; `None` for one that failed.
    probes: VecDeque<Option<Duration>>,
    seconds_per_byte: f64,
    status: PeerStatus,
}

impl Health {
    fn round_trip(&self) -> Duration {
        self.probes.iter().flatten().take(PROBES_PER_ESTIMATE).min().copied().unwrap_or_default()
    }
}

impl Peer {
    pub(super) fn new(
        cluster: &Arc<Cluster>,
        id: u64,
        name: &str,
        zone: &str,
        address: &str,
    ) -> Arc<Self> {
        let peer = Arc::new(Self {
            id,
            name: name.into(),
            zone: zone.into(),
            address: address.into(),
            idle: Mutex::default(),
            health: Mutex::default(),
            is_neighbour: AtomicBool::new(true),
            unsent_holdings: Mutex::default(),
            has_unsent_holdings: Notify::new(),
        });
        tokio::spawn(cluster.clone().keep_probing(Arc::downgrade(&peer)));
        peer
    }

    pub fn is_up(&self) -> bool {
        self.health.lock().is_up
    }

    pub fn round_trip(&self) -> Duration {
        self.health.lock().round_trip()
    }

    pub(super) fn status(&self) -> PeerStatus {
        self.health.lock().status.clone()
    }

    /// What it costs to fetch a body of this size from it.
    pub(super) fn path_cost(&self, size: u64, good_probe: Duration) -> PathCost {
        let health = self.health.lock();
        let (round_trip, good) = (
            health.round_trip(),
            health.probes.iter().flatten().filter(|&&took| took < good_probe).count(),
        );
        PathCost {
            cost: round_trip.saturating_add(seconds(health.seconds_per_byte * size as f64)),
            round_trip,
            free: f64::from(health.status.free).clamp(0.0, 1.0),
            quality: good as f64 / health.probes.len().max(1) as f64,
        }
    }

    pub(super) fn announce_holding(&self, object: u64, revision: i64) {
        let mut unsent_holdings = self.unsent_holdings.lock();
        if unsent_holdings.len() < MAX_UNSENT_HOLDINGS {
            unsent_holdings.push((object, revision));
        }
        self.has_unsent_holdings.notify_one();
    }

    fn timeout(&self) -> Duration {
        let health = self.health.lock();
        if health.is_up { BASE_TIMEOUT + health.round_trip() * 4 } else { TIMEOUT_WHILE_DOWN }
    }
}

/// A response, its body, and how long it took after the last sign of life.
type Answer = (Response, Bytes, Duration);

impl Cluster {
    /// One request and its response. A failure marks the peer as down.
    pub(super) async fn call(
        &self,
        peer: &Peer,
        request: &Request,
        max_body: usize,
    ) -> Option<Answer> {
        let now = clock::now();
        let pooled = std::iter::from_fn(|| peer.idle.lock().pop())
            .find(|(since, _)| now.since(*since) < IDLE_TIMEOUT);
        let answered = match pooled {
            // It may have been closed while it was idle.
            Some((_, link)) => match exchange(peer, link, request, max_body).await {
                Err(LinkError::Broken(_)) => self.call_on_new_link(peer, request, max_body).await,
                answered => answered,
            },
            None => self.call_on_new_link(peer, request, max_body).await,
        };
        answered.map_err(|error| self.mark_down(peer, error)).ok()
    }

    async fn call_on_new_link(
        &self,
        peer: &Peer,
        request: &Request,
        max_body: usize,
    ) -> Result<Answer, LinkError> {
        exchange(peer, self.transport.dial(&peer.address, peer.timeout()).await?, request, max_body)
            .await
    }

    fn mark_down(&self, peer: &Peer, error: LinkError) {
        self.metrics.peer_errors.with_label_values(&[error.label()]).inc();
        peer.idle.lock().clear();
        let mut health = peer.health.lock();
        health.is_up = false;
        if health.last_error.replace(error.clone()).as_ref() != Some(&error) {
            tracing::warn!(peer = %peer.name.escape_debug(), address = %peer.address.escape_debug(), "passing over a peer: {error}");
        }
    }

    /// A copy from `peer`, if it has or gets one within `limit`.
    pub async fn fetch(&self, peer: &Peer, ask: Ask, limit: Duration) -> Option<Offer> {
        let (asked, max_body) = (ask.mark, usize::try_from(ask.max_body).unwrap_or(usize::MAX));
        let (response, body, took) =
            timeout(limit, self.call(peer, &Request::Fetch(ask), max_body)).await.ok()??;
        let head = match response {
            Response::Copy(head) => head,
            Response::Declined(reason) => {
                tracing::debug!(peer = %peer.name.escape_debug(), "a peer has no copy: {}", reason.escape_debug());
                return None;
            }
            _ => {
                self.mark_down(peer, LinkError::Malformed);
                return None;
            }
        };
        if body.len() >= LARGE_BODY {
            let mut health = peer.health.lock();
            let measured =
                took.saturating_sub(health.round_trip()).as_secs_f64() / body.len() as f64;
            health.seconds_per_byte += (measured - health.seconds_per_byte) / 4.0;
        }
        // The asker's fence: the copy must be current at every change that this node had applied.
        (head.mark.epoch == asked.epoch && head.mark.revision >= asked.revision)
            .then_some(Offer { head, body })
    }

    /// Runs until the peer has left every view.
    async fn keep_probing(self: Arc<Self>, peer: Weak<Peer>) {
        while let Some(peer) = peer.upgrade() {
            let (holds, epoch) =
                (std::mem::take(&mut *peer.unsent_holdings.lock()), self.applied.borrow().epoch);
            let answered = self
                .call(&peer, &Request::Probe { from: self.view.load().own_id, epoch, holds }, 0)
                .await;
            {
                let mut health = peer.health.lock();
                health.probes.truncate(REMEMBERED_PROBES - 1);
                health.probes.push_front(answered.as_ref().map(|(_, _, took)| *took));
                if let Some((Response::Probe(status), ..)) = answered {
                    (health.is_up, health.status) = (true, status);
                    if health.last_error.take().is_some() {
                        tracing::info!(peer = %peer.name.escape_debug(), "a peer is back");
                    }
                }
            }
            sleep(MIN_PROBE_GAP).await;
            let slowdown = self.view.load().nodes().div_ceil(PEERS_AT_FULL_PACE as u32);
            _ = timeout(PROBE_INTERVAL * slowdown, peer.has_unsent_holdings.notified()).await;
        }
    }
}

async fn exchange(
    peer: &Peer,
    mut link: PeerLink,
    request: &Request,
    max_body: usize,
) -> Result<Answer, LinkError> {
    let (timeout, mut since) = (peer.timeout(), clock::now());
    link.send(request, b"", timeout).await?;
    loop {
        let (response, body) = link.receive(max_body, timeout).await?;
        let now = clock::now();
        // Only a fetch may take a while, and its caller bounds the whole.
        if response != Response::Working || !matches!(request, Request::Fetch(_)) {
            let mut idle = peer.idle.lock();
            idle.truncate(MAX_IDLE_LINKS - 1);
            idle.push((now, link));
            return Ok((response, body, now.since(since)));
        }
        since = now;
    }
}
