//! `make soak`: reads over both protocols, purges, reloads and origin restarts, for as many seconds
//! as the argument says. It fails on a stale read, on any error but those of the dead origin, and
//! on memory that is not level.

#[path = "../tests/support/mod.rs"]
mod support;

use std::cell::Cell;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use support::client::wire;
use support::load::Ledger;
use support::tls::SecureSite;
use support::{HOST, Message, Site};
use tokio::time::sleep;

/// Together several times the cache, so that it evicts from the start.
const PAGES: usize = 4000;
const PAGE_BYTES: usize = 16 << 10;
const READERS_OF_EACH_KIND: usize = 4;
const REQUESTS_PER_CONNECTION: usize = 500;
const SAMPLES: usize = 60;
/// The last third of the run may use this much more memory than the middle third.
const GROWTH: f64 = 1.1;
const SLACK: f64 = 4.0;
/// A reader may share a fetch that failed just before the origin came back.
const AFTERMATH: Duration = Duration::from_millis(250);

struct Soak {
    site: SecureSite,
    ledger: Arc<Ledger>,
    /// Until when the origin may be blamed; `None` while it is down.
    outage_ends: Cell<Option<Instant>>,
    excused: Cell<u64>,
    purges: Cell<u64>,
    reloads: Cell<u64>,
    restarts: Cell<u64>,
}

/// Every tenth changes what copies depend on.
fn settings(round: u64) -> String {
    format!(
        "cache: {{ memory: 16MiB, max_heuristic: {}m }}\nconsistency: {{ threshold: {} }}\n\
         audit: {{ sample: 0.01 }}\nlog: {{ access: /dev/null }}\n\
         routes: [{{ name: route{}, path: /1, timeouts: {{ connect: {}s }} }}]",
        1 + round / 10,
        [0.1, 1.0, 10.0][round as usize % 3],
        round % 2,
        3 + round % 4,
    )
}

impl Soak {
    async fn read(&self, ask: impl AsyncFnOnce(&str) -> std::io::Result<Message>) -> bool {
        let (began, reading) = (Instant::now(), self.ledger.begin());
        match support::within("an answer", ask(&reading.request)).await {
            Ok(answer) if answer.status == 200 => self.ledger.check(&reading, &answer),
            failed => {
                let is_outage = self.outage_ends.get().is_none_or(|end| began < end);
                // The origin's death shows as a 502, or as a body that is cut short.
                let is_origins = failed.as_ref().map_or(true, |answer| answer.status == 502);
                assert!(is_outage && is_origins, "{}: {failed:?}", reading.request);
                self.excused.update(|count| count + 1);
                return failed.is_ok();
            }
        }
        true
    }

    async fn read_http1(&self) {
        loop {
            let (mut plain, mut secure) = (self.site.connect().await, self.site.http1().await);
            for _ in 0..REQUESTS_PER_CONNECTION {
                if !(self.read(async |request| plain.try_ask(&wire(request, HOST)).await).await
                    && self.read(async |request| secure.try_ask(&wire(request, HOST)).await).await)
                {
                    break;
                }
            }
        }
    }

    async fn read_http2(&self) {
        loop {
            let client = self.site.http2().await;
            let stream = async |_| {
                for _ in 0..REQUESTS_PER_CONNECTION {
                    self.read(async |request| {
                        client.try_ask(request).await.map_err(std::io::Error::other)
                    })
                    .await;
                }
            };
            join_all((0..READERS_OF_EACH_KIND).map(stream)).await;
        }
    }

    async fn restart_origin(&self) {
        self.outage_ends.set(None);
        self.site.origin.stop().await;
        sleep(Duration::from_millis(500)).await;
        self.site.origin.restart().await;
        self.outage_ends.set(Some(Instant::now() + AFTERMATH));
    }

    /// The resident memory in MiB, at even times through the run.
    async fn watch(&self, length: Duration) -> Vec<f64> {
        let mut samples = Vec::new();
        while samples.len() < SAMPLES {
            sleep(length / SAMPLES as u32).await;
            self.site.origin.forget();
            let memory = self.site.freshet.process.memory("VmRSS") as f64 / f64::from(1 << 20);
            samples.push(memory);
            if samples.len() % 6 == 0 {
                println!(
                    "{:3}%  {memory:.1} MiB  reads {}  failed in outages {}  purges {}  reloads {}  restarts {}",
                    100 * samples.len() / SAMPLES,
                    self.ledger.reads.load(SeqCst),
                    self.excused.get(),
                    self.purges.get(),
                    self.reloads.get(),
                    self.restarts.get(),
                );
            }
        }
        samples
    }
}

async fn every(milliseconds: u64, count: &Cell<u64>, act: impl AsyncFn()) {
    loop {
        sleep(Duration::from_millis(milliseconds)).await;
        act().await;
        count.update(|count| count + 1);
    }
}

fn median(samples: &mut [f64]) -> f64 {
    samples.sort_by(f64::total_cmp);
    samples[samples.len() / 2]
}

#[tokio::main(flavor = "current_thread")]
async fn main() {
    let seconds = std::env::args().skip(1).find(|argument| !argument.starts_with("--"));
    let length =
        Duration::from_secs(seconds.map_or(600, |text| text.parse().expect("a number of seconds")));
    let site = SecureSite::with(&settings(0)).await;
    let (excused, purges, reloads, restarts) = Default::default();
    let (ledger, outage_ends) =
        (Ledger::serve(&site, PAGES, PAGE_BYTES), Cell::new(Some(Instant::now())));
    let soak = Soak { site, ledger, outage_ends, excused, purges, reloads, restarts };
    let site: &Site = &soak.site;

    let reload =
        async || site.reload(&(soak.site.block.clone() + &settings(soak.reloads.get() + 1))).await;
    let disturb = async {
        tokio::join!(
            join_all((0..READERS_OF_EACH_KIND).map(|_| soak.read_http1())),
            soak.read_http2(),
            every(10, &soak.purges, async || soak.ledger.change(site).await),
            every(2000, &soak.reloads, reload),
            every(7000, &soak.restarts, async || soak.restart_origin().await),
        )
    };
    let mut memory = tokio::select! {
        memory = soak.watch(length) => memory,
        _ = disturb => unreachable!("the readers never end"),
    };

    let (middle, last) = memory[SAMPLES / 3..].split_at_mut(SAMPLES / 3);
    let (middle, last) = (median(middle), median(last));
    assert!(last <= middle * GROWTH + SLACK, "memory grew from {middle:.1} to {last:.1} MiB");
    assert!(!site.freshet.log().contains("ERROR"), "Freshet logged an error");
    println!(
        "passed: no stale read, no other error, and memory went from {middle:.1} to {last:.1} MiB"
    );
}
