//! What an earlier release shipped or wrote must keep working: its configs, its metrics, its records
//! in etcd and its access log.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::process::Command;

use serde_json::Value;
use tempfile::TempDir;

use crate::support::cluster::{SECRET, send};
use crate::support::freshet::{ANY_PORTS, BINARY, command};
use crate::support::process::free_address;
use crate::support::{Freshet, Origin, Site};

fn fixture(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/3fc885c").join(name)
}

fn read(name: &str) -> String {
    std::fs::read_to_string(fixture(name)).unwrap()
}

#[tokio::test]
async fn its_configs_pass_the_check_and_serve() {
    let (folder, origin) = (TempDir::new().unwrap(), Origin::start().await);
    origin.set("/page", "served");
    for secret in ["admin", "cluster"] {
        std::fs::write(folder.path().join(secret), SECRET).unwrap();
    }
    let files: Vec<_> = std::fs::read_dir(fixture("config")).unwrap().flatten().collect();
    assert_eq!(files.len(), 9);
    for file in files {
        let config = std::fs::read_to_string(file.path()).unwrap();
        let config = config.replace("/secrets/", &format!("{}/", folder.path().display()));
        let copy = folder.path().join(file.file_name());
        std::fs::write(&copy, &config).unwrap();
        let (passed, output) = command(&["check", copy.to_str().unwrap()]).await;
        assert!(passed, "{output}");

        // No flag overrides these two. Without its etcd, a node passes reads to the origin.
        let config = config
            .replace("etcd:2379", &free_address().to_string())
            .replace("\":8082\"", &free_address().to_string());
        let address = origin.address.to_string();
        let flags = [&["--origin", &address], &ANY_PORTS[..]].concat();
        let freshet = Freshet::start_as(Command::new(BINARY), &config, &flags).await;
        assert_eq!(send(freshet.address, "GET /page").await.body, "served", "{file:?}");
    }
}

/// Each metric as the fixtures spell it: its name, its type, and its labels' names in order.
fn exported(metrics: &str) -> BTreeSet<String> {
    let label = regex::Regex::new(r#"[{,](\w+)=""#).unwrap();
    let (mut families, mut current) = (BTreeMap::<_, BTreeSet<_>>::new(), "");
    for line in metrics.lines() {
        if let Some(name_and_type) = line.strip_prefix("# TYPE ") {
            current = name_and_type;
        } else if !line.starts_with('#') {
            let names = label.captures_iter(line).map(|found| format!(" {}", &found[1]));
            families.entry(current).or_default().extend(names);
        }
    }
    families
        .into_iter()
        .map(|(family, labels)| family.to_owned() + &String::from_iter(labels))
        .collect()
}

async fn assert_exports(freshet: &Freshet, list: &str) {
    let (exported, list) = (exported(&freshet.metrics().await.0), read(list));
    let lost: Vec<_> = list.lines().filter(|metric| !exported.contains(*metric)).collect();
    assert!(lost.is_empty(), "these are gone, or have another type or other labels: {lost:#?}");
}

#[tokio::test]
async fn its_metrics_are_still_exported() {
    assert_exports(&Site::start().await.freshet, "metrics-alone.txt").await;
}

#[tokio::test]
async fn its_access_log_is_replayed() {
    let log = fixture("access.jsonl");
    let (passed, output) = command(&["simulate", "--json", "--log", log.to_str().unwrap()]).await;
    assert!(passed, "{output}");
    let report: Value = serde_json::from_str(&output).unwrap();
    let counts = ["reads", "changes", "objects", "ignored", "unreadable"];
    assert_eq!(counts.map(|name| report["log"][name].as_u64().unwrap()), [7, 4, 2, 1, 0]);
}

#[cfg(feature = "servers")]
mod in_a_cluster {
    use serde_json::json;

    use super::*;
    use crate::support::cluster::Cluster;
    use crate::support::{Reply, until};

    const STORY: &str = "/news/caf%C3%A9?page=2";
    /// `/scores` is tagged `sport`, and only a purge of everything covers `/bystander`.
    const PAGES: [&str; 6] = [STORY, "/news/1", "/scores", "/logo.png", "/about", "/bystander"];

    /// One node, which has a copy of each page's old version.
    async fn with_old_copies() -> Cluster {
        let settings = json!({
            "cluster": { "lease": "20s" },
            "consistency": { "mode": "invalidate", "rebound": "0s" },
        });
        let cluster = Cluster::start(1, settings).await;
        publish(&cluster, "old");
        assert_eq!(pages_with(&cluster, "old").await, PAGES);
        cluster
    }

    fn publish(cluster: &Cluster, version: &str) {
        cluster.origin.reply("*", Reply::page(version));
        cluster.origin.reply("/scores", Reply::page(version).tags("sport"));
    }

    async fn pages_with(cluster: &Cluster, version: &str) -> Vec<&'static str> {
        let mut pages = Vec::new();
        for page in PAGES {
            if cluster.get(0, page).await.body == version {
                pages.push(page);
            }
        }
        pages
    }

    /// Writes a record as the old node did, and waits until the running node has applied it.
    async fn log_record(cluster: &Cluster, name: &str) {
        let record = read(&format!("records/{name}.json"));
        // The node will probe the writer, and the port that it had then may be anyone's now.
        let writer = serde_json::from_str::<Value>(&record).unwrap()["address"].take();
        let record = record.trim().replace(writer.as_str().unwrap(), &free_address().to_string());
        let key = "/freshet/nodes/old/00000000000000aa";
        cluster.etcd.control(&["put", key, &record]).await;
        cluster.etcd.control(&["del", key]).await;
        // The log is applied in order, so this is acknowledged only after the record.
        cluster.purge(0, "/unrelated").await;
        assert_eq!(cluster.total("freshet_unreadable_records_total", &[]).await, 0.0, "{name}");
    }

    #[tokio::test]
    async fn its_records_purge_what_they_name_and_nothing_else() {
        let cluster = with_old_copies().await;
        for (record, covered) in [
            ("marker", &[][..]),
            ("url", &[STORY]),
            ("tag", &["/scores"]),
            ("prefix", &[STORY, "/news/1"]),
            ("pattern", &["/logo.png"]),
            ("unsafe_request", &["/news/1"]),
            ("all", &PAGES),
        ] {
            publish(&cluster, record);
            log_record(&cluster, record).await;
            assert_eq!(pages_with(&cluster, record).await, covered, "{record}");
        }
    }

    #[tokio::test]
    async fn its_soft_purge_serves_the_old_copy_while_the_new_one_is_fetched() {
        let cluster = with_old_copies().await;
        publish(&cluster, "new");
        log_record(&cluster, "soft").await;
        assert_eq!(cluster.get(0, "/about").await.body, "old");
        until("the new version", async || cluster.get(0, "/about").await.body == "new").await;
        assert_eq!(pages_with(&cluster, "new").await, ["/about"]);
    }

    #[tokio::test]
    async fn its_metrics_are_still_exported() {
        let cluster = Cluster::start(1, json!({})).await;
        assert_exports(&cluster.nodes[0], "metrics-cluster.txt").await;
    }
}
