//! `freshet demo`, and what it prints.

use std::net::SocketAddr;
use std::process::Command;

use nix::sys::signal::Signal;
use tempfile::{NamedTempFile, TempDir};

use super::freshet::{ANY_PORTS, BINARY};
use super::process::Process;
use super::until;

pub struct Demo {
    process: Process,
    output: NamedTempFile,
    /// For its etcd, which a demo that is killed cannot tidy away.
    _scratch: TempDir,
}

impl Demo {
    pub async fn start(flags: &[&str]) -> Self {
        let (output, mut command) = (NamedTempFile::new().unwrap(), Command::new(BINARY));
        command.arg("demo").args(ANY_PORTS).args(flags).stdout(output.reopen().unwrap());
        let scratch = TempDir::new().unwrap();
        let process = Process::spawn(command.env("TMPDIR", scratch.path()));
        let demo = Self { process, output, _scratch: scratch };
        until("the demo to start", async || demo.printed().contains("Ctrl-C")).await;
        demo
    }

    pub fn printed(&self) -> String {
        std::fs::read_to_string(&self.output).unwrap()
    }

    /// The address after each `label`, in any case.
    pub fn addresses(&self, label: &str) -> Vec<SocketAddr> {
        let printed = self.printed().to_lowercase();
        let urls =
            printed.split(label).filter_map(|rest| rest.trim_start().strip_prefix("http://"));
        urls.map(|url| url.split('/').next().unwrap().parse().unwrap()).collect()
    }

    /// The number after `name` in the latest totals.
    pub fn count(&self, name: &str) -> Option<u32> {
        self.printed().lines().last()?.split(name).nth(1)?.split_whitespace().next()?.parse().ok()
    }

    pub async fn stop(&mut self) {
        self.process.signal(Signal::SIGINT);
        assert!(self.process.ended().await.success());
    }
}
