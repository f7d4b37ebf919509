//! A client that leaves before the origin has answered.

use tokio::sync::mpsc;

use crate::support::tls::SecureSite;
use crate::support::{Site, until, within};

const CONFIG: &str = "timeouts: { response: 1h }\ncache: { bypass: { paths: /poll } }";

/// Reads each request for `path` whole, waits to be told that its client has left, and then sends
/// `answer`. Returns a message for each such request.
fn wait_for_close(site: &Site, path: &str, answer: &'static str) -> mpsc::UnboundedReceiver<()> {
    let (closed, closes) = mpsc::unbounded_channel();
    site.origin.raw(path, move |head, mut origin| {
        let closed = closed.clone();
        async move {
            origin.body(head).await;
            assert!(origin.is_closed().await);
            origin.send(answer).await;
            closed.send(()).unwrap();
        }
    });
    closes
}

#[tokio::test]
async fn the_origin_is_told_and_is_neither_asked_again_nor_blamed() {
    let site = SecureSite::with(CONFIG).await;
    let mut closes = wait_for_close(&site, "*", "");
    let http2 = site.http2().await;
    let (with_body, mut body) = http2.try_begin("POST /\nContent-Length: 4", true).await.unwrap();
    body.send_data("body".into(), true).unwrap();
    let streams = [with_body, http2.begin("POST /").await, http2.begin("GET /poll").await];
    let connections = [site.begin("POST /\n\nbody").await, site.begin("DELETE /").await];
    site.origin.fetched("*", 5).await;

    drop((streams, body, connections));
    for _ in 0..5 {
        within("the origin to be told", closes.recv()).await;
    }
    until("the requests to end", async || {
        site.freshet.metric("freshet_requests_total", &[]).await == 5.0
    })
    .await;
    assert_eq!(site.origin.fetches("*"), 5);
    assert_eq!(site.freshet.metric("freshet_fetch_errors_total", &[]).await, 0.0);
    assert_eq!(site.freshet.metric("freshet_origin_up", &[]).await, 1.0);
}

/// Caches `/page`, changes it at the origin, and abandons a POST to `target`.
async fn abandon_a_post(target: &str, answer: &'static str) {
    let site = SecureSite::with(&format!("{CONFIG}\nconsistency: {{ mode: invalidate }}")).await;
    site.origin.set("/page", "old");
    site.get("/page").await;
    let mut closes = wait_for_close(&site, target, answer);
    let http2 = site.http2().await;
    let response = http2.begin(&format!("POST {target}")).await;
    site.origin.fetched("*", 2).await;
    site.origin.set("/page", "new");
    drop(response);
    within("the origin to be told", closes.recv()).await;
    until("the new version", async || site.get("/page").await.body == "new").await;
}

#[tokio::test]
async fn an_answer_that_comes_after_the_origin_was_told_still_invalidates() {
    abandon_a_post("/save", "HTTP/1.1 303 See Other\r\nLocation: /page\r\n\r\n").await;
}

#[tokio::test]
async fn an_unsafe_request_that_is_never_answered_invalidates_its_target() {
    abandon_a_post("/page", "").await;
}
