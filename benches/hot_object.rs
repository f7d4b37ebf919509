//! Whether threads contend for one very hot object. The time is that of one hit on one thread, so
//! with no contention two threads take as long on one object as on an object each.

#[path = "../tests/support/mod.rs"]
mod support;

use std::hint::black_box;
use std::sync::Barrier;
use std::time::{Duration, Instant};

use criterion::{Criterion, criterion_group, criterion_main};
use freshet::measure::HitPath;

use support::client::wire;
use support::{Connection, HOST, Origin, Reply};

/// The mean time for which each thread, with a request of its own, makes `hits` hits.
fn together(path: &HitPath, requests: &[&String], hits: u64) -> Duration {
    let start = Barrier::new(requests.len());
    let runtime = tokio::runtime::Handle::current();
    let work = |request: &String| {
        // A hit may start an audit.
        let _entered = runtime.enter();
        let mut head = Vec::with_capacity(1024);
        start.wait();
        let started = Instant::now();
        for _ in 0..hits {
            assert_eq!(path.hit(black_box(request.as_bytes()), &mut head), Some(1024));
        }
        started.elapsed()
    };
    std::thread::scope(|scope| {
        let threads: Vec<_> =
            requests.iter().map(|request| scope.spawn(|| work(request))).collect();
        threads.into_iter().map(|thread| thread.join().unwrap()).sum::<Duration>()
            / requests.len() as u32
    })
}

fn hot_object(criterion: &mut Criterion) {
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let [first, second] = ["GET /first", "GET /second"].map(|text| wire(text, HOST));
    let (_origin, path) = runtime.block_on(async {
        let origin = Origin::start().await;
        origin.serve("*", |_| Reply::page("x".repeat(1024)));
        let ports = "listen: 127.0.0.1:0\nadmin: { listen: '127.0.0.1:0' }";
        let path = HitPath::start(&format!("origin: {}\n{ports}", origin.address)).unwrap();
        let mut connection = Connection::open(path.address()).await;
        for request in [&first, &second, &first, &second] {
            connection.ask(request).await;
        }
        (origin, path)
    });
    let _entered = runtime.enter();
    for (name, requests) in [
        ("one thread", &[&first][..]),
        ("two threads, one object", &[&first, &first]),
        ("two threads, an object each", &[&first, &second]),
    ] {
        criterion.bench_function(name, |bencher| {
            bencher.iter_custom(|hits| together(&path, requests, hits));
        });
    }
}

criterion_group!(benches, hot_object);
criterion_main!(benches);
