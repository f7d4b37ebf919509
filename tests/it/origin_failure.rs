//! An origin that is dead, slow or talks nonsense.

use crate::support::{Reply, Site, Stall};

#[tokio::test]
async fn a_dead_origin_gives_502_without_its_address() {
    let site = Site::start().await;
    site.origin.stop().await;
    for request in ["GET /", "POST /\n\nbody"] {
        let answer = site.send(request).await;
        assert_eq!(
            (answer.status, answer.body.as_str()),
            (502, "502 Bad Gateway: the origin cannot be reached\n")
        );
    }
    assert_eq!(site.freshet.metric("freshet_fetch_errors_total", &["kind=unreachable"]).await, 2.0);
}

#[tokio::test]
async fn a_silent_origin_gives_504_to_every_waiter_after_one_fetch() {
    let site = Site::with("timeouts: { response: 1s }").await;
    site.origin.set("*", "late");
    let _held = ["/page", "/form"].map(|path| site.origin.hold(path, Stall::BeforeHead));
    let readers: Vec<_> = (0..5).map(|_| site.spawn_get("/page")).collect();
    assert_eq!(site.send("POST /form\n\nbody").await.status, 504);
    for reader in readers {
        assert_eq!(reader.await.unwrap().status, 504);
    }
    assert_eq!(site.origin.fetches("/page"), 1);
}

#[tokio::test]
async fn nonsense_from_the_origin_gives_502() {
    let site = Site::start().await;
    for response in [
        String::new(),
        "SSH-2.0-OpenSSH\r\n".into(),
        "HTTP/1.1 200 OK\r\nContent-Length: 1\r\nContent-Length: 2\r\n\r\nab".into(),
        "HTTP/1.1 101 Switching\r\nUpgrade: x\r\n\r\n".into(),
        "HTTP/1.1 200 OK\r\nTransfer-Encoding: gzip, chunked\r\n\r\n0\r\n\r\n".into(),
        "HTTP/1.1 099 Odd\r\n\r\n".into(),
        "HTTP/1.1 102 Processing\r\n\r\n".repeat(100),
        format!("HTTP/1.1 200 OK\r\nX-Large: {}\r\n\r\n", "x".repeat(256 << 10)),
    ] {
        let sent = response.clone();
        site.origin.raw("/", move |_, mut origin| {
            let sent = sent.clone();
            async move { origin.send(sent).await }
        });
        let mut reader = site.begin("GET /").await;
        let mut answer = reader.head().await;
        while answer.status == 102 {
            answer = reader.head().await;
        }
        assert_eq!(answer.status, 502, "{response:.60}");
    }
}

#[tokio::test]
async fn a_pooled_connection_that_dies_is_retried_for_a_get_and_not_for_a_post() {
    for (request, status) in [("GET /second", 200), ("POST /second", 502)] {
        let site = Site::with("threads: 1").await;
        site.origin.set("/second", "fine");
        site.origin.raw("/first", |_, mut origin| async move {
            origin.send("HTTP/1.1 204 No Content\r\n\r\n").await;
            origin.head().await;
        });
        site.get("/first").await;
        assert_eq!(site.send(request).await.status, status);
        assert_eq!(site.origin.fetches("/second"), usize::from(status == 200));
    }
}

#[tokio::test]
async fn an_expired_copy_stands_in_for_a_dead_origin_unless_forbidden_or_purged() {
    let site = Site::with("routes: [{ path: /strict, cache: { stale_if_down: off } }]").await;
    site.origin.reply("*", Reply::page("old").expired());
    site.origin
        .reply("/must", Reply::page("old").cache_control("max-age=600, must-revalidate").expired());
    site.origin.reply("/ancient", Reply::page("old").header("Age", 600 + 3600));
    let expected =
        [("/plain", 200), ("/must", 504), ("/purged", 502), ("/ancient", 502), ("/strict", 502)];
    for (path, _) in expected {
        site.get(path).await;
    }
    site.purge("/purged").await;
    site.origin.stop().await;
    for (path, status) in expected {
        assert_eq!(site.get(path).await.status, status, "{path}");
    }
    assert!(site.get("/plain").await.cache_status().ends_with("detail=stale-if-down"));
}

#[tokio::test]
async fn stale_if_error_covers_a_5xx_for_an_expired_copy_only() {
    let site = Site::start().await;
    site.origin
        .reply("*", Reply::page("old").cache_control("max-age=600, stale-if-error=600").expired());
    site.origin.reply("/plain", Reply::page("old").expired());
    let expected = [("/covered", 200), ("/covered", 200), ("/plain", 503), ("/purged", 503)];
    for (path, _) in expected {
        site.get(path).await;
    }
    site.purge("/purged").await;
    for path in ["*", "/plain"] {
        site.origin.reply(path, Reply::page("sorry").status(503));
    }
    for (path, status) in expected {
        assert_eq!(site.get(path).await.status, status, "{path}");
    }
}
