//! Running the queued jobs, within `background.max_concurrent` and `background.max_per_second`.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use super::super::Cache;
use super::super::coalesce::Coalesced;
use super::queue::Purposes;
use crate::clock;
use crate::metrics::Purpose;
use crate::store::{Object, StoredCopy};

/// One of the fetches that may run at once.
pub struct Slot(Arc<Cache>);

impl Drop for Slot {
    fn drop(&mut self) {
        self.0.background.running.fetch_sub(1, SeqCst);
        self.0.background.slot_freed.notify_waiters();
    }
}

impl Cache {
    pub(in super::super) async fn background_slot(self: &Arc<Self>) -> Slot {
        loop {
            let freed = self.background.slot_freed.notified();
            let limit = self.shared.node.config.load().settings.background.max_concurrent;
            if self
                .background
                .running
                .fetch_update(SeqCst, SeqCst, |running| (running < limit).then_some(running + 1))
                .is_ok()
            {
                return Slot(self.clone());
            }
            freed.await;
        }
    }

    /// Waits until the rate limit allows one more fetch.
    pub(in super::super) async fn pace(&self) {
        let limits = self.shared.node.config.load().settings.background;
        let wait = self.background.pace.lock().book(
            limits.max_per_second,
            limits.max_concurrent,
            clock::now(),
        );
        if !wait.is_zero() {
            tokio::time::sleep(wait).await;
        }
    }

    pub(in super::super) async fn dispatch(self: Arc<Self>) {
        let queue = &self.background.queue;
        loop {
            while !queue.lock().has_ready() {
                self.background.job_queued.notified().await;
            }
            let slot = self.background_slot().await;
            let Some((key, object, wanted)) = queue.lock().start() else { continue };
            // A reader has often fetched it in the meantime, and that must not use up the rate.
            if self.plan(&object, &key.1, wanted).is_none() {
                queue.lock().finish(key);
                continue;
            }
            self.pace().await;
            tokio::spawn(async move {
                let cache = &slot.0;
                if let Some((copy, purpose)) = cache.plan(&object, &key.1, wanted) {
                    cache.run_job(&object, &copy, purpose).await;
                }
                cache.background.queue.lock().finish(key);
                cache.background.job_queued.notify_one();
            });
        }
    }

    /// Which of the purposes that were asked for still applies to the variant's copy.
    fn plan(
        &self,
        object: &Object,
        variant: &[u8],
        wanted: Purposes,
    ) -> Option<(Arc<StoredCopy>, Purpose)> {
        let copy = object.copy_of(variant)?;
        let in_order: &[_] = match object.missed(&copy, &self.shared.log, self.shared.log.head()) {
            Some(_) => &[Purpose::Push, Purpose::Refresh],
            None if copy.meta.is_late(clock::now()) => {
                &[Purpose::Rebound, Purpose::Watch, Purpose::Refresh]
            }
            None => &[Purpose::Rebound, Purpose::Watch],
        };
        in_order.iter().find(|&&purpose| wanted.has(purpose)).map(|&purpose| (copy, purpose))
    }

    async fn run_job(
        self: &Arc<Self>,
        object: &Arc<Object>,
        copy: &Arc<StoredCopy>,
        purpose: Purpose,
    ) {
        if matches!(purpose, Purpose::Rebound | Purpose::Watch) {
            return self.check(object, copy, purpose).await;
        }
        let context = Arc::new(self.background_context(object, copy, purpose));
        // If a reader's fill will bring the new version, there is nothing to do.
        if let Coalesced::Lead(fill) = self.coalesce(&context, self.shared.arrival()) {
            self.clone().run_fill(context, fill, None).await;
        }
    }
}
