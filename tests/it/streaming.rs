//! What passes through as it comes: uploads, large bodies, event streams and WebSockets.

use std::sync::Arc;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::sync::Notify;

use crate::support::{Connection, Site, within};

const PART: usize = 1 << 20;

/// Sends `parts` MiB, each filled with its own number.
async fn send_parts(
    connection: &mut Connection,
    parts: usize,
    chunked: bool,
) -> std::io::Result<()> {
    let (before, after, end) =
        if chunked { ("100000\r\n", "\r\n", "0\r\n\r\n") } else { Default::default() };
    for part in 0..parts {
        connection
            .0
            .write_all(&[before.as_bytes(), &vec![part as u8; PART], after.as_bytes()].concat())
            .await?;
    }
    connection.0.write_all(end.as_bytes()).await
}

fn framing(parts: usize, chunked: bool) -> String {
    if chunked {
        "Transfer-Encoding: chunked".into()
    } else {
        format!("Content-Length: {}", parts * PART)
    }
}

/// Reads what [`send_parts`] sent, checks its order, and returns its length.
async fn receive_parts(connection: &mut Connection, head: &crate::support::Message) -> usize {
    let mut length = 0;
    let check = |bytes: &[u8]| {
        assert_eq!(
            [bytes[0], bytes[bytes.len() - 1]],
            [(length / PART) as u8, ((length + bytes.len() - 1) / PART) as u8]
        );
        length += bytes.len();
    };
    connection.stream_body(head, check).await.unwrap();
    length
}

fn serve_large(site: &Site, parts: usize, chunked: bool) {
    site.origin.raw("/large", move |_, mut origin| async move {
        origin
            .send(format!(
                "HTTP/1.1 200 OK\r\nCache-Control: max-age=600\r\n{}\r\n\r\n",
                framing(parts, chunked)
            ))
            .await;
        _ = send_parts(&mut origin, parts, chunked).await;
    });
}

#[tokio::test]
async fn four_hundred_megabytes_pass_through_a_small_cache_in_bounded_memory() {
    for chunked in [false, true] {
        let site = Site::with("cache: { memory: 64MiB }").await;
        serve_large(&site, 400, chunked);
        let mut reader = site.begin("GET /large").await;
        let head = reader.head().await;
        assert_eq!(receive_parts(&mut reader, &head).await, 400 * PART);
        assert!(site.freshet.process.memory("VmHWM") < 144 << 20);
    }
}

#[tokio::test]
async fn every_reader_of_a_fill_that_outgrows_the_limit_gets_the_whole_body() {
    let site = Site::with("cache: { max_object: 3MiB }").await;
    let go_on = Arc::new(Notify::new());
    let gate = go_on.clone();
    site.origin.raw("/large", move |_, mut origin| {
        let gate = gate.clone();
        async move {
            origin.send("HTTP/1.1 200 OK\r\nCache-Control: max-age=600\r\nTransfer-Encoding: chunked\r\n\r\n").await;
            gate.notified().await;
            gate.notify_one();
            _ = send_parts(&mut origin, 30, true).await;
        }
    });
    let mut readers = Vec::new();
    for _ in 0..3 {
        let mut reader = site.begin("GET /large").await;
        readers.push((reader.head().await, reader));
    }
    assert_eq!(site.origin.fetches("/large"), 1);
    go_on.notify_one();
    // The last reads first, so it is not held up by those who have not begun.
    for (head, reader) in readers.iter_mut().rev() {
        assert_eq!(within("the body", receive_parts(reader, head)).await, 30 * PART);
    }
}

#[tokio::test]
async fn a_large_upload_passes_in_bounded_memory() {
    for chunked in [false, true] {
        let site = Site::start().await;
        site.origin.raw("/upload", |head, mut origin| async move {
            origin.send("HTTP/1.1 100 Continue\r\n\r\n").await;
            let length = receive_parts(&mut origin, &head).await;
            origin
                .send(format!(
                    "HTTP/1.1 201 Created\r\nX-Length: {length}\r\nContent-Length: 0\r\n\r\n"
                ))
                .await;
        });
        let mut client = site
            .begin(&format!("PUT /upload\nExpect: 100-continue\n{}", framing(200, chunked)))
            .await;
        assert_eq!(client.head().await.status, 100);
        send_parts(&mut client, 200, chunked).await.unwrap();
        assert_eq!(client.response().await.header("x-length").unwrap(), (200 * PART).to_string());
        assert!(site.freshet.process.memory("VmHWM") < 96 << 20);
    }
}

#[tokio::test]
async fn an_origin_can_refuse_an_upload_before_it_ends() {
    let site = Site::start().await;
    site.origin.raw("/upload", |_, mut origin| async move {
        origin.send("HTTP/1.1 413 Too Large\r\nContent-Length: 2\r\n\r\nno").await;
        origin.is_closed().await;
    });
    let mut client = site.begin("POST /upload\nContent-Length: 1000000").await;
    let answer = client.response().await;
    assert_eq!(
        (answer.status, answer.body.as_str(), answer.header("connection").unwrap()),
        (413, "no", "close".into())
    );
}

#[tokio::test]
async fn an_origin_can_answer_each_part_of_an_upload() {
    let site = Site::start().await;
    site.origin.raw("/echo", |_, mut origin| async move {
        origin.send("HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n").await;
        while let Ok(chunk) = origin.chunk().await {
            origin
                .send([format!("{:x}\r\n", chunk.len()).as_bytes(), &chunk, b"\r\n"].concat())
                .await;
        }
    });
    let mut client = site.begin("POST /echo\nTransfer-Encoding: chunked").await;
    client.head().await;
    for (sent, echoed) in [("3\r\none\r\n", "one"), ("3\r\ntwo\r\n", "two"), ("0\r\n\r\n", "")] {
        client.send(sent).await;
        assert_eq!(within("the echo", client.chunk()).await.unwrap(), echoed.as_bytes());
    }
}

#[tokio::test]
async fn events_pass_as_they_come_and_the_stream_ends_with_its_reader() {
    let site = Site::start().await;
    let (next, ended) = (Arc::new(Notify::new()), Arc::new(Notify::new()));
    let signals = (next.clone(), ended.clone());
    site.origin.raw("/events", move |_, mut origin| {
        let (next, ended) = signals.clone();
        async move {
            origin.send("HTTP/1.1 200 OK\r\nContent-Type: text/event-stream\r\nCache-Control: max-age=600\r\n\r\n").await;
            for event in 1..=2 {
                next.notified().await;
                origin.send(format!("data: {event}\n\n")).await;
            }
            assert!(origin.is_closed().await);
            ended.notify_one();
        }
    });
    let mut reader = site.begin("GET /events").await;
    assert!(reader.head().await.cache_status().ends_with("detail=event-stream"));
    for event in ["data: 1\n\n", "data: 2\n\n"] {
        next.notify_one();
        assert_eq!(within("an event", reader.chunk()).await.unwrap(), event.as_bytes());
    }
    drop(reader);
    within("the origin's connection to close", ended.notified()).await;
}

#[tokio::test]
async fn a_websocket_carries_bytes_both_ways_even_those_sent_with_the_handshake() {
    let site = Site::start().await;
    site.origin.raw("/socket", |request, mut origin| async move {
        assert_eq!([request.header("upgrade").unwrap(), request.header("connection").unwrap()], ["websocket", "upgrade"]);
        origin.send("HTTP/1.1 101 Switching\r\nUpgrade: websocket\r\nConnection: Upgrade\r\nSec-WebSocket-Accept: k\r\n\r\nhello").await;
        let (mut from, mut to) = tokio::io::split(origin.0);
        tokio::io::copy(&mut from, &mut to).await.unwrap();
    });
    let mut client = site.connect().await;
    client.send("GET /socket HTTP/1.1\r\nHost: a\r\nConnection: keep-alive, Upgrade\r\nUpgrade: websocket\r\n\r\nearly").await;
    let head = client.head().await;
    assert_eq!(
        (
            head.status,
            head.header("upgrade").unwrap(),
            head.header("sec-websocket-accept").unwrap()
        ),
        (101, "websocket".into(), "k".into())
    );

    let mut greeting = [0; 10];
    within("the greeting", client.0.read_exact(&mut greeting)).await.unwrap();
    assert_eq!(&greeting, b"helloearly");
    client.send("later").await;
    client.0.shutdown().await.unwrap();
    let mut rest = String::new();
    within("the echo", client.0.read_to_string(&mut rest)).await.unwrap();
    assert_eq!(rest, "later");
}

#[tokio::test]
async fn slow_readers_of_dropped_copies_are_cut_off_when_they_hold_too_much() {
    let site = Site::with("cache: { memory: 64MiB }\nconsistency: { mode: invalidate }").await;
    serve_large(&site, 15, false);
    let mut stalled = Vec::new();
    for _ in 0..12 {
        site.purge("/large").await;
        let mut filler = site.begin("GET /large").await;
        let head = filler.head().await;
        assert_eq!(receive_parts(&mut filler, &head).await, 15 * PART);
        let mut reader = site.begin("GET /large").await;
        reader.head().await;
        stalled.push(reader);
    }
    let in_transit = async || site.freshet.metric("freshet_memory_bytes", &["use=transit"]).await;
    crate::support::until("the memory to come back", async || {
        in_transit().await <= f64::from(28 << 20)
    })
    .await;
    assert!(site.freshet.process.memory("VmHWM") < 144 << 20);
}
