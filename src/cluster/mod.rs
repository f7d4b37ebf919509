//! Several nodes as one cache. etcd holds the ordered change log and the membership; bodies and
//! statistics go between the nodes themselves.
//!
//! A node serves from its cache only under a lease: it writes a record, and on seeing that in its
//! own watch knows that it has every earlier change. A change is acknowledged when every process
//! that could hold a lease has reported it applied, or that lease has run out.

mod acks;
mod etcd;
mod follower;
mod holdings;
mod link;
mod message;
mod outbox;
mod peer;
mod rates;
mod record;
mod server;
mod sources;
mod tls;
mod view;

use std::collections::VecDeque;
use std::net::TcpListener;
use std::sync::atomic::{AtomicBool, AtomicU8, Ordering};
use std::sync::{Arc, OnceLock, Weak};
use std::time::Duration;

use arc_swap::ArcSwap;
use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use tokio::sync::{Notify, Semaphore, watch};

pub use message::{Ask, HotVariant, Offer, OfferHead};
pub use peer::Peer;
pub use sources::{Candidate, Role, Wanted};

use crate::changes::{Change, Position};
use crate::clock::{self, Moment, SharedMoment};
use crate::config::ClusterSettings;
use crate::consistency::Rate;
use crate::metrics::ClusterMetrics;
use crate::semantics::key::Key;

/// What the cluster needs of the cache above it.
pub trait Replica: Send + Sync {
    /// Puts a change into this node's log.
    fn apply(&self, change: Change) -> Position;

    /// A copy for a peer, or the reason why there is none.
    fn offer(self: Arc<Self>, ask: Ask) -> BoxFuture<'static, Result<Offer, String>>;

    /// This node's reads of all objects, and its open connections.
    fn load(&self) -> (Rate, usize);

    /// Tells each warm object its reads on other nodes, which `exchange` gives for its reads here.
    fn exchange_rates(&self, exchange: &mut dyn FnMut(u64, Rate) -> Rate);

    /// What a new node should start with.
    fn hot_variants(&self) -> Vec<HotVariant>;

    /// Fetches what a new node should start with.
    fn warm_from(
        self: Arc<Self>,
        peer: Arc<Peer>,
        variants: Vec<HotVariant>,
    ) -> BoxFuture<'static, ()>;
}

/// A place in the cluster's log. A restored etcd rewinds its revisions, and gets a new epoch.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct Mark {
    pub epoch: u64,
    pub revision: i64,
}

/// How many revisions' local positions are remembered.
const REMEMBERED_REVISIONS: usize = 4096;

pub struct Cluster {
    pub settings: ClusterSettings,
    pub metrics: ClusterMetrics,
    /// Random, so that two processes with one name are told apart.
    process: u64,
    /// Where peers reach this node.
    address: String,
    replica: OnceLock<Weak<dyn Replica>>,
    lease_until: SharedMoment,
    /// Every change up to here is in this node's log.
    applied: watch::Sender<Mark>,
    /// The revisions that held changes, each with the local position that it ended at.
    positions: Mutex<VecDeque<(i64, Position)>>,
    outbox: Mutex<outbox::Outbox>,
    outbox_filled: Notify,
    /// What is wrong with etcd, if anything.
    trouble: Mutex<Option<String>>,
    /// It has taken over in an upgrade, so its name is in use by right.
    pub is_successor: AtomicBool,
    leaving: AtomicBool,
    /// Set when the node has left, with the reason if it was refused.
    ended: watch::Sender<Option<Result<(), String>>>,
    view: ArcSwap<view::View>,
    holdings: Mutex<holdings::Holdings>,
    rates: rates::Rates,
    /// For peers' fetches.
    sessions: Semaphore,
    /// On the tree's coarse scale.
    to_origin: AtomicU8,
    /// It has dropped every copy, and has not been warmed since.
    is_empty: AtomicBool,
    transport: link::PeerTransport,
    /// The log has a thread to itself, so that no other work can cost the node its lease.
    log_thread: pingora_runtime::Runtime,
}

/// A change that this node has applied, but cannot acknowledge.
#[derive(Debug, thiserror::Error)]
pub enum Unlogged {
    #[error(
        "etcd cannot take the change ({0}); this node has applied it, and will pass it on when it can"
    )]
    Etcd(String),
    #[error("a new process has taken over from this one, and does not answer; try again")]
    Replaced,
    /// Never for a purge. The change has not been applied either.
    #[error("visitors' changes have used up their share of etcd")]
    NoRoom,
}

impl Unlogged {
    pub fn stopping() -> Self {
        Self::Etcd("this node is stopping".into())
    }
}

/// The name of an object among peers.
pub fn object_id(key: &Key) -> u64 {
    xxhash_rust::xxh3::xxh3_64(key.as_bytes())
}

impl Cluster {
    /// `port` is the one that the peer listener really has.
    pub fn new(
        settings: ClusterSettings,
        metrics: ClusterMetrics,
        port: u16,
    ) -> Result<Arc<Self>, String> {
        Ok(Arc::new(Self {
            process: fastrand::u64(1..),
            address: settings.advertise.clone().unwrap_or_else(|| {
                std::net::SocketAddr::new(settings.listen.ip(), port).to_string()
            }),
            transport: link::PeerTransport::new(&settings)?,
            sessions: Semaphore::new(settings.sessions),
            settings,
            metrics,
            log_thread: pingora_runtime::Runtime::new_no_steal(1, "cluster"),
            replica: OnceLock::new(),
            lease_until: SharedMoment::default(),
            applied: watch::Sender::default(),
            positions: Mutex::default(),
            outbox: Mutex::default(),
            outbox_filled: Notify::new(),
            trouble: Mutex::default(),
            is_successor: AtomicBool::default(),
            leaving: AtomicBool::new(false),
            ended: watch::Sender::default(),
            view: ArcSwap::default(),
            holdings: Mutex::default(),
            rates: rates::Rates::default(),
            to_origin: AtomicU8::default(),
            is_empty: AtomicBool::default(),
        }))
    }

    /// Joins in the background. Peers are served on `workers`.
    pub fn start(
        self: &Arc<Self>,
        replica: Weak<dyn Replica>,
        peers: TcpListener,
        origin: String,
        workers: &tokio::runtime::Handle,
    ) {
        self.replica.get_or_init(|| replica);
        workers.spawn(self.clone().serve_peers(peers));
        self.log_thread.get_handle().spawn(self.clone().follow());
        tokio::spawn(self.clone().report_rates());
        tokio::spawn(self.clone().measure_origin(origin));
    }

    fn replica(&self) -> Option<Arc<dyn Replica>> {
        self.replica.get()?.upgrade()
    }

    /// Read this before the log's head: a lease covers only what was applied before it began.
    pub fn lease_until(&self) -> Moment {
        let until = self.lease_until.get();
        std::sync::atomic::fence(Ordering::Acquire);
        until
    }

    fn set_lease(&self, until: Moment) {
        std::sync::atomic::fence(Ordering::Release);
        self.lease_until.set(until);
    }

    pub fn has_lease(&self) -> bool {
        clock::now() < self.lease_until()
    }

    /// Why this node has no lease, if it has none.
    pub fn trouble(&self) -> Option<String> {
        (!self.has_lease())
            .then(|| self.trouble.lock().clone().unwrap_or_else(|| "waiting for etcd".into()))
    }

    /// Whether it has had neither a lease nor any trouble yet.
    pub fn is_joining(&self) -> bool {
        self.lease_until() == Moment::ZERO && self.trouble.lock().is_none()
    }

    /// A mark that is no earlier than any change in this node's log; `None` while that log has
    /// changes that the peers have not heard of.
    pub fn mark(&self) -> Option<Mark> {
        // The follower holds this lock from applying a revision until it has noted that.
        let _settled = self.positions.lock();
        (self.has_lease() && !self.outbox.lock().has_backlog()).then(|| *self.applied.borrow())
    }

    /// A local position that covers no change after `revision`.
    fn position_at(&self, revision: i64) -> Position {
        let positions = self.positions.lock();
        let after = positions.partition_point(|&(known, _)| known <= revision);
        after
            .checked_sub(1)
            .and_then(|last| positions.get(last))
            .map(|&(_, position)| position)
            .unwrap_or_default()
    }

    /// Runs `apply`, which logs the changes of `mark`'s revision and returns the last position.
    fn advance(&self, mark: Mark, apply: impl FnOnce() -> Option<Position>) {
        let mut positions = self.positions.lock();
        if positions.back().is_some_and(|&(last, _)| last > mark.revision) {
            positions.clear();
        }
        if positions.len() == REMEMBERED_REVISIONS {
            positions.pop_front();
        }
        positions.extend(apply().map(|position| (mark.revision, position)));
        self.applied.send_replace(mark);
    }

    /// Ends when this node is refused, with the reason.
    pub async fn refused(&self) -> String {
        let mut ended = self.ended.subscribe();
        let refusal = ended
            .wait_for(|ended| matches!(ended, Some(Err(_))))
            .await
            .ok()
            .and_then(|ended| ended.clone()?.err());
        refusal.unwrap_or_default()
    }

    /// Logs what is still queued, gives up the lease and tells the others, so that no purge waits
    /// for this node.
    pub async fn leave(&self) {
        const LEAVE_TIMEOUT: Duration = Duration::from_secs(2);
        self.leaving.store(true, Ordering::SeqCst);
        self.outbox_filled.notify_one();
        if tokio::time::timeout(LEAVE_TIMEOUT, self.ended.subscribe().wait_for(Option::is_some))
            .await
            .is_err()
        {
            tracing::warn!(
                "left without telling etcd; {} changes were not passed on",
                self.outbox.lock().len()
            );
        }
    }

    /// Brings the gauges up to date.
    pub fn update_gauges(&self) {
        let view = self.view.load();
        self.metrics.lease_held.set(self.has_lease().into());
        self.metrics.nodes.set(view.nodes().into());
        self.metrics.peers_up.set(view.peers().filter(|peer| peer.is_up()).count() as i64);
        self.metrics.unlogged.set(self.outbox.lock().len() as i64);
    }
}
