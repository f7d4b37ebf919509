//! The promise under faults: every read and every acknowledgement is recorded while nodes and etcd
//! are killed, paused, cut off, compacted and restored. `make faults` runs many more seeds.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use fastrand::Rng;
use nix::sys::signal::Signal;
use parking_lot::Mutex;
use serde_json::json;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use crate::support::client::wire;
use crate::support::cluster::Cluster;
use crate::support::etcd::Etcd;
use crate::support::network::ETCD;
use crate::support::{Connection, HOST, Message, Reply, until};

const NODES: usize = 3;
const PAGES: usize = 6;
const MAX_OUTSTANDING: usize = 250;

#[derive(Clone, Copy, Debug)]
enum Fault {
    Kill,
    Stop,
    Pause,
    CutFromEtcd,
    CutFromPeers,
    LoseLeader,
    Compact,
    Restore,
    /// The node sees none of what the restore wipes out, and finds its own last entry intact.
    RestoreWhileCutOff,
}

const FAULTS: [Fault; 9] = {
    use Fault::*;
    [Kill, Stop, Pause, CutFromEtcd, CutFromPeers, LoseLeader, Compact, Restore, RestoreWhileCutOff]
};

#[derive(Default)]
struct History {
    written: [AtomicU64; PAGES],
    acknowledged: [AtomicU64; PAGES],
    reads: AtomicU64,
    acknowledgements: AtomicU64,
    violations: Mutex<Vec<String>>,
}

/// A request may fail; it may not lie.
async fn attempt(address: SocketAddr, text: &str) -> Option<Message> {
    let ask = async { Connection::try_open(address).await?.try_ask(&wire(text, HOST)).await };
    timeout(Duration::from_secs(15), ask).await.ok()?.ok().filter(|answer| answer.status == 200)
}

impl History {
    async fn read(self: Arc<Self>, node: SocketAddr, page: usize) {
        let acknowledged = self.acknowledged[page].load(SeqCst);
        let Some(answer) = attempt(node, &format!("GET /{page}")).await else { return };
        self.reads.fetch_add(1, SeqCst);
        if answer.body.parse::<u64>().unwrap() < acknowledged {
            self.violations.lock().push(format!(
                "{node} gave {} of page {page} after {acknowledged}: {}",
                answer.body,
                answer.cache_status()
            ));
        }
    }

    async fn write(self: Arc<Self>, node: SocketAddr, page: usize, by_tag: bool) {
        let version = self.written[page].fetch_add(1, SeqCst) + 1;
        if attempt(
            node,
            &if by_tag { format!("PURGE /\nxkey: page-{page}") } else { format!("PURGE /{page}") },
        )
        .await
        .is_some()
        {
            self.acknowledged[page].fetch_max(version, SeqCst);
            self.acknowledgements.fetch_add(1, SeqCst);
        }
    }

    /// Goes on whatever happens to the nodes, so requests also wait in a paused node's sockets.
    async fn keep_busy(self: Arc<Self>, nodes: Vec<SocketAddr>, mut random: Rng) {
        let mut outstanding: [JoinSet<()>; NODES] = Default::default();
        loop {
            sleep(Duration::from_millis(4)).await;
            // The last page changes only when a fault asks for it, so no later purge hides a lost one.
            let (node, page) = (random.usize(..NODES), random.usize(..PAGES));
            std::iter::from_fn(|| outstanding[node].try_join_next()).for_each(Result::unwrap);
            if outstanding[node].len() >= MAX_OUTSTANDING {
                continue;
            }
            match random.u8(..10) {
                0 if page < PAGES - 1 => {
                    outstanding[node].spawn(self.clone().write(nodes[node], page, random.bool()))
                }
                _ => outstanding[node].spawn(self.clone().read(nodes[node], page)),
            };
        }
    }

    /// Waits until the quiet page has had a change acknowledged by `node`, and has been read since.
    async fn progress(self: &Arc<Self>, node: SocketAddr) {
        let before = self.acknowledged[PAGES - 1].load(SeqCst);
        until("an acknowledgement", async || {
            self.clone().write(node, PAGES - 1, false).await;
            self.acknowledged[PAGES - 1].load(SeqCst) > before
        })
        .await;
        let reads = self.reads.load(SeqCst);
        until("more reads", async || self.reads.load(SeqCst) > reads + 100).await;
    }
}

async fn inflict(fault: Fault, victim: usize, cluster: &mut Cluster, history: &Arc<History>) {
    let healthy = cluster.nodes[(victim + 1) % NODES].address;
    match fault {
        Fault::Kill => cluster.nodes[victim].process.signal(Signal::SIGKILL),
        Fault::Stop => cluster.nodes[victim].process.signal(Signal::SIGTERM),
        Fault::Pause => cluster.nodes[victim].process.pause().await,
        Fault::CutFromEtcd | Fault::Compact | Fault::RestoreWhileCutOff => {
            cluster.network.cut(victim, ETCD)
        }
        Fault::CutFromPeers => (0..NODES).for_each(|other| cluster.network.cut(victim, other)),
        Fault::LoseLeader => cluster.etcd.kill_leader().await,
        Fault::Restore => {}
    }
    if matches!(fault, Fault::Restore | Fault::RestoreWhileCutOff) {
        cluster.etcd.save_snapshot().await;
    }
    history.progress(healthy).await;
    match fault {
        Fault::Kill | Fault::Stop => cluster.restart(victim).await,
        Fault::Pause => cluster.nodes[victim].process.resume(),
        Fault::LoseLeader => cluster.etcd.start_missing().await,
        Fault::Compact => cluster.etcd.compact().await,
        Fault::Restore => cluster.etcd.restore().await,
        Fault::RestoreWhileCutOff => {
            // The victim reaches the restored etcd first, so no other node can warn it.
            (0..NODES).for_each(|node| cluster.network.cut(node, ETCD));
            cluster.etcd.restore().await;
            cluster.network.mend(victim, ETCD);
            cluster.lease_held(victim, true).await;
            history.clone().read(cluster.nodes[victim].address, PAGES - 1).await;
        }
        Fault::CutFromEtcd | Fault::CutFromPeers => {}
    }
    cluster.network.heal();
    cluster.settled().await;
}

/// Returns the reads that were older than an acknowledged change.
async fn run(seed: u64, faults: &[Fault], when_cut_off: &str) -> Vec<String> {
    let settings = json!({ "cluster": { "lease": "1500ms", "when_cut_off": when_cut_off } });
    let mut cluster = Cluster::on(Etcd::start(3).await, true, vec![settings; NODES]).await;
    let (history, mut random) = (Arc::<History>::default(), Rng::with_seed(seed));
    let (database, delays) = (history.clone(), Mutex::new(random.fork()));
    cluster.origin.serve("*", move |request| {
        let page: usize = request.target()[1..].parse().unwrap();
        let version = database.written[page].load(SeqCst);
        Reply::page(version)
            .tags(&format!("page-{page}"))
            .validated(version, request)
            .after(Duration::from_millis(delays.lock().u64(..30)))
    });
    let traffic = tokio::spawn(
        history
            .clone()
            .keep_busy(cluster.nodes.iter().map(|node| node.address).collect(), random.fork()),
    );
    let mut faults = faults.to_vec();
    random.shuffle(&mut faults);
    for fault in faults {
        let victim = random.usize(..NODES);
        println!("seed {seed}: {fault:?} on node {victim}");
        history.progress(cluster.nodes[victim].address).await;
        inflict(fault, victim, &mut cluster, &history).await;
        for node in 0..NODES {
            until("every node to hit again", async || {
                cluster
                    .get(node, &format!("/{}", PAGES - 1))
                    .await
                    .cache_status()
                    .starts_with("Freshet; hit")
            })
            .await;
        }
    }
    assert!(!traffic.is_finished());
    traffic.abort();
    println!(
        "seed {seed}: {} reads, {} acknowledgements",
        history.reads.load(SeqCst),
        history.acknowledgements.load(SeqCst)
    );
    history.violations.lock().clone()
}

#[tokio::test]
async fn no_read_is_older_than_an_acknowledged_change() {
    let seeds = std::env::var("FRESHET_FAULT_SEEDS").map_or(1, |seeds| seeds.parse().unwrap());
    for seed in 1..=seeds {
        assert_eq!(run(seed, &FAULTS, "fetch").await, [""; 0], "seed {seed}");
    }
}

#[tokio::test]
async fn with_the_lease_waived_the_same_run_finds_old_reads_and_they_are_marked() {
    let violations = run(1, &[Fault::CutFromEtcd], "serve").await;
    assert!(
        !violations.is_empty()
            && violations.iter().all(|violation| violation.ends_with("detail=cut-off")),
        "{violations:?}"
    );
}
