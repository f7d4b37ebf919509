//! Asking the origin whether a copy is still current: the audit, `watch` and the rebound check. A
//! difference that one of them finds is a change like any other.

use std::sync::Arc;
use std::time::Duration;

use super::fetcher::context::FetchContext;
use super::fetcher::{Fetcher, Probed};
use super::invalidator::{Invalidator, Replacement};
use super::shared::Shared;
use crate::changes::{Cause, Change};
use crate::clock;
use crate::metrics::{Finding, Purpose};
use crate::semantics::conditional::Trust;
use crate::semantics::date;
use crate::semantics::fields::Fields;
use crate::semantics::key::Url;
use crate::store::StoredCopy;

pub struct Checker {
    pub(super) shared: Arc<Shared>,
    pub(super) fetcher: Arc<Fetcher>,
    pub(super) invalidator: Arc<Invalidator>,
}

impl Checker {
    /// Measures staleness: was the version that a hit was served current? `weight` is the number of
    /// hits that this one stands for.
    pub async fn audit(self: Arc<Self>, context: FetchContext, weight: f64) {
        let (Some(served), log) = (&context.old, &self.shared.log) else { return };
        let first = self.fetcher.probe(&context, Trust::EntityTag).await;
        // A difference that another audit found is no reason to discard this one: that would
        // leave out stale hits only.
        if context.object.missed(served, log, log.head()).is_some_and(|missed| missed.announced) {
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

    /// A poll or a rebound check. The same content renews the copy; other content is a change.
    pub async fn check(&self, context: FetchContext) {
        let Some(old) = &context.old else { return };
        // A purge has just hinted that the content changes, perhaps within its validators' second.
        let is_rebound = context.purpose == Purpose::Rebound;
        let (trust, cause) = if is_rebound {
            (Trust::Nothing, Cause::Rebound)
        } else {
            (Trust::EntityTagAndDate, Cause::Watch)
        };
        match self.fetcher.probe(&context, trust).await {
            Probed::Copy(new)
                if new.has_same_bytes(old) || (!is_rebound && new.is_same_version(old)) =>
            {
                new.meta.succeed(&old.meta);
                self.fetcher.commit(&context, &new);
            }
            Probed::Copy(new) => self.report_difference(context, Some(new), cause).await,
            Probed::Gone => self.report_difference(context, None, cause).await,
            Probed::Unknown => {}
        }
    }

    /// The origin no longer has `context.old`. That is logged as a change, unless it is known.
    async fn report_difference(
        &self,
        context: FetchContext,
        new: Option<Arc<StoredCopy>>,
        cause: Cause,
    ) {
        let (Some(old), object) = (&context.old, &context.object) else { return };
        let is_stored = object.copies().iter().any(|copy| Arc::ptr_eq(copy, old));
        if !is_stored || object.is_outdated(old, &self.shared.log) {
            return;
        }
        // It was current when last confirmed, and outdated by the end of the new one's second.
        let at_most = clock::now().since(old.meta.confirmed.get());
        let edited = new.as_ref().and_then(|new| edit_time(old, new));
        let at_least = edited.map_or(Duration::ZERO, |edited| {
            clock::wall().saturating_sub(edited + Duration::from_secs(1))
        });
        context.route.metrics.outdated(at_least.min(at_most), at_most);

        let change = Change { cause, ..Change::of_url(Url::from(&object.key)) };
        let replacement = new.map(|copy| Replacement { context, copy });
        _ = self.invalidator.log_everywhere(change, Vec::from_iter(replacement)).await;
    }
}

/// The new version's `Last-Modified`, if it moved.
fn edit_time(old: &StoredCopy, new: &StoredCopy) -> Option<Duration> {
    let [old, new] = [old, new].map(|copy| date::field(&copy.meta.head.fields(), "last-modified"));
    new.filter(|_| new > old).map(Duration::from_secs)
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
