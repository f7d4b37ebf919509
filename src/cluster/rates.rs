//! Fei's rate reports (fei-hybrid, §3.3). They are summed on their way up the tree, and the totals
//! come back down. Each node leaves out the objects that are too cold there to matter.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use arc_swap::ArcSwap;
use parking_lot::Mutex;

use super::Cluster;
use super::message::{RateReport, Request, Response};
use crate::clock::{self, Moment};
use crate::consistency::Rate;

const PERIOD: Duration = Duration::from_secs(1);
/// A child that has not reported for this long no longer counts.
const REPORT_LIFETIME: Duration = Duration::from_millis(2500);
/// A report has the hottest this many.
const MAX_OBJECTS: usize = 8192;
/// Reports take the tree of this object.
const REPORTS_ROUTE: u64 = 0;

#[derive(Default)]
pub struct Totals {
    pub reads: Rate,
    /// This node's share of the time that clients stay connected.
    pub residence: f64,
    connections: f32,
    objects: HashMap<u64, f32, ahash::RandomState>,
}

#[derive(Default)]
pub(super) struct Rates {
    children: Mutex<HashMap<u64, (Moment, u8, RateReport)>>,
    totals: ArcSwap<Totals>,
}

/// A peer may send NaN, or a negative or huge number, which would spoil every sum.
fn sanitized(rate: f32) -> f32 {
    if rate.is_finite() { rate.clamp(0.0, 1e9) } else { 0.0 }
}

fn sum<'a>(reports: impl Iterator<Item = &'a RateReport>) -> RateReport {
    let (mut total, mut objects) = (RateReport::default(), HashMap::<u64, f32>::new());
    for report in reports {
        total.reads += sanitized(report.reads);
        total.connections += sanitized(report.connections);
        report
            .objects
            .iter()
            .for_each(|&(object, rate)| *objects.entry(object).or_default() += sanitized(rate));
    }
    total.objects = objects.into_iter().collect();
    total.objects.sort_unstable_by(|left, right| right.1.total_cmp(&left.1));
    total.objects.truncate(MAX_OBJECTS);
    total
}

impl Cluster {
    pub fn totals(&self) -> arc_swap::Guard<Arc<Totals>> {
        self.rates.totals.load()
    }

    /// Takes a child's report, and returns the totals for the objects in it.
    pub(super) fn take_report(&self, child: u64, rank: u8, mut report: RateReport) -> RateReport {
        report.objects.truncate(MAX_OBJECTS);
        let totals = self.totals();
        let objects = report
            .objects
            .iter()
            .filter_map(|(object, _)| Some((*object, *totals.objects.get(object)?)))
            .collect();
        if self.view.load().peers().any(|peer| peer.id == child) {
            self.rates.children.lock().insert(child, (clock::now(), rank, report));
        }
        RateReport {
            reads: totals.reads.per_second() as f32,
            connections: totals.connections,
            objects,
        }
    }

    pub(super) async fn report_rates(self: Arc<Self>) {
        let (mut own, mut connections) = (HashMap::new(), 0.0);
        loop {
            tokio::time::sleep(PERIOD).await;
            let Some(replica) = self.replica() else { return };
            let (reads, open) = replica.load();
            connections += (open as f32 - connections) / 4.0;
            let (totals, reported) = (self.rates.totals.load_full(), std::mem::take(&mut own));
            replica.exchange_rates(&mut |object, here| {
                own.insert(object, here.per_second() as f32);
                Rate::new(
                    (totals.objects.get(&object).unwrap_or(&0.0)
                        - reported.get(&object).unwrap_or(&0.0))
                    .into(),
                )
            });
            let report = RateReport {
                reads: reads.per_second() as f32,
                connections,
                objects: own.iter().map(|(&object, &rate)| (object, rate)).collect(),
            };
            let total = self.pass_up(report).await;
            let residence =
                if total.connections > connections { connections / total.connections } else { 1.0 };
            let (reads, objects) =
                (Rate::new(total.reads.into()), total.objects.into_iter().collect());
            self.rates.totals.store(Arc::new(Totals {
                reads,
                residence: residence.into(),
                connections: total.connections,
                objects,
            }));
            self.warm_if_empty();
        }
    }

    /// Adds the children's reports, and returns the totals from above.
    async fn pass_up(&self, own: RateReport) -> RateReport {
        let view = self.view.load_full();
        let (upstream, now) = (view.upstream(REPORTS_ROUTE), clock::now());
        let own_rank = upstream.map_or(0, |(_, rank)| rank);
        let rates = {
            let mut children = self.rates.children.lock();
            // While views differ, the rank keeps a report from going round in a circle.
            children
                .retain(|_, (at, rank, _)| now.since(*at) < REPORT_LIFETIME && *rank > own_rank);
            sum(children.values().map(|(.., report)| report).chain([&own]))
        };
        let Some((parent, rank)) = upstream else { return rates };
        match self
            .call(parent, &Request::Rates { from: view.own_id, rank, rates: rates.clone() }, 0)
            .await
        {
            Some((Response::Totals(totals), ..)) => sum([totals].iter()),
            _ => rates,
        }
    }

    /// A node that has just joined, or has dropped everything, starts with its nearest peer's hot objects.
    fn warm_if_empty(self: &Arc<Self>) {
        let nearest = self
            .peers()
            .into_iter()
            .filter(|peer| peer.is_up())
            .min_by_key(|peer| peer.round_trip());
        let Some((peer, replica)) = nearest.zip(self.replica()).filter(|_| self.mark().is_some())
        else {
            return;
        };
        if self.is_empty.swap(false, Relaxed) {
            let cluster = self.clone();
            tokio::spawn(async move {
                if let Some((Response::Hot(variants), ..)) =
                    cluster.call(&peer, &Request::Hot, 0).await
                {
                    replica.warm_from(peer, variants).await;
                }
            });
        }
    }
}
