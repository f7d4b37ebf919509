//! The promise: after an acknowledgement no read, conditional or not, shows the old version.
//!
//! The oracle knows nothing of keys. It has pages, the addresses by which readers ask for them, and
//! purges with what their senders mean.

use std::cell::{Cell, RefCell};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use fastrand::Rng;
use futures_util::future::join_all;
use parking_lot::Mutex;
use serde_json::{Value, json};

use super::address::{Address, Style};
use super::purges::{Meaning, Purge};
use super::{pick, seeds};
use crate::support::cluster::send;
use crate::support::{Freshet, HOST, Origin, Reply, request};

const PAGES: usize = 4;
const READERS: usize = 12;
/// Every version has this date, and the origin believes dates.
const DATE: &str = "Sun, 06 Nov 1994 08:49:37 GMT";

fn page(index: usize) -> Address {
    let (path, parameters) = match index {
        0 => ("/news/~editor", vec![]),
        1 => ("/café/le menu", vec![("lang", "fr")]),
        2 => ("/search", vec![("q", "red shoes"), ("brand", "été")]),
        _ => ("/search", vec![("q", "red hats"), ("size", "7"), ("brand", "x")]),
    };
    Address { path, parameters }
}

type Versions = Arc<[AtomicU64; PAGES]>;

fn script_origin(origin: &Origin, versions: Versions, random: Rng, render: Duration) {
    let random = Mutex::new(random);
    origin.serve("*", move |request| {
        if request.method() == "POST" {
            return Reply::bare("saved");
        }
        let index = (0..PAGES).find(|&index| page(index).is_named_by(request.target())).unwrap();
        let (version, mut random) = (versions[index].load(SeqCst), random.lock());
        let mut reply =
            Reply::page(version).header("Last-Modified", DATE).header("Vary", "X-Variant");
        if random.u8(..3) == 0 {
            let permission =
                pick(&mut random, &["max-age=600", "max-age=600, stale-while-revalidate=600"]);
            reply = reply.cache_control(permission).expired();
        }
        let is_unchanged = match request.header("if-none-match") {
            Some(held) => held == format!("\"{version}\""),
            None => request.header("if-modified-since").is_some(),
        };
        if index % 2 == 0 {
            reply = reply.header("ETag", format!("\"{version}\""));
        }
        let reply = if is_unchanged {
            // A framework answers 304 before the view has added its tags.
            reply.status(304).tags("page")
        } else {
            reply.tags(&format!("page item-{index}"))
        };
        reply.after(render.mul_f64(0.5 + random.f64()))
    });
}

/// The settings that may differ from node to node, and from reload to reload.
fn any_rules(random: &mut Rng) -> Value {
    let cookies =
        [json!({}), json!({ "keep": [] }), json!({ "drop": "_ga" }), json!({ "key": "_ga" })];
    json!({
        "cache": {
            "query": { "sort": random.bool(), "ignore": pick(random, &[json!([]), json!(["utm_*"])]) },
            "cookies": pick(random, &cookies),
        },
        "consistency": {
            "mode": pick(random, &["auto", "push", "push", "invalidate"]),
            "swap_within": pick(random, &["0s", "5ms", "1s"]),
            "rebound": "50ms",
            "stale_target": pick(random, &["off", "off", "0.1%"]),
        },
    })
}

/// Someone who always asks for one page in one way, and keeps what they get.
#[derive(Debug)]
struct Reader {
    page: usize,
    address: Address,
    request: String,
    held: Cell<Option<u64>>,
}

impl Reader {
    fn any(random: &mut Rng) -> Self {
        let index = random.usize(..PAGES);
        let address = page(index).as_linked(random);
        let target = Style::any(random).spell(&address.text());
        let host = pick(random, &[HOST, HOST, "Site.TEST", "site.test:80", "site.test:8080"]);
        let more =
            pick(random, &["", "", "\nX-Variant: b", "\nCookie: _ga=1", "\nKeep-Alive: timeout=5"]);
        let request = format!("GET {target}\nHost: {host}{more}");
        Self { page: index, address, request, held: Cell::new(None) }
    }
}

struct Acknowledged {
    page: usize,
    version: u64,
    meaning: Meaning,
    /// Whether every node ignored trackers when it was sent.
    ignored_trackers: bool,
}

struct History<'a> {
    seed: u64,
    nodes: &'a [Freshet],
    /// Each node's, without the rules.
    configs: Vec<Value>,
    ignores_trackers: Vec<bool>,
    host: &'static str,
    versions: Versions,
    readers: Vec<Reader>,
    acknowledged: RefCell<Vec<Acknowledged>>,
    steps: RefCell<Vec<String>>,
    /// The `Cache-Status` and status of every answer.
    answers: RefCell<Vec<String>>,
}

impl<'a> History<'a> {
    fn new(
        seed: u64,
        origin: &Origin,
        nodes: &'a [Freshet],
        mut configs: Vec<Value>,
        render: Duration,
    ) -> Self {
        let (mut random, versions) = (Rng::with_seed(!seed), Versions::default());
        script_origin(origin, versions.clone(), random.fork(), render);
        let origin_host = pick(&mut random, &["off", "off", "app.internal", "app.internal:3000"]);
        for config in &mut configs {
            config["origin_host"] = origin_host.into();
            config["purge"] = json!({ "allow": "127.0.0.1", "get_prefix": "/purge/", "on_write": { "paths": "/save/" }, "covers_query": random.bool() });
            config["audit"] = json!({ "sample": 0 });
        }
        Self {
            seed,
            nodes,
            configs,
            ignores_trackers: vec![false; nodes.len()],
            host: if origin_host == "off" { HOST } else { origin_host },
            versions,
            readers: (0..READERS).map(|_| Reader::any(&mut random)).collect(),
            acknowledged: RefCell::default(),
            steps: RefCell::default(),
            answers: RefCell::default(),
        }
    }

    fn note(&self, step: String) {
        self.steps.borrow_mut().push(step);
    }

    async fn reload(&mut self, node: usize, rules: &Value) {
        self.note(format!("node {node} takes {rules}"));
        let mut config = self.configs[node].clone();
        config.as_object_mut().unwrap().extend(rules.as_object().unwrap().clone());
        self.nodes[node].reload(&config.to_string()).await;
        self.ignores_trackers[node] = rules["cache"]["query"]["ignore"] != json!([]);
        if !self.ignores_trackers[node] {
            self.acknowledged.get_mut().iter_mut().for_each(|purge| purge.ignored_trackers = false);
        }
    }

    async fn change(&self, mut random: Rng) {
        let (index, node) = (random.usize(..PAGES), random.usize(..self.nodes.len()));
        let version = self.versions[index].fetch_add(1, SeqCst) + 1;
        let purge = Purge::any(&mut random, &page(index), &format!("item-{index}"), self.host);
        let answer = if purge.is_for_admin {
            request(self.nodes[node].admin, &purge.request).await
        } else {
            send(self.nodes[node].address, &purge.request).await
        };
        assert_eq!(answer.status, 200, "seed {}: {purge:?}: {answer:?}", self.seed);
        self.note(format!(
            "page {index} is at {version}, and node {node} acknowledged {:?}",
            purge.request
        ));
        let ignored_trackers = !self.ignores_trackers.contains(&false);
        let purge = Acknowledged { page: index, version, meaning: purge.meaning, ignored_trackers };
        self.acknowledged.borrow_mut().push(purge);
    }

    /// The oldest version that a reader may be shown from now on.
    fn floor(&self, reader: &Reader) -> u64 {
        let covers = |purge: &&Acknowledged| {
            purge.page == reader.page
                && purge.meaning.covers(&reader.address, purge.ignored_trackers)
        };
        self.acknowledged
            .borrow()
            .iter()
            .filter(covers)
            .map(|purge| purge.version)
            .max()
            .unwrap_or(0)
    }

    async fn read(&self, reader: &Reader, mut random: Rng) {
        for _ in 0..random.usize(..3) {
            let (node, floor, held) =
                (random.usize(..self.nodes.len()), self.floor(reader), reader.held.get());
            let condition = match (held, random.u8(..4)) {
                (Some(version), 0) => format!("\nIf-None-Match: \"{version}\""),
                (Some(_), 1) => format!("\nIf-Modified-Since: {DATE}"),
                _ => String::new(),
            };
            let request = format!("{}{condition}", reader.request);
            let answer = send(self.nodes[node].address, &request).await;
            let shown = match answer.status {
                200 => answer.body.parse().unwrap(),
                304 => held.unwrap(),
                _ => panic!("seed {}: {request}: {answer:?}", self.seed),
            };
            assert!(
                shown >= floor,
                "seed {}: node {node} showed {shown} of page {} after {floor}\n{request}\n{answer:?}\n{}",
                self.seed,
                reader.page,
                self.steps.borrow().join("\n"),
            );
            reader.held.set(Some(shown));
            self.answers.borrow_mut().push(format!("{} {}", answer.status, answer.cache_status()));
        }
    }

    /// Returns the answers.
    async fn run(mut self, rounds: usize) -> Vec<String> {
        let (mut random, nodes) = (Rng::with_seed(self.seed), self.nodes.len());
        let mut rules = any_rules(&mut random);
        for node in 0..nodes {
            self.reload(node, &rules).await;
        }
        for _ in 0..rounds {
            let node = random.usize(..nodes);
            match random.u8(..30) {
                0 => {
                    rules = any_rules(&mut random);
                    self.reload(node, &rules).await;
                }
                // A rolling reload reaches another node.
                1..5 => self.reload(node, &rules).await,
                5 => {
                    self.note(format!("node {node} upgrades"));
                    self.nodes[node].upgrade().await;
                }
                _ => {}
            }
            let reads =
                join_all(self.readers.iter().map(|reader| self.read(reader, random.fork())));
            tokio::join!(reads, self.change(random.fork()));
        }
        self.answers.into_inner()
    }
}

fn assert_all_happened(answers: &[String], kinds: &[&str]) {
    for kind in kinds {
        assert!(
            answers.iter().any(|answer| answer.contains(kind)),
            "no `{kind}`, so it proves little"
        );
    }
}

#[tokio::test]
async fn it_holds_on_a_lone_node() {
    let mut answers = Vec::new();
    for seed in seeds(0..10) {
        let origin = Origin::start().await;
        let config = json!({ "origin": origin.address, "threads": 1 });
        let node = [Freshet::start(&config.to_string()).await];
        answers.extend(
            History::new(seed, &origin, &node, vec![config], Duration::from_millis(2))
                .run(60)
                .await,
        );
    }
    assert_all_happened(&answers, &["200 Freshet; hit", "304 Freshet; hit", "fwd-status=304"]);
}

#[cfg(feature = "servers")]
#[tokio::test]
async fn it_holds_in_a_cluster() {
    let (mut answers, mut from_peers) = (Vec::new(), 0.0);
    for seed in seeds(0..3) {
        let cluster = crate::support::cluster::Cluster::start(3, json!({})).await;
        // Slow enough for a peer to beat the origin.
        let render = Duration::from_millis(30);
        answers.extend(
            History::new(seed, &cluster.origin, &cluster.nodes, cluster.configs.clone(), render)
                .run(50)
                .await,
        );
        from_peers += cluster.total("freshet_fetches_total", &["source=peer"]).await;
    }
    assert_all_happened(&answers, &["200 Freshet; hit", "304 Freshet; hit", "fwd-status=304"]);
    assert!(from_peers > 0.0);
}
