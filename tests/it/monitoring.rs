//! The dashboard and the rules in `packaging/`, against a real Prometheus that scrapes the demo.

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::process::{Command, Stdio};

use nix::sys::signal::Signal;
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::support::demo::Demo;
use crate::support::process::{Process, free_address, run};
use crate::support::{Site, request, until};

const DASHBOARD: &str = include_str!("../../packaging/grafana/freshet.json");
const RULES: &str = include_str!("../../packaging/prometheus/rules.yaml");
const DOCS: &str = include_str!("../../docs/monitoring.md");
const FOLDER: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/packaging/prometheus");

struct Prometheus {
    address: SocketAddr,
    _process: Process,
    _folder: TempDir,
}

impl Prometheus {
    async fn scraping(targets: &[SocketAddr]) -> Self {
        let (folder, address) = (TempDir::new().unwrap(), free_address());
        let config = json!({
            "global": { "scrape_interval": "1s", "evaluation_interval": "1s" },
            "rule_files": [format!("{FOLDER}/rules.yaml")],
            "scrape_configs": [{ "job_name": "freshet", "static_configs": [{ "targets": targets }] }],
        });
        std::fs::write(folder.path().join("config.yaml"), config.to_string()).unwrap();
        let mut command = Command::new("prometheus");
        command.current_dir(&folder).stderr(Stdio::null());
        command.args(["--config.file=config.yaml", "--storage.tsdb.path=data"]);
        let process =
            Process::serve(command.arg(format!("--web.listen-address={address}")), address);
        let prometheus = Self { address, _process: process.await, _folder: folder };
        until("Prometheus", async || request(address, "GET /-/ready").await.status == 200).await;
        prometheus
    }

    /// Waits for a value other than the NaN that a ratio of nothing gives.
    async fn has_data(&self, query: &str) {
        // As Grafana fills them in when "All" is chosen.
        let query =
            query.replace("$node", ".+").replace("$route", ".+").replace("$__rate_interval", "5m");
        let encoded: String = form_urlencoded::byte_serialize(query.as_bytes()).collect();
        until(&format!("data for {query}"), async || {
            let answer = request(self.address, &format!("GET /api/v1/query?query={encoded}")).await;
            assert_eq!(answer.status, 200, "{query}: {}", answer.body);
            items(&answer.json()["data"]["result"]).any(|series| series["value"][1] != "NaN")
        })
        .await;
    }
}

fn items(list: &Value) -> impl Iterator<Item = &Value> {
    list.as_array().into_iter().flatten()
}

/// The names of Freshet's metrics in a text. Those of recording rules have colons.
fn metrics_in(text: &str) -> BTreeSet<&str> {
    let words =
        text.split(|letter: char| !letter.is_ascii_alphanumeric() && !"_:".contains(letter));
    words.filter(|word| word.starts_with("freshet_")).collect()
}

async fn promtool(arguments: &str) {
    let mut shell = tokio::process::Command::new("sh");
    let (passed, output) =
        run(shell.current_dir(FOLDER).args(["-c", &format!("promtool {arguments}")])).await;
    assert!(passed, "{output}");
}

#[tokio::test]
async fn every_panel_and_rule_has_data_from_the_demo() {
    let demo = Demo::start(&["--nodes", "3"]).await;
    // The demo has no target to draw.
    let site = Site::with("consistency: { stale_target: 2% }").await;
    let mut nodes = demo.addresses("status page");
    nodes.push(site.freshet.admin);
    let prometheus = Prometheus::scraping(&nodes).await;
    let dashboard: Value = serde_json::from_str(DASHBOARD).unwrap();
    let panels: Vec<_> =
        items(&dashboard["panels"]).filter(|panel| panel["type"] != "row").collect();
    let top_row: Vec<_> = panels
        .iter()
        .filter(|panel| panel["gridPos"]["y"] == 1)
        .map(|panel| &panel["title"])
        .collect();
    assert_eq!(top_row, ["Stale-hit ratio", "Old-hit ratio", "Hit ratio", "Origin load"]);

    for panel in panels {
        assert_ne!(items(&panel["targets"]).count(), 0, "{panel}");
        for target in items(&panel["targets"]) {
            prometheus.has_data(target["expr"].as_str().unwrap()).await;
        }
    }
    let recorded = RULES.lines().filter_map(|line| line.trim().strip_prefix("- record: "));
    for name in recorded.chain(metrics_in(RULES)) {
        prometheus.has_data(name).await;
    }
    prometheus.has_data("route:freshet_stale_hits:ratio_rate30m > 0").await;
}

#[tokio::test]
async fn a_reload_is_marked_on_the_dashboard() {
    let site = Site::start().await;
    let prometheus = Prometheus::scraping(&[site.freshet.admin]).await;
    let dashboard: Value = serde_json::from_str(DASHBOARD).unwrap();
    let marks = dashboard["annotations"]["list"][0]["expr"].as_str().unwrap();
    let before = std::time::UNIX_EPOCH.elapsed().unwrap().as_millis();

    site.freshet.process.signal(Signal::SIGHUP);
    prometheus.has_data(&format!("({marks}) >= {before}")).await;
}

#[tokio::test]
async fn the_metrics_pass_promtool_and_each_is_in_the_manual() {
    let demo = Demo::start(&["--nodes", "3"]).await;
    let text = request(demo.addresses("status page")[0], "GET /metrics").await.body;
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, &text).unwrap();
    promtool(&format!("check metrics < '{}'", file.path().display())).await;

    let exported = text.lines().filter_map(|line| line.strip_prefix("# TYPE ")?.split(' ').next());
    assert_eq!(exported.collect::<BTreeSet<_>>(), metrics_in(DOCS));
}

#[tokio::test]
async fn the_rules_pass_their_tests_and_each_alert_is_tested_and_in_the_manual() {
    promtool("test rules rules.test.yaml").await;
    promtool("check config --syntax-only ../compose/prometheus.yaml").await;
    let tests = std::fs::read_to_string(format!("{FOLDER}/rules.test.yaml")).unwrap();
    for alert in RULES.lines().filter_map(|line| line.trim().strip_prefix("- alert: ")) {
        assert!(
            tests.contains(&format!("alertname: {alert}\n")) && DOCS.contains(alert),
            "{alert}"
        );
    }
}
