//! Measuring staleness: for a sample of hits, ask the origin whether the version served was current.

use std::sync::Arc;
use std::time::Duration;

use super::fetcher::Probed;
use super::fetcher::context::FetchContext;
use super::{Cache, RouteState};
use crate::changes::Cause;
use crate::clock::Moment;
use crate::metrics::{Finding, Purpose};
use crate::semantics::conditional::Trust;
use crate::semantics::date;
use crate::semantics::fields::Fields;
use crate::store::{Object, StoredCopy};

impl Cache {
    pub(super) fn maybe_audit(
        self: &Arc<Self>,
        route: &RouteState,
        object: &Arc<Object>,
        copy: &Arc<StoredCopy>,
        now: Moment,
    ) {
        let Some(weight) = route.audit.draw(route.config.audit, fastrand::f64(), now) else {
            return;
        };
        if !copy.meta.impersonal {
            return route.metrics.audit(Finding::Unverifiable, weight);
        }
        // At once and past every queue: a change that came while it waited would count as stale.
        let (cache, object, copy) = (self.clone(), object.clone(), copy.clone());
        tokio::spawn(async move {
            cache
                .audit(
                    FetchContext::for_copy(&cache.shared, &object, &copy, Purpose::Audit),
                    &copy,
                    weight,
                )
                .await
        });
    }

    async fn audit(self: &Arc<Self>, context: FetchContext, served: &StoredCopy, weight: f64) {
        let first = self.fetcher.probe(&context, Trust::EntityTag).await;
        // A difference that another audit found is no reason to discard this one: that would
        // leave out stale hits only.
        let missed = context.object.missed(&served, &self.shared.log, self.shared.log.head());
        if missed.is_some_and(|missed| missed.announced) {
            return context.route.metrics.discarded_audits.inc();
        }
        let (finding, new) = match first {
            Probed::Copy(current) if current.is_same_version(served) => {
                served.meta.confirmed.set(current.meta.confirmed.get());
                (Finding::Current, None)
            }
            Probed::Copy(other) => match self.confirm(&context, &other).await {
                Some(again) => (Finding::Stale, Some(again)),
                None => (Finding::Unverifiable, None),
            },
            Probed::Gone => (Finding::Stale, None),
            Probed::Unknown => (Finding::Unverifiable, None),
        };
        context.route.metrics.audit(finding, weight);
        if finding == Finding::Stale {
            self.report_difference(context, new, Cause::Audit).await;
        }
    }

    /// Fetches a page that differed once more. One with a nonce or a timestamp differs every time,
    /// without having changed.
    async fn confirm(&self, context: &FetchContext, other: &StoredCopy) -> Option<Arc<StoredCopy>> {
        // Only a clock is waited for: in a second a live page may well change again.
        if may_show_the_time(other) {
            tokio::time::sleep(Duration::from_millis(1050)).await;
        }
        let Probed::Copy(again) = self.fetcher.probe(context, Trust::EntityTag).await else {
            return None;
        };
        again.is_same_version(other).then_some(again)
    }
}

/// Whether a copy that has just come holds the present second, as Unix time or as `:MM:SS`, or is
/// compressed, so that it might.
fn may_show_the_time(copy: &StoredCopy) -> bool {
    let (fields, body) = (copy.meta.head.fields(), copy.body().map_or(&[][..], |body| body));
    let made = date::field(&fields, "date").unwrap_or_default();
    let spellings =
        |second: u64| [second.to_string(), format!(":{:02}:{:02}", second / 60 % 60, second % 60)];
    let mut times = (made.saturating_sub(2)..=made).flat_map(spellings);
    fields.has("content-encoding")
        || times.any(|time| memchr::memmem::find(body, time.as_bytes()).is_some())
}
