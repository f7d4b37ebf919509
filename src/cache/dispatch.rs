//! Running the scheduler's jobs.

use std::sync::Arc;

use super::Cache;
use super::fetcher::coalescer::Coalesced;
use super::fetcher::context::FetchContext;
use super::inbox::RunningJob;
use super::scheduler::Job;
use crate::metrics::Purpose;

impl Cache {
    pub(super) async fn run_job(self: Arc<Self>, running: RunningJob) {
        let Job { object, copy, purpose } = &running.job;
        if matches!(purpose, Purpose::Rebound | Purpose::Watch) {
            return self.check(object, copy, *purpose).await;
        }
        let context = Arc::new(FetchContext::for_copy(&self.shared, object, copy, *purpose));
        // If a reader's fill will bring the new version, there is nothing to do.
        if let Coalesced::Lead(fill) = self.fetcher.coalesce(&context, self.shared.arrival()) {
            self.fetcher.clone().run_fill(context, fill, None).await;
        }
    }
}
