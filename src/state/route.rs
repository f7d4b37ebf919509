//! A route at run time: its settings, its origin and its counts.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use crate::config::Route;
use crate::consistency::pace::AuditDraw;
use crate::consistency::target::Steering;
use crate::metrics::RouteMetrics;
use crate::origin::Origin;
use crate::store::ConfigGeneration;

pub struct RouteState {
    pub config: Route,
    pub origin: Arc<Origin>,
    pub metrics: Arc<RouteMetrics>,
    pub generation: ConfigGeneration,
    /// How many reloads came before it.
    pub reloads: u64,
    pub audit: AuditDraw,
    pub steering: Arc<Steering>,
    /// Microseconds; zero until the first fetch.
    pub(super) origin_cost: AtomicU64,
}

impl RouteState {
    /// What a fetch from the origin has taken lately. One that has not been measured counts as slow.
    pub fn origin_cost(&self) -> Duration {
        Some(self.origin_cost.load(Relaxed))
            .filter(|&cost| cost > 0)
            .map_or(Duration::from_secs(1), Duration::from_micros)
    }

    pub fn note_origin_cost(&self, took: Duration) {
        let (took, known) =
            (took.as_micros().clamp(1, u32::MAX.into()) as u64, self.origin_cost.load(Relaxed));
        self.origin_cost.store(if known == 0 { took } else { (known * 7 + took) / 8 }, Relaxed);
    }
}
