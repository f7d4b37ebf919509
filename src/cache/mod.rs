//! The one path that looks up, fetches, fences and stores. Readers, pushes, polls and audits all
//! use it.
//!
//! A request's life runs through [`lookup`], then [`read`], then [`fetch`]; a change's through
//! [`announce`], then [`background`].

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

use tokio::sync::Semaphore;

use crate::state::NodeState;
pub use crate::state::{ActiveConfig, RouteState};
pub use answer::{Answer, Body, Content, Passed};
pub use explain::Explanation;
pub use lookup::{Arrival, Hit};
pub use read::Visit;
pub use retire::HandedOn;

use crate::changes::ChangeLog;
use crate::clock::Moment;
use crate::consistency::mode::Situation;
use crate::consistency::rules::Surroundings;
use crate::store::{BodyFiles, State, Store};

const MAX_FETCHES_WITHOUT_LEASE: usize = 128;

pub struct Cache {
    pub node: Arc<NodeState>,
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
    /// Also starts the background work, on the current runtime.
    pub fn start(node: Arc<NodeState>, files: BodyFiles) -> Arc<Self> {
        let config = node.config.load_full();
        let (background, notices) = background::Background::new();
        let cache = Arc::new(Self {
            store: Store::new(
                config.settings.memory,
                config.largest_copy(),
                files,
                node.metrics.evictions.clone(),
            ),
            node,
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
        cache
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
        if let Some(cluster) = self.node.cluster.as_ref().filter(|cluster| cluster.nodes() > 1) {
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
