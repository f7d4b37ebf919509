//! Putting new settings in force.

use std::sync::Arc;

use super::context::FetchContext;
use super::{ActiveConfig, Cache};
use crate::config::Settings;

impl Cache {
    /// An error changes nothing. This blocks, and only one call may run at a time.
    pub fn reload(&self, settings: Settings) -> Result<(), String> {
        let config =
            Arc::new(ActiveConfig::new(settings, &self.metrics, Some(&self.config.load_full()))?);
        self.access_log.switch_to(config.settings.access_log.as_deref())?;
        self.store.transit.allow(config.settings.memory, config.largest_copy());
        let before = self.config.swap(config.clone());
        self.coalescer
            .close(|key| before.route_of(key).generation != config.route_of(key).generation);
        // No reader can get these any more, but they hold memory, and the background would push them.
        for object in self.store.objects() {
            let generation = config.route_of(&object.key).generation;
            if object.copies().iter().any(|copy| copy.meta.generation != generation) {
                self.store.discard(&object, |copy| copy.meta.generation != generation);
            }
        }
        Ok(())
    }

    /// Whether reloads have left a fetch's answer fit to be stored. After two, its URL may have
    /// gone to a route that spells purges otherwise, and come back.
    pub(super) fn is_still_wanted(&self, context: &FetchContext) -> bool {
        let config = self.config.load();
        let route = config.route_of(&context.object.key);
        route.generation == context.route.generation && route.reloads <= context.route.reloads + 1
    }

    pub(super) fn measure_origins(&self, config: &ActiveConfig) {
        let gauges = &self.metrics.serving.origin_up;
        gauges.reset();
        for route in config.routes() {
            for (url, is_up) in route.origin.pool.health() {
                gauges.with_label_values(&[&route.config.name, &url.to_string()]).set(is_up.into());
            }
        }
    }
}
