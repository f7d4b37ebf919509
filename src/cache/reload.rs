//! Putting new settings in force.

use std::sync::Arc;

use super::errand::Errand;
use super::{Cache, Site};
use crate::config::Settings;

impl Cache {
    /// An error changes nothing. This blocks, and only one call may run at a time.
    pub fn reload(&self, settings: Settings) -> Result<(), String> {
        let site = Arc::new(Site::new(settings, &self.metrics, Some(&self.site.load_full()))?);
        self.access_log.switch_to(site.settings.access_log.as_deref())?;
        self.store.transit.allow(site.settings.memory, site.largest_copy());
        let before = self.site.swap(site.clone());
        self.flights.close(|key| before.lane_of(key).edition != site.lane_of(key).edition);
        // No reader can get these any more, but they hold memory, and the background would push them.
        for object in self.store.objects() {
            let edition = site.lane_of(&object.key).edition;
            if object.copies().iter().any(|copy| copy.edition != edition) {
                self.store.discard(&object, |copy| copy.edition != edition);
            }
        }
        Ok(())
    }

    /// Whether reloads have left an errand's answer fit to be stored. After two, its URL may have
    /// gone to a route that spells purges otherwise, and come back.
    pub(super) fn is_still_wanted(&self, errand: &Errand) -> bool {
        let site = self.site.load();
        let lane = site.lane_of(&errand.object.key);
        lane.edition == errand.lane.edition && lane.reloads <= errand.lane.reloads + 1
    }

    pub(super) fn measure_origins(&self, site: &Site) {
        let gauges = &self.metrics.serving.origin_up;
        gauges.reset();
        for lane in site.lanes() {
            for (url, is_up) in lane.origin.pool.health() {
                gauges.with_label_values(&[&lane.route.name, &url.to_string()]).set(is_up.into());
            }
        }
    }
}
