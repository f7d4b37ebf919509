//! Reloading and upgrading a running Freshet.

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use super::{Freshet, Site, until};

impl Freshet {
    /// Waits until the log has `text` this many times.
    pub async fn logged(&self, text: &str, times: usize) {
        until(&format!("`{text}` in the log"), async || self.log().matches(text).count() >= times)
            .await;
    }

    /// Replaces the config file, and returns whether a reload took it.
    pub async fn try_reload(&self, config: &str) -> bool {
        let reloads = async || self.metric("freshet_reloads_total", &[]).await;
        let before = reloads().await;
        std::fs::write(self.file("freshet.yaml"), config).unwrap();
        kill(*self.generations().last().unwrap(), Signal::SIGHUP).unwrap();
        until("the reload", async || reloads().await > before).await;
        self.metric("freshet_config_valid", &[]).await == 1.0
    }

    pub async fn reload(&self, config: &str) {
        assert!(self.try_reload(config).await, "{config}");
    }

    /// The processes that have served, the present one last.
    pub fn generations(&self) -> Vec<Pid> {
        let successor =
            |line: &str| line.split_once(" has taken over")?.0.rsplit(' ').next()?.parse().ok();
        let first = self.process.0.id().try_into().unwrap();
        [first]
            .into_iter()
            .chain(self.log().lines().filter_map(successor))
            .map(Pid::from_raw)
            .collect()
    }

    /// Returns the new process, once it has taken over.
    pub async fn upgrade(&self) -> Pid {
        let before = self.generations();
        kill(*before.last().unwrap(), Signal::SIGUSR2).unwrap();
        self.logged("has taken over", before.len()).await;
        self.generations()[before.len()]
    }
}

impl Site {
    /// `config` is as for [`Site::with`].
    pub async fn reload(&self, config: &str) {
        self.freshet.reload(&Self::config(&self.origin, config)).await;
    }
}
