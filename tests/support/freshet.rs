//! The real binary, started with a config file.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::Command;

use serde_json::Value;
use tempfile::TempDir;

use super::process::{Process, run};
use super::{Message, request, until, within};

pub const BINARY: &str = env!("CARGO_BIN_EXE_freshet");
pub const ANY_PORTS: [&str; 4] = ["--listen", "127.0.0.1:0", "--admin", "127.0.0.1:0"];

pub struct Freshet {
    pub address: SocketAddr,
    pub admin: SocketAddr,
    pub process: Process,
    pub folder: TempDir,
}

impl Freshet {
    /// On free ports.
    pub async fn start(config: &str) -> Self {
        Self::start_as(Command::new(BINARY), config, &ANY_PORTS).await
    }

    /// `command` ends with the binary's path, perhaps after a wrapper such as `taskset`.
    pub async fn start_as(mut command: Command, config: &str, flags: &[&str]) -> Self {
        let folder = TempDir::new().unwrap();
        let (file, log) = (folder.path().join("freshet.yaml"), folder.path().join("log"));
        std::fs::write(&file, config).unwrap();
        let command = command.arg("run").arg("--config").arg(file).args(flags);
        let mut process = Process::spawn(command.stderr(std::fs::File::create(&log).unwrap()));
        let read = || std::fs::read_to_string(&log).unwrap();
        let address = |marker: &str| {
            let text = read();
            let line = text
                .split_inclusive('\n')
                .find(|line| line.contains(marker) && line.ends_with('\n'))?;
            line.rsplit("://").next()?.split(['"', '\n']).next()?.parse().ok()
        };
        until("Freshet to start", async || {
            assert_eq!(process.0.try_wait().unwrap(), None, "Freshet ended: {}", read());
            address("admin API").is_some()
        })
        .await;
        Self {
            address: address("serving").unwrap(),
            admin: address("admin API").unwrap(),
            process,
            folder,
        }
    }

    pub fn file(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn log(&self) -> String {
        std::fs::read_to_string(self.file("log")).unwrap()
    }

    pub async fn try_purge(&self, body: &str) -> Message {
        request(self.admin, &format!("POST /v1/purge\nContent-Type: application/json\n\n{body}"))
            .await
    }

    pub async fn purge(&self, body: Value) {
        let answer = self.try_purge(&body.to_string()).await;
        assert_eq!(answer.status, 200, "{answer:?}");
    }

    pub async fn explain(&self, url: &str) -> Value {
        let url: String = form_urlencoded::byte_serialize(url.as_bytes()).collect();
        request(self.admin, &format!("GET /v1/explain?url={url}")).await.json()
    }

    pub async fn metrics(&self) -> Metrics {
        Metrics(request(self.admin, "GET /metrics").await.body)
    }

    /// The sum of the series called `name` whose labels include each of `labels`.
    pub async fn metric(&self, name: &str, labels: &[&str]) -> f64 {
        self.metrics().await.sum(name, labels)
    }
}

impl Drop for Freshet {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("Freshet's log:\n{:.2000}", self.log());
        } else {
            assert!(!self.log().contains("panicked"), "{}", self.log());
        }
    }
}

pub struct Metrics(pub String);

impl Metrics {
    /// Each of `labels` is `name=value`.
    pub fn sum(&self, name: &str, labels: &[&str]) -> f64 {
        let labels: Vec<_> =
            labels.iter().map(|label| format!("{}\"", label.replacen('=', "=\"", 1))).collect();
        let is_wanted = |line: &&str| {
            line.split(['{', ' ']).next() == Some(name)
                && labels.iter().all(|label| line.contains(label))
        };
        self.0
            .lines()
            .filter(is_wanted)
            .map(|line| line.rsplit(' ').next().unwrap().parse::<f64>().unwrap())
            .sum()
    }
}

/// Runs `freshet` with these arguments to its end.
pub async fn command(arguments: &[&str]) -> (bool, String) {
    within("the command to end", run(tokio::process::Command::new(BINARY).args(arguments))).await
}
