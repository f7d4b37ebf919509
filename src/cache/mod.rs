//! The one path that looks up, fetches, fences and stores. Readers, pushes, polls and audits all
//! use it.
//!
//! A request's life runs through [`lookup`], then [`read`], then [`fetch`]; a change's through
//! [`announce`], then [`background`].

mod active;
mod announce;
mod answer;
mod audit;
mod background;
mod coalesce;
mod context;
mod explain;
mod fetch;
mod fill;
mod from_peer;
mod generation;
mod housekeeping;
mod lookup;
mod probe;
mod read;
mod reload;
mod replica;
mod response;
mod retire;
mod status;

use std::sync::Arc;

use arc_swap::ArcSwap;
use tokio::sync::Semaphore;

pub use active::{ActiveConfig, RouteState};
pub use answer::{Answer, Body, Content, Passed};
pub use explain::Explanation;
pub use lookup::{Arrival, Hit};
pub use read::Visit;
pub use retire::HandedOn;

use crate::changes::{Cause, ChangeLog};
use crate::clock::Moment;
use crate::cluster::Cluster;
use crate::config::{ClusterSettings, Settings};
use crate::consistency::mode::Situation;
use crate::consistency::rules::Surroundings;
use crate::metrics::access_log::AccessLog;
use crate::metrics::{ClusterMetrics, Metrics};
use crate::store::{BodyFiles, State, Store};
use crate::wire::ConnectionTracker;

const MAX_FETCHES_WITHOUT_LEASE: usize = 128;

pub struct Cache {
    pub config: ArcSwap<ActiveConfig>,
    pub metrics: Metrics,
    pub access_log: AccessLog,
    /// This process's name in `Via`. It is random, so that only a true loop meets it again.
    pub pseudonym: String,
    pub cluster: Option<Arc<Cluster>>,
    /// The public listeners' connections.
    pub visitors: Arc<ConnectionTracker>,
    log: ChangeLog,
    pub store: Store,
    coalescer: coalesce::Coalescer,
    retirement: retire::Retirement,
    background: background::Background,
    traffic: housekeeping::Traffic,
    /// Without a lease every reader needs a fetch, and these bound them.
    unleased_permits: Semaphore,
}

impl Cache {
    /// Also starts the background work, on the current runtime. In a cluster, `peer_port` is the
    /// one that the peer listener has.
    pub fn start(
        settings: Settings,
        peer_port: u16,
        files: BodyFiles,
    ) -> Result<Arc<Self>, String> {
        let metrics = Metrics::new().map_err(|error| error.to_string())?;
        // A series that appears at 1 shows no increase.
        Cause::ALL
            .iter()
            .for_each(|cause| drop(metrics.changes.with_label_values(&[cause.label()])));
        for reason in ["forbidden", "malformed"] {
            metrics.refused_purges.with_label_values(&[reason]);
        }
        metrics.refused_requests.with_label_values(&["400"]);
        let join = |settings: &ClusterSettings| {
            Cluster::new(
                settings.clone(),
                ClusterMetrics::new(&metrics).map_err(|error| error.to_string())?,
                peer_port,
            )
        };
        let cluster = settings.cluster.as_ref().map(join).transpose()?;
        let access_log = AccessLog::open(settings.access_log.as_deref())?;
        let config = ActiveConfig::new(settings, &metrics, None)?;
        let (background, notices) = background::Background::new();
        let cache = Arc::new(Self {
            store: Store::new(
                config.settings.memory,
                config.largest_copy(),
                files,
                metrics.evictions.clone(),
            ),
            config: ArcSwap::from_pointee(config),
            metrics,
            access_log,
            pseudonym: format!("freshet-{:08x}", fastrand::u32(..)),
            cluster,
            visitors: Arc::default(),
            unleased_permits: Semaphore::new(MAX_FETCHES_WITHOUT_LEASE),
            log: ChangeLog::default(),
            coalescer: coalesce::Coalescer::default(),
            retirement: retire::Retirement::default(),
            background,
            traffic: housekeeping::Traffic::default(),
        });
        tokio::spawn(cache.clone().run_scheduler(notices));
        tokio::spawn(cache.clone().dispatch());
        tokio::spawn(cache.clone().run_housekeeping());
        Ok(cache)
    }

    /// Puts a question about an object to `consistency/`.
    fn consider<T>(
        &self,
        route: &RouteState,
        state: &State,
        now: Moment,
        question: impl FnOnce(Situation) -> T,
    ) -> T {
        let mut around = Surroundings::alone(self.traffic.reads());
        if let Some(cluster) = self.cluster.as_ref().filter(|cluster| cluster.nodes() > 1) {
            let totals = cluster.totals();
            (around.nodes, around.reads_elsewhere) =
                (cluster.nodes(), state.extras().reads_elsewhere);
            (around.cluster_reads, around.residence) = (totals.reads, totals.residence);
        }
        question(Situation {
            tuning: &route.config.tuning,
            activity: &state.activity,
            lifetime: state.lifetime,
            around: &around,
            now,
        })
    }
}
