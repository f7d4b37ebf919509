//! Measuring staleness: for a sample of hits, ask the origin whether the version served was current.

use std::sync::Arc;

use super::errand::Errand;
use super::probe::Probed;
use super::{Cache, Lane};
use crate::changes::Cause;
use crate::clock::Moment;
use crate::metrics::{Finding, Purpose};
use crate::semantics::conditional::Trust;
use crate::store::{Object, StoredCopy};

impl Cache {
    pub(super) fn maybe_audit(
        self: &Arc<Self>,
        lane: &Lane,
        object: &Arc<Object>,
        copy: &Arc<StoredCopy>,
        now: Moment,
    ) {
        let Some(weight) = lane.audit.draw(lane.route.audit, fastrand::f64(), now) else { return };
        if !copy.impersonal {
            return lane.metrics.audit(Finding::Unverifiable, weight);
        }
        // At once and past every queue: a change that came while it waited would count as stale.
        let (cache, object, copy) = (self.clone(), object.clone(), copy.clone());
        tokio::spawn(async move {
            cache
                .audit(cache.background_errand(&object, &copy, Purpose::Audit), &copy, weight)
                .await
        });
    }

    async fn audit(self: &Arc<Self>, errand: Errand, served: &StoredCopy, weight: f64) {
        let first = self.probe(&errand, Trust::EntityTag).await;
        // A difference that another audit found is no reason to discard this one: that would
        // leave out stale hits only.
        let missed = served.missed(&errand.object, &self.log, self.log.head());
        if missed.is_some_and(|missed| missed.announced) {
            return errand.lane.metrics.discarded_audits.inc();
        }
        let (finding, new) = match first {
            Probed::Copy(current) if current.is_same_version(served) => {
                served.confirmed.set(current.confirmed.get());
                (Finding::Current, None)
            }
            // A page with a nonce or a timestamp differs every time, without having changed.
            Probed::Copy(other) => match self.probe(&errand, Trust::EntityTag).await {
                Probed::Copy(again) if again.is_same_version(&other) => {
                    (Finding::Stale, Some(again))
                }
                Probed::Copy(_) | Probed::Gone | Probed::Unknown => (Finding::Unverifiable, None),
            },
            Probed::Gone => (Finding::Stale, None),
            Probed::Unknown => (Finding::Unverifiable, None),
        };
        errand.lane.metrics.audit(finding, weight);
        if finding == Finding::Stale {
            self.report_difference(errand, new, Cause::Audit).await;
        }
    }
}
