//! Asking the origin whether a copy is still current, without letting any reader see the answer.
//! The rebound check, `watch`, the audit and `swap_within` are built on it.

use std::sync::Arc;
use std::time::Duration;

use super::Cache;
use super::fetcher::Probed;
use super::fetcher::context::FetchContext;
use crate::changes::{Cause, Change};
use crate::clock;
use crate::metrics::Purpose;
use crate::semantics::conditional::Trust;
use crate::semantics::date;
use crate::semantics::key::Url;
use crate::store::{Object, StoredCopy};

impl Cache {
    /// A poll or a rebound check. The same content renews the copy; other content is a change.
    pub(super) async fn check(
        self: &Arc<Self>,
        object: &Arc<Object>,
        copy: &Arc<StoredCopy>,
        purpose: Purpose,
    ) {
        // A purge has just hinted that the content changes, perhaps within its validators' second.
        let is_rebound = purpose == Purpose::Rebound;
        let (trust, cause) = if is_rebound {
            (Trust::Nothing, Cause::Rebound)
        } else {
            (Trust::EntityTagAndDate, Cause::Watch)
        };
        let context = FetchContext::for_copy(&self.shared, object, copy, purpose);
        match self.fetcher.probe(&context, trust).await {
            Probed::Copy(new)
                if new.has_same_bytes(copy) || (!is_rebound && new.is_same_version(copy)) =>
            {
                new.meta.succeed(&copy.meta);
                self.fetcher.commit(&context, &new);
            }
            Probed::Copy(new) => self.report_difference(context, Some(new), cause).await,
            Probed::Gone => self.report_difference(context, None, cause).await,
            Probed::Unknown => {}
        }
    }

    /// The origin no longer has `errand.old`. That is a change like any other, unless it is known.
    pub(super) async fn report_difference(
        self: &Arc<Self>,
        context: FetchContext,
        new: Option<Arc<StoredCopy>>,
        cause: Cause,
    ) {
        let is_stored = |old: &&Arc<StoredCopy>| {
            context.object.copies().iter().any(|copy| Arc::ptr_eq(copy, old))
        };
        let Some(old) = context.old.as_ref().filter(is_stored) else { return };
        if context.object.missed(&old, &self.shared.log, self.shared.log.head()).is_some() {
            return;
        }
        // It was current when last confirmed, and outdated by the end of the new one's second.
        let at_most = clock::now().since(old.meta.confirmed.get());
        let edited = new.as_ref().and_then(|new| edit_time(old, new));
        let at_least = edited.map_or(Duration::ZERO, |edited| {
            clock::wall().saturating_sub(edited + Duration::from_secs(1))
        });
        context.route.metrics.outdated(at_least.min(at_most), at_most);

        let change = Change { cause, ..Change::of_url(Url::from(&context.object.key)) };
        _ = self.commit(change, new.map(|new| (context, new)).into_iter().collect()).await;
    }
}

/// The new version's `Last-Modified`, if it moved.
fn edit_time(old: &StoredCopy, new: &StoredCopy) -> Option<Duration> {
    let [old, new] = [old, new].map(|copy| date::field(&copy.meta.head.fields(), "last-modified"));
    new.filter(|_| new > old).map(Duration::from_secs)
}
