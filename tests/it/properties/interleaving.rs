//! A seeded property test of the promise: readers, writers, purges of every kind, revalidations,
//! pushes and slow fetches, all at once.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use fastrand::Rng;
use futures_util::future::join_all;
use parking_lot::Mutex;
use serde_json::json;

use crate::support::client::wire;
use crate::support::{HOST, Reply, Site};

const PAGES: usize = 4;

#[derive(Default)]
struct Page {
    written: AtomicU64,
    acknowledged: AtomicU64,
}

type Pages = Arc<[Page; PAGES]>;

fn script_origin(site: &Site, pages: Pages, seed: u64) {
    let random = Mutex::new(Rng::with_seed(seed));
    site.origin.serve("*", move |request| {
        let index: usize = request.target().trim_start_matches("/page/").parse().unwrap();
        if request.method() == "POST" {
            return Reply::bare("saved");
        }
        let (version, mut random) = (pages[index].written.load(SeqCst), random.lock());
        let lifetime = [
            "max-age=600",
            "max-age=600, stale-while-revalidate=600, stale-if-error=600",
            "no-cache",
        ][random.usize(..7) / 3];
        // Every version has the same date, and the origin believes dates.
        let mut reply = Reply::bare(version)
            .cache_control(lifetime)
            .tags(&format!("all page-{index}"))
            .header("Vary", "X-Variant");
        reply = reply
            .header("Last-Modified", "Sun, 06 Nov 1994 08:49:37 GMT")
            .after(Duration::from_millis(random.u64(..12).saturating_sub(4)));
        match random.u8(..12) {
            0 => Reply::bare("busy").status(503),
            1..5 => reply.expired().validated(version, request),
            _ if index == 0 && request.header("if-modified-since").is_some() => reply.status(304),
            _ if index == 0 => reply,
            _ => reply.validated(version, request),
        }
    });
}

async fn write(site: &Site, pages: &Pages, mut random: Rng) {
    for _ in 0..60 {
        let index = random.usize(..PAGES);
        let (path, version) =
            (format!("/page/{index}"), pages[index].written.fetch_add(1, SeqCst) + 1);
        match random.u8(..12) {
            0..3 => site.purge(&path).await,
            3..7 => site.purge_tag(&format!("page-{index}")).await,
            7 => site.purge_tag("all").await,
            8 => site.freshet.purge(json!({ "prefixes": [path] })).await,
            9 => site.freshet.purge(json!({ "all": true })).await,
            10 => assert_eq!(site.send(&format!("POST {path}\n\nedit")).await.status, 200),
            _ => assert_eq!(site.send(&format!("PURGE {path}")).await.status, 200),
        }
        pages[index].acknowledged.fetch_max(version, SeqCst);
        tokio::time::sleep(Duration::from_millis(random.u64(..25))).await;
    }
}

async fn read(site: &Site, pages: &Pages, mut random: Rng, seed: u64) {
    let mut connection = site.connect().await;
    let mut held = [[None::<u64>; 2]; PAGES];
    for _ in 0..250 {
        let (index, variant) = (random.usize(..PAGES), random.usize(..2));
        let mut request = format!("GET /page/{index}\nX-Variant: {variant}");
        match (held[index][variant], random.u8(..6)) {
            (Some(version), 0) => request += &format!("\nIf-None-Match: \"{version}\""),
            (Some(_), 1) => request += "\nIf-Modified-Since: Sun, 06 Nov 1994 08:49:37 GMT",
            // A hop-by-hop header sends a hit down the general path.
            (_, 2) => request += "\nKeep-Alive: timeout=5",
            _ => {}
        }
        let acknowledged = pages[index].acknowledged.load(SeqCst);
        let answer = connection.ask(&wire(&request, HOST)).await;
        let version = match answer.status {
            200 => *held[index][variant].insert(answer.body.parse().unwrap()),
            304 => held[index][variant].unwrap(),
            status => {
                assert_eq!(status, 503);
                continue;
            }
        };
        assert!(
            version >= acknowledged,
            "seed {seed}: got {version} after {acknowledged} was acknowledged\n{request}\n{answer:?}"
        );
    }
}

#[tokio::test]
async fn no_read_is_older_than_an_acknowledged_change() {
    let tunings = [
        "mode: auto",
        "mode: push",
        "mode: invalidate",
        "mode: ttl",
        "swap_within: 20ms",
        "watch: 10ms, rebound: 20ms",
    ];
    for (tuning, seed) in tunings.into_iter().zip(1..) {
        let config = format!(
            "threads: 2\npurge: {{ allow: 127.0.0.1 }}\naudit: {{ sample: 0.05, max_per_second: 100 }}\nconsistency: {{ {tuning} }}"
        );
        let (site, pages) = (Site::with(&config).await, Pages::default());
        script_origin(&site, pages.clone(), seed);
        let mut random = Rng::with_seed(seed);
        let readers = join_all((0..8).map(|_| read(&site, &pages, random.fork(), seed)));
        tokio::join!(readers, join_all((0..2).map(|_| write(&site, &pages, random.fork()))));

        for result in ["hit", "old_hit", "expired", "stale"] {
            assert!(
                site.requests(result).await > 0.0,
                "seed {seed} had no {result}, so it proves little"
            );
        }
    }
}
