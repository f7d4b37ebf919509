//! Running short of connections, of file descriptors and of memory.

use std::process::Command;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::support::client::wire;
use crate::support::freshet::{ANY_PORTS, BINARY};
use crate::support::http2::{Http2, rest};
use crate::support::tls::SecureSite;
use crate::support::{
    Connection, Freshet, HOST, Message, Origin, Reply, Site, Stall, until, within,
};

/// More than the sockets between Freshet and a reader take.
const LARGE: usize = 15 << 20;

async fn connections(site: &Site, count: u32) {
    let open = async || site.freshet.metric("freshet_connections", &[]).await;
    until("the count of connections", async || open().await == f64::from(count)).await;
}

/// Asks until there is room for an answer.
async fn served(site: &Site, request: &str) -> Message {
    let mut served = None;
    until("room for a newcomer", async || {
        let answer = site.connect().await.try_ask(&wire(request, HOST)).await;
        served = answer.ok().filter(|answer| answer.status == 200);
        served.is_some()
    })
    .await;
    served.unwrap()
}

async fn with_few_descriptors(settings: &str) -> Site {
    let (origin, mut shell) = (Origin::start().await, Command::new("sh"));
    shell.args(["-c", "ulimit -n 128; exec \"$0\" \"$@\"", BINARY]);
    let config = Site::config(&origin, &format!("threads: 2\n{settings}"));
    let freshet = Freshet::start_as(shell, &config, &ANY_PORTS).await;
    origin.set("*", "page");
    Site { origin, freshet }
}

#[tokio::test]
async fn a_connection_past_the_limit_gets_503_if_all_are_busy() {
    let site = Site::with("clients: { max_connections: 1 }").await;
    site.origin.set("/", "page");
    let render = site.origin.hold("/", Stall::BeforeHead);
    let busy = site.spawn_get("/");
    render.started().await;
    assert_eq!(site.get("/").await.status, 503);
    render.release();
    assert_eq!(busy.await.unwrap().status, 200);
}

#[tokio::test]
async fn refused_connections_that_stay_open_neither_make_room_nor_use_up_the_descriptors() {
    let site = with_few_descriptors("clients: { max_connections: 1 }").await;
    let render = site.origin.hold("/", Stall::BeforeHead);
    let busy = site.spawn_get("/");
    render.started().await;
    let mut refused = Vec::new();
    for _ in 0..300 {
        let mut connection = site.begin("GET /other").await;
        assert_eq!(connection.response().await.status, 503);
        refused.push(connection);
    }
    assert!(!site.freshet.log().contains("Too many open files"));
    render.release();
    assert_eq!(busy.await.unwrap().status, 200);
}

#[tokio::test]
async fn a_burst_gets_no_more_places_than_there_are_and_the_rest_are_turned_away() {
    for (free, limit) in [(0, 1), (1, 2)] {
        let site =
            Site::with(&format!("threads: 1\nclients: {{ max_connections: {limit} }}")).await;
        site.origin.reply("*", Reply::page("").after(Duration::from_secs(3600)));
        let _busy = site.begin("GET /busy").await;
        site.origin.fetched("/busy", 1).await;
        site.freshet.process.pause().await;
        let mut burst = Vec::new();
        for page in 0..100 {
            burst.push(site.begin(&format!("GET /{page}")).await);
        }
        site.freshet.process.resume();

        let answers = burst.iter_mut().map(async |connection| connection.try_ask("").await.ok());
        let mut answers = answers.collect::<FuturesUnordered<_>>();
        for _ in 0..100 - free {
            // One that has the free place until the next takes it may be closed as idle.
            let answer = within("a refusal", answers.next()).await.unwrap();
            assert!(answer.map_or(free == 1, |answer| answer.status == 503));
        }
        site.origin.fetched("*", limit).await;
        assert_eq!(site.origin.fetches("*"), limit);
    }
}

#[tokio::test]
async fn at_the_limit_idle_connections_of_every_kind_make_way() {
    let site = SecureSite::with(
        "threads: 1\nclients: { max_connections: 4, head_timeout: 1h, idle_timeout: 1h }",
    )
    .await;
    let mut http2 = site.http2().await;
    http2.ask("GET /").await;
    let (mut unshaken, mut dripping) = (Connection::open(site.address).await, site.connect().await);
    dripping.send("GET / HT").await;
    let mut idle = site.begin("GET /").await;
    idle.response().await;
    connections(&site, 4).await;

    let mut newcomers = Vec::new();
    for _ in 0..4 {
        let render = site.origin.hold("/slow", Stall::BeforeHead);
        let newcomer = site.begin("POST /slow").await;
        render.started().await;
        newcomers.push((newcomer, render));
    }
    http2.closed().await;
    assert!(unshaken.is_closed().await && idle.is_closed().await);
    connections(&site, 4).await;
}

#[tokio::test]
async fn at_the_limit_slow_readers_and_writers_make_way() {
    for request in ["GET /large", "POST /\nContent-Length: 9"] {
        let site = Site::with("clients: { max_connections: 1, stall_timeout: 1h }").await;
        site.origin.set("/", "page");
        site.origin.set("/large", "x".repeat(LARGE));
        let mut slow = site.begin(request).await;
        connections(&site, 1).await;
        served(&site, "GET /").await;
        _ = within("the slow one's end", slow.0.read_to_end(&mut Vec::new())).await;
    }
}

#[tokio::test]
async fn a_reader_who_was_slow_makes_way_even_after_catching_up() {
    for (content_type, drips) in [("text/event-stream", false), ("text/plain", true)] {
        let config = "clients: { max_connections: 1 }\ntimeouts: { response: 1h }";
        let site = Site::with(config).await;
        site.origin.set("/", "page");
        site.origin.raw("/stream", move |_, mut connection| async move {
            let head = format!(
                "HTTP/1.1 200 OK\r\nContent-Type: {content_type}\r\nCache-Control: no-store\r\n\r\n"
            );
            connection.send(head + &"x".repeat(LARGE)).await;
            while !drips || connection.0.write_all(b"x").await.is_ok() {
                tokio::time::sleep(Duration::from_millis(20)).await;
            }
        });
        // With input waiting, nothing reads the socket.
        let mut reader = site.connect().await;
        reader.send(wire("GET /stream", HOST) + "G").await;
        let fetched = async || site.freshet.metric("freshet_fetched_bytes_total", &[]).await;
        let mut before = 0.0;
        until("the reader to hold it up", async || {
            tokio::time::sleep(Duration::from_millis(200)).await;
            let now = fetched().await;
            std::mem::replace(&mut before, now) == now && now > 0.0
        })
        .await;
        let mut first = vec![0; LARGE];
        within("the large part", reader.0.read_exact(&mut first)).await.unwrap();

        served(&site, "GET /").await;
        _ = within("the reader's end", reader.0.read_to_end(&mut first)).await;
    }
}

#[tokio::test]
async fn idle_connections_cannot_use_up_the_descriptors() {
    let site = with_few_descriptors("").await;
    let mut idle = Vec::new();
    for page in 0..300 {
        let mut connection = site.begin(&format!("GET /{page}")).await;
        assert_eq!(connection.response().await.status, 200);
        idle.push(connection);
    }
}

#[tokio::test]
async fn running_out_of_descriptors_is_survived() {
    let site = with_few_descriptors("").await;
    site.get("/").await;
    // A burst that is there all at once is accepted faster than any of it can be turned away.
    site.freshet.process.pause().await;
    let mut burst = Vec::new();
    for page in 0..200 {
        burst.push(site.begin(&format!("GET /{page}")).await);
    }
    site.freshet.process.resume();
    site.freshet.logged("Too many open files", 1).await;
    drop(burst);

    served(&site, "GET /new").await;
    assert!(served(&site, "GET /").await.is_hit());
    assert_eq!(site.freshet.metric("freshet_origin_up", &[]).await, 1.0);
}

/// Connections that take 28 MiB between them.
async fn heavy_connections(site: &Site) -> Vec<Connection> {
    let (unfinished, mut heavy) = (format!("GET /{}", "x".repeat(63 << 10)), Vec::new());
    for _ in 0..450 {
        let mut connection = site.connect().await;
        connection.send(&unfinished).await;
        heavy.push(connection);
    }
    heavy
}

#[tokio::test]
async fn the_store_gives_way_when_connections_take_the_memory() {
    let site = Site::with("cache: { memory: 1MiB }\nclients: { head_timeout: 1h }").await;
    let yielded = async || site.freshet.metric("freshet_memory_yielded_bytes", &[]).await;
    assert_eq!(yielded().await, 0.0);
    let _heavy = heavy_connections(&site).await;
    until("the store to give way", async || yielded().await > 400_000.0).await;
    site.origin.set("/", "page");
    assert!(site.read("/", 2).await.is_hit());
}

#[tokio::test]
async fn out_of_memory_all_but_64_stalled_readers_of_unstored_bodies_are_cut_off() {
    const CUT: &str = "cutting off a slow reader";
    let site = SecureSite::with(
        "threads: 1\ncache: { memory: 1MiB }\nclients: { head_timeout: 1h, stall_timeout: 1h }",
    )
    .await;
    let page = "x".repeat(100_000);
    site.origin.reply("*", Reply::page(&page).cache_control("no-store"));
    let _heavy = heavy_connections(&site).await;
    let mut narrow = h2::client::Builder::new();
    narrow.initial_window_size(1000).initial_connection_window_size(1 << 20);
    let (http2, mut stalled) = (Http2::over(site.open("h2").await, &narrow).await, Vec::new());
    for download in 0..70 {
        let response = within("a head", http2.begin(&format!("GET /{download}")).await).await;
        stalled.push(response.unwrap().into_body());
    }
    site.freshet.logged(CUT, 6).await;

    let bodies = futures_util::future::join_all(stalled.into_iter().map(rest)).await;
    let whole = bodies.iter().filter(|body| body.as_ref().is_ok_and(|body| *body == page));
    assert_eq!((whole.count(), bodies.iter().filter(|body| body.is_err()).count()), (64, 6));
}
