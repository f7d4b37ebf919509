//! The one path that looks up, fetches, fences and stores. Readers, pushes, polls and audits all
//! use it.
//!
//! A request's life runs through [`lookup`], then [`read`], then [`fetch`]; a change's through
//! [`announce`], then [`background`].

mod announce;
mod answer;
mod audit;
mod coalesce;
mod context;
mod dispatch;
mod explain;
mod fetch;
mod fill;
mod from_peer;
mod hit;
mod housekeeping;
mod inbox;
mod lookup;
mod policy;
mod probe;
mod read;
mod reload;
mod replica;
mod response;
mod retire;
mod scheduler;
mod shared;
mod status;

use std::sync::Arc;

use tokio::sync::Semaphore;

use crate::state::NodeState;
pub use crate::state::{ActiveConfig, RouteState};
pub use answer::{Answer, Body, Content, Passed};
pub use explain::Explanation;
pub use hit::Hit;
pub use lookup::Arrival;
pub use read::Visit;
pub use retire::HandedOn;
use shared::Shared;

use crate::store::BodyFiles;

const MAX_FETCHES_WITHOUT_LEASE: usize = 128;

pub struct Cache {
    pub shared: Arc<Shared>,
    coalescer: coalesce::Coalescer,
    retirement: retire::Retirement,
    inbox: Arc<inbox::Inbox>,
    /// Without a lease every reader needs a fetch, and these bound them.
    unleased_permits: Semaphore,
}

impl Cache {
    fn hot_objects(&self) -> Vec<Arc<crate::store::Object>> {
        self.inbox.scheduler().hot_objects()
    }

    /// Also starts the background work, on the current runtime.
    pub fn start(node: Arc<NodeState>, files: BodyFiles) -> Arc<Self> {
        let shared = Arc::new(Shared::new(node, files));
        let (inbox, events) = inbox::Inbox::new(shared.clone());
        let cache = Arc::new(Self {
            shared,
            unleased_permits: Semaphore::new(MAX_FETCHES_WITHOUT_LEASE),
            coalescer: coalesce::Coalescer::default(),
            retirement: retire::Retirement::default(),
            inbox,
        });
        let runner = cache.clone();
        let start = move |job| drop(tokio::spawn(runner.clone().run_job(job)));
        tokio::spawn(cache.inbox.clone().run(events, start));
        tokio::spawn(cache.clone().run_housekeeping());
        cache
    }
}
