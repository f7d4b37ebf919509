//! `freshet demo`, and what it prints.

use std::net::SocketAddr;
use std::process::Command;

use tempfile::NamedTempFile;

use super::freshet::{ANY_PORTS, BINARY};
use super::process::Process;
use super::until;

pub struct Demo {
    pub process: Process,
    output: NamedTempFile,
}

impl Demo {
    pub async fn start(flags: &[&str]) -> Self {
        let (output, mut command) = (NamedTempFile::new().unwrap(), Command::new(BINARY));
        command.arg("demo").args(ANY_PORTS).args(flags).stdout(output.reopen().unwrap());
        let demo = Self { process: Process::spawn(&mut command), output };
        until("the demo to start", async || demo.printed().contains("Ctrl-C")).await;
        demo
    }

    pub fn printed(&self) -> String {
        std::fs::read_to_string(&self.output).unwrap()
    }

    /// The addresses on the lines that start with `label`.
    pub fn addresses(&self, label: &str) -> Vec<SocketAddr> {
        let printed = self.printed();
        let lines = printed.lines().filter(|line| line.trim_start().starts_with(label));
        let urls = lines.flat_map(|line| line.split("http://").skip(1));
        urls.map(|url| url.split('/').next().unwrap().parse().unwrap()).collect()
    }
}
