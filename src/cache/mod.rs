//! The one path that looks up, fetches, fences and stores. Readers, pushes, polls and audits all
//! use it.
//!
//! A request's life runs through [`lookup`], then [`read`], then [`fetch`]; a change's through
//! [`announce`], then [`background`].

mod announce;
mod answer;
mod audit;
mod dispatch;
mod explain;
mod fetcher;
mod hit;
mod housekeeping;
mod inbox;
mod lookup;
mod policy;
mod probe;
mod read;
mod reload;
mod replica;
mod retire;
mod scheduler;
mod shared;
mod status;
mod visit;

use std::sync::Arc;

use crate::state::NodeState;
pub use crate::state::{ActiveConfig, RouteState};
pub use answer::{Answer, Body, Content, Passed};
pub use explain::Explanation;
pub use hit::Hit;
pub use lookup::Arrival;
pub use retire::HandedOn;
use shared::Shared;
pub use visit::Visit;

use crate::store::BodyFiles;

pub struct Cache {
    pub shared: Arc<Shared>,
    fetcher: Arc<fetcher::Fetcher>,
    retirement: retire::Retirement,
    inbox: Arc<inbox::Inbox>,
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
            fetcher: fetcher::Fetcher::new(shared.clone(), inbox.clone()),
            shared,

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
