//! The series on reloads and on the origins' health.

use prometheus::{Gauge, IntCounter, IntGauge, IntGaugeVec};

use super::definitions::Definitions;
use crate::clock;

pub struct ServingMetrics {
    good_reloads: IntCounter,
    failed_reloads: IntCounter,
    last_reload: Gauge,
    config_valid: IntGauge,
    pub origin_up: IntGaugeVec,
}

impl ServingMetrics {
    pub(super) fn new(define: &Definitions) -> prometheus::Result<Self> {
        let reloads = define.counters(
            "freshet_reloads_total",
            &["result"],
            "Reloads of the config file: ok, or failed and so changed nothing.",
        )?;
        let metrics = Self {
            good_reloads: reloads.with_label_values(&["ok"]),
            failed_reloads: reloads.with_label_values(&["failed"]),
            last_reload: define.add(Gauge::new(
                "freshet_last_reload_timestamp_seconds",
                "When the settings in force were loaded: at the start, or by the last good reload.",
            ))?,
            config_valid: define
                .add(IntGauge::new("freshet_config_valid", "1, or 0 if the last reload failed."))?,
            origin_up: define.gauges(
                "freshet_origin_up",
                &["route", "address"],
                "1 for each of a route's origin addresses that is up, and 0 for each that is down.",
            )?,
        };
        metrics.loaded();
        Ok(metrics)
    }

    fn loaded(&self) {
        self.last_reload.set(clock::wall().as_secs_f64());
        self.config_valid.set(1);
    }

    pub fn reloaded(&self) {
        self.loaded();
        self.good_reloads.inc();
    }

    pub fn reload_failed(&self) {
        self.config_valid.set(0);
        self.failed_reloads.inc();
    }
}
