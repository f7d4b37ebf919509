//! A change's way into the log, and to its acknowledgement.

use std::net::IpAddr;
use std::sync::Arc;

use futures_util::FutureExt;
use futures_util::future::join_all;
use http::StatusCode;
use tokio::time::timeout;

use super::Cache;
use super::fetcher::Probed;
use super::fetcher::context::FetchContext;
use crate::changes::{Cause, Change, Position};
use crate::clock;
use crate::cluster::Unlogged;
use crate::metrics::Purpose;
use crate::metrics::access_log::{ChangeLine, Line};
use crate::semantics::conditional::Trust;
use crate::semantics::key::Url;
use crate::store::StoredCopy;

/// A copy that was fetched for a change, and is stored as that change takes force.
type Prepared = (FetchContext, Arc<StoredCopy>);

impl Cache {
    /// When this returns, no request that arrives gets a version older than the change.
    pub async fn announce(self: &Arc<Self>, mut change: Change) -> Result<Position, Unlogged> {
        let (started, config) = (clock::now(), self.shared.node.config.load_full());
        change.urls = change.urls.iter().flat_map(|url| config.spellings(url)).collect();
        change.prefixes.iter_mut().for_each(|prefix| prefix.host = config.visitors_host(prefix));
        let is_purge = change.cause == Cause::Purge;
        let swaps =
            is_purge && config.routes().any(|route| !route.config.tuning.swap_within.is_zero());
        let cache = self.clone();
        let acknowledge = async move {
            let prepared = if swaps { cache.prepare(&change).await } else { Vec::new() };
            let committed = cache.commit(change, prepared).await;
            let position =
                if cache.hand_on().await { committed? } else { return Err(Unlogged::Replaced) };
            if is_purge {
                cache
                    .shared
                    .node
                    .metrics
                    .acknowledgement_seconds
                    .observe(clock::now().since(started).as_secs_f64());
            }
            Ok(position)
        };
        // If it has to wait, then in a task of its own, so that it goes through even if its caller
        // hangs up.
        let mut acknowledge = Box::pin(acknowledge);
        match acknowledge.as_mut().now_or_never() {
            Some(acknowledged) => acknowledged,
            None => tokio::spawn(acknowledge).await.unwrap_or_else(|_| Err(Unlogged::stopping())),
        }
    }

    /// Counts and logs a purge that was not acknowledged. Most callers never look at the answer.
    pub fn refuse_purge(&self, status: StatusCode, sender: IpAddr, cause: &str) {
        let reason = match status {
            StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN => "forbidden",
            StatusCode::SERVICE_UNAVAILABLE => "unavailable",
            _ => "malformed",
        };
        self.shared.node.metrics.refused_purges.with_label_values(&[reason]).inc();
        tracing::warn!(%sender, "refused a purge: {}", cause.escape_debug());
    }

    /// `swap_within`: fetches the new versions of the hot pages that `change` covers.
    async fn prepare(self: &Arc<Self>, change: &Change) -> Vec<Prepared> {
        let swaps = self.inbox.scheduler().swaps(change, &self.shared.policies(), clock::now());
        let fetches = swaps.into_iter().map(|super::scheduler::Job { object, copy, .. }| {
            let context = FetchContext::for_copy(&self.shared, &object, &copy, Purpose::Swap);
            timeout(context.route.config.tuning.swap_within, async move {
                let mut new = self.fetch_for_swap(&context).await?;
                // Another purge of the page went through meanwhile. One more try is all it gets.
                if context.object.missed(&new, &self.shared.log, self.shared.log.head()).is_some() {
                    new = self.fetch_for_swap(&context).await?;
                }
                Some((context, new))
            })
        });
        join_all(fetches).await.into_iter().flatten().flatten().collect()
    }

    async fn fetch_for_swap(&self, context: &FetchContext) -> Option<Arc<StoredCopy>> {
        let _permit = self.inbox.swap_permit().await;
        let Probed::Copy(new) = self.fetcher.probe(context, Trust::Nothing).await else {
            return None;
        };
        Some(new)
    }

    /// Logs a change on every node.
    pub(super) async fn commit(
        self: &Arc<Self>,
        change: Change,
        prepared: Vec<Prepared>,
    ) -> Result<Position, Unlogged> {
        self.shared.node.metrics.changes.with_label_values(&[change.cause.label()]).inc();
        let Some(cluster) = &self.shared.node.cluster else {
            return Ok(self.put_in_force(&change, prepared));
        };
        let (cache, own, swapped) = (self.clone(), change.clone(), !prepared.is_empty());
        let apply = Box::new(move || cache.put_in_force(&own, prepared));
        match cluster.submit(&change, swapped, apply).await {
            Err(Unlogged::NoRoom) => Ok(self.put_in_force(&change, Vec::new())),
            logged => logged,
        }
    }

    /// Logs a change on this node. Each prepared copy is exempt from this change, and from no other.
    pub(super) fn put_in_force(&self, change: &Change, mut prepared: Vec<Prepared>) -> Position {
        let now = clock::now();
        let position = self.shared.log.append(change, now, |position| {
            prepared.retain(|(context, copy)| {
                context.object.exempt(copy, position, &self.shared.log, now)
            });
            prepared.iter().for_each(|(context, copy)| self.fetcher.commit(context, copy));
        });
        self.inbox.on_change(change);
        if let Some(log) = self.shared.node.access_log.if_on() {
            log.write(Line { change: Some(logged(change)), ..Line::default() });
        }
        position
    }
}

fn logged(change: &Change) -> ChangeLine {
    let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
    let url = |url: &Url| text(url.host.as_deref().unwrap_or_default()) + &text(&url.target);
    ChangeLine {
        cause: change.cause.label().into(),
        urls: change.urls.iter().map(url).collect(),
        tags: change
            .tags
            .iter()
            .map(|tag| text(tag))
            .chain(change.groups.iter().map(|(_, name)| name.clone()))
            .collect(),
        prefixes: change.prefixes.iter().map(url).collect(),
        patterns: change.patterns.len(),
        all: change.all,
        soft: change.soft,
    }
}
