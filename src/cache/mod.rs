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
mod hit;
mod housekeeping;
mod lookup;
mod policy;
mod probe;
mod read;
mod reload;
mod replica;
mod response;
mod retire;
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
    background: background::Background,
    /// Without a lease every reader needs a fetch, and these bound them.
    unleased_permits: Semaphore,
}

impl Cache {
    /// Also starts the background work, on the current runtime.
    pub fn start(node: Arc<NodeState>, files: BodyFiles) -> Arc<Self> {
        let (background, notices) = background::Background::new();
        let cache = Arc::new(Self {
            shared: Arc::new(Shared::new(node, files)),
            unleased_permits: Semaphore::new(MAX_FETCHES_WITHOUT_LEASE),
            coalescer: coalesce::Coalescer::default(),
            retirement: retire::Retirement::default(),
            background,
        });
        tokio::spawn(cache.clone().run_scheduler(notices));
        tokio::spawn(cache.clone().dispatch());
        tokio::spawn(cache.clone().run_housekeeping());
        cache
    }
}
