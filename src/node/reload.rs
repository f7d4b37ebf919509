//! Reading the config file again.

use std::time::Duration;

use tokio::task::spawn_blocking;
use tokio::time::timeout;

use super::Node;
use crate::config::{Settings, Source};

/// A file on a dead network mount must not make the process deaf to signals.
const TIME_TO_LOAD: Duration = Duration::from_secs(10);

impl Node {
    /// `apply` is for the settings that are not the node's. A failure changes nothing.
    pub async fn reload(&self, source: &Source, apply: impl FnOnce(&Settings)) {
        let metrics = &self.state.metrics.serving;
        match self.try_reload(source.clone()).await {
            Ok(unchanged_keys) => {
                apply(&self.state.config.load().settings);
                for key in unchanged_keys {
                    tracing::warn!("`{key}` has changed, which needs a restart or an upgrade");
                }
                tracing::info!("reloaded the settings");
                metrics.reloaded();
            }
            Err(cause) => {
                tracing::error!("the reload failed, and the settings are unchanged: {cause}");
                // The signal may have come from logrotate, which knows nothing of the file.
                let state = self.state.clone();
                _ = bounded(move || {
                    state
                        .access_log
                        .switch_to(state.config.load_full().settings.access_log.as_deref())
                })
                .await;
                metrics.reload_failed();
            }
        }
    }

    async fn try_reload(&self, source: Source) -> Result<Vec<&'static str>, String> {
        let mut settings =
            bounded(move || source.load().map_err(|error| error.to_string())).await?;
        let unchanged_keys = settings.keep_fixed(&self.state.config.load().settings);
        let (state, cache) = (self.state.clone(), self.cache.clone());
        spawn_blocking(move || state.reload(settings).map(|before| cache.follow_reload(&before)))
            .await
            .map_err(|error| error.to_string())??;
        Ok(unchanged_keys)
    }
}

async fn bounded<T: Send + 'static>(
    work: impl FnOnce() -> Result<T, String> + Send + 'static,
) -> Result<T, String> {
    let ended = timeout(TIME_TO_LOAD, spawn_blocking(work)).await;
    ended.map_err(|_| "reading the files took too long")?.map_err(|error| error.to_string())?
}
