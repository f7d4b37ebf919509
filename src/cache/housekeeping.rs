//! Work on a timer: measuring the node's traffic, sweeping the change log, and the gauges.

use std::sync::Arc;
use std::time::Duration;

use super::Cache;
use crate::changes::Position;
use crate::clock::{self, Moment};
use crate::consistency::rules::Surroundings;
use crate::consistency::tuning::Mode;
use crate::semantics::cache_status::Outcome;
use crate::store::Memory;

const TICK: Duration = Duration::from_millis(100);
/// With more objects than this, `freshet_objects` comes from a sample of this size.
pub(super) const SAMPLE: usize = 2000;

impl Cache {
    pub(super) async fn run_housekeeping(self: Arc<Self>) {
        let (mut counted, mut meter) = (0, super::policy::ReadMeter::default());
        let (mut sweep, mut swept) = (None::<tokio::task::JoinHandle<()>>, Position::default());
        loop {
            tokio::time::sleep(TICK).await;
            let (total, now) = (self.count_reads(), clock::now());
            let reads =
                meter.add(total.saturating_sub(std::mem::replace(&mut counted, total)), now);
            let mut around = Surroundings::alone(reads);
            if let Some(cluster) =
                self.shared.node.cluster.as_ref().filter(|cluster| cluster.nodes() > 1)
            {
                let totals = cluster.totals();
                (around.nodes, around.cluster_reads) = (cluster.nodes(), totals.reads);
                around.residence = totals.residence;
            }
            self.shared.traffic.set(around);
            self.shared.store.settle(now);
            if let Some(through) = self
                .sweep_due(swept)
                .filter(|_| sweep.as_ref().is_none_or(|sweep| sweep.is_finished()))
            {
                let cache = self.clone();
                (sweep, swept) =
                    (Some(tokio::task::spawn_blocking(move || cache.sweep(through, now))), through);
            }
        }
    }

    /// How far the log should now be forgotten. A fill from before that point is fetched again, so
    /// the sweep waits for those in flight for as long as the log has room.
    fn sweep_due(&self, swept: Position) -> Option<Position> {
        let head = self.shared.log.wants_sweep().then(|| self.shared.log.head())?;
        let spared = self.fetcher.coalescer.oldest().filter(|_| !self.shared.log.is_nearly_full());
        Some(spared.unwrap_or(head).min(head)).filter(|&through| through > swept)
    }

    fn count_reads(&self) -> u64 {
        let of_route = |counts: [u64; Outcome::ALL.len()]| {
            counts.iter().sum::<u64>() - counts[Outcome::Pass as usize]
        };
        self.shared.node.config.load().routes().map(|route| of_route(route.metrics.flush())).sum()
    }

    /// Checks every copy against the log, which can then forget what they have all been checked for.
    fn sweep(&self, through: Position, now: Moment) {
        let head = self.shared.log.head();
        let config = self.shared.node.config.load_full();
        for object in self.shared.store.objects() {
            let is_hot = object.caught_up(&self.shared.log).applies_at == u32::MAX;
            let route = config.route_of(&object.key);
            let is_dead = |missed| {
                super::lookup::stale_allowance(
                    self.shared.policy(route),
                    &object,
                    &missed,
                    true,
                    now,
                )
                .is_none()
            };
            let copies = object.copies();
            let dead: Vec<_> = copies
                .iter()
                .filter(|copy| object.missed(&copy, &self.shared.log, head).is_some_and(is_dead))
                .collect();
            // A hot object's old copy tells its push which variant to fetch.
            if !dead.is_empty() && !is_hot {
                self.shared
                    .store
                    .discard(&object, |copy| dead.iter().any(|dead| std::ptr::eq(copy, &***dead)));
            }
        }
        self.shared.log.forget(through, clock::now());
    }

    /// Brings the gauges and the threads' counts up to date, and returns the Prometheus text.
    pub fn render_metrics(&self) -> String {
        let (config, metrics, now) =
            (self.shared.node.config.load_full(), &self.shared.node.metrics, clock::now());
        self.count_reads();
        self.shared.store.settle(now);

        let (mut modes, mut sampled) = ([0_u64; Mode::ALL.len()], 0);
        for object in self.shared.store.objects().take(SAMPLE) {
            let mode = self.shared.policy(config.route_of(&object.key)).consider(
                &object.caught_up(&self.shared.log),
                now,
                |object| object.decide().mode,
            );
            modes[mode as usize] += u64::from(!object.copies().is_empty());
            sampled += 1;
        }
        for mode in Mode::ALL {
            let estimate = modes[mode as usize] * self.shared.store.object_count().max(sampled)
                / sampled.max(1);
            metrics.objects.with_label_values(&[mode.label()]).set(estimate as i64);
        }
        let Memory { copies, statistics, yielded } = self.shared.store.memory();
        metrics.memory_yielded_bytes.set(yielded as i64);
        for (kind, bytes) in [
            ("copies", copies),
            ("statistics", statistics),
            ("transit", self.shared.store.transit.used() as u64),
        ] {
            metrics.memory_bytes.with_label_values(&[kind]).set(bytes as i64);
        }
        self.shared.node.update_gauges();
        metrics.memory_limit_bytes.set(config.settings.memory as i64);
        metrics.background_queue.set(self.inbox.scheduler().queued() as i64);
        let (stamped, broad) = self.shared.log.size();
        metrics.change_log_entries.set((stamped + broad) as i64);
        metrics.render()
    }
}
