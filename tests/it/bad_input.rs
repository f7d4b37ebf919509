//! Malformed and slow requests: a quick, clear refusal, and nothing changes.

use crate::support::Site;

#[tokio::test]
async fn a_malformed_request_is_refused_and_reaches_neither_the_origin_nor_the_cache() {
    let site = Site::with("purge: { allow: 127.0.0.1 }").await;
    site.origin.set("/", "page");
    site.get("/").await;
    let with = |lines: &str| format!("GET / HTTP/1.1\r\nHost: site.test\r\n{lines}\r\n\r\n");
    for (request, status) in [
        ("\x16\x03\x01\x02\x00\x01".into(), 400),
        ("GET /a b HTTP/1.1\r\nHost: site.test\r\n\r\n".into(), 400),
        ("GET / HTTP/1.1\r\n\r\n".into(), 400),
        ("GET / HTTP/9.9\r\nHost: site.test\r\n\r\n".into(), 400),
        ("GET / HTTP/1.1\r\nHost: site.test/x\r\n\r\n".into(), 400),
        ("GET page HTTP/1.1\r\nHost: site.test\r\n\r\n".into(), 400),
        ("PURGE /#x HTTP/1.1\r\nHost: site.test\r\n\r\n".into(), 400),
        ("PURGE ftp://site.test/ HTTP/1.1\r\nHost: site.test\r\n\r\n".into(), 400),
        ("CONNECT site.test:443 HTTP/1.1\r\nHost: site.test\r\n\r\n".into(), 501),
        (with("Host: other.test"), 400),
        (with("X-Spaced : 1"), 400),
        (with("X-Folded: 1\r\n 2"), 400),
        (with("X-Null: \0"), 400),
        (with("Content-Length: -1"), 400),
        (with("Content-Length: 1\r\nContent-Length: 2"), 400),
        (with("Content-Length: 0\r\nTransfer-Encoding: chunked"), 400),
        (with("Transfer-Encoding: gzip, chunked"), 400),
        (with(&format!("X-Large: {}", "x".repeat(64 << 10))), 431),
        (format!("GET /{}", "x".repeat(200 << 10)), 431),
        (with(&["X-Many: 1"; 300].join("\r\n")), 431),
    ] {
        let mut connection = site.connect().await;
        let answer = connection.ask(&request).await;
        assert_eq!(answer.status, status, "{request:.80}");
        assert!(
            answer.body.starts_with(&status.to_string())
                && !answer.is_hit()
                && connection.is_closed().await
        );
    }
    assert!(site.get("/").await.is_hit());
    assert_eq!(site.origin.fetches("*"), 1);
}

#[tokio::test]
async fn a_badly_framed_upload_gets_400_and_invalidates_nothing() {
    let site = Site::start().await;
    site.origin.set("/", "page");
    site.get("/").await;
    let mut client = site.begin("POST /\nTransfer-Encoding: chunked").await;
    client.send("zz\r\nGET / HTTP/1.1\r\n\r\n").await;
    assert_eq!(client.response().await.status, 400);
    assert!(client.is_closed().await && site.get("/").await.is_hit());
}

#[tokio::test]
async fn odd_but_valid_requests_are_served() {
    let site = Site::start().await;
    site.origin.serve("*", |request| crate::support::Reply::page(request.target()));
    for (request, target) in [
        ("\r\n\r\nGET /a HTTP/1.1\r\nHost: a\r\n\r\n".to_owned(), "/a"),
        ("GET /a HTTP/1.1\nHost: a\n\n".into(), "/a"),
        ("GET /a HTTP/1.0\r\n\r\n".into(), "/a"),
        ("GET http://a?q HTTP/1.1\r\nHost: b\r\n\r\n".into(), "/?q"),
        ("GET /é?q={\"a\":1} HTTP/1.1\r\nHost: a\r\n\r\n".into(), "/é?q={%22a%22:1}"),
        ("OPTIONS * HTTP/1.1\r\nHost: a\r\n\r\n".into(), "*"),
        (format!("GET /a HTTP/1.1\r\nHost: a\r\nCookie: {}\r\n\r\n", "x".repeat(60 << 10)), "/a"),
    ] {
        assert_eq!(site.connect().await.ask(&request).await.body, target, "{request:.80}");
    }
}

#[tokio::test]
async fn slow_and_idle_clients_are_timed_out() {
    let site =
        Site::with("clients: { head_timeout: 300ms, idle_timeout: 500ms, stall_timeout: 300ms }")
            .await;
    site.origin.set("/", "page");
    // No time may pass for Freshet between a connection and its first bytes.
    site.freshet.process.pause().await;
    let (mut silent, mut dripping) = (site.connect().await, site.connect().await);
    dripping.send("GET / HTTP/1.1\r\nHost").await;
    let (mut idle, mut uploading) =
        (site.begin("GET /").await, site.begin("POST /\nContent-Length: 9").await);
    site.freshet.process.resume();
    idle.response().await;

    assert_eq!([dripping.response().await.status, uploading.response().await.status], [408, 408]);
    assert!(silent.is_closed().await && idle.is_closed().await);
}
