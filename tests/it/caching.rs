//! Caching by the origin's headers: hits, variants, revalidation, ranges and `Cache-Status`.

use crate::support::{Reply, Site, Stall};

#[tokio::test]
async fn a_second_read_is_a_hit_with_the_origins_date_and_an_age() {
    let site = Site::start().await;
    let date =
        httpdate::fmt_http_date(std::time::SystemTime::now() - std::time::Duration::from_secs(20));
    site.origin.reply(
        "/page",
        Reply::page("hello")
            .header("Date", &date)
            .header("Age", 100)
            .header("X-Mixed-CASE", "kept"),
    );
    let (miss, hit) = (site.get("/page").await, site.get("/page").await);

    assert!(
        miss.cache_status().starts_with("Freshet; fwd=uri-miss; fwd-status=200; ttl="),
        "{miss:?}"
    );
    assert!(
        miss.cache_status().ends_with("; stored")
            && hit.cache_status().starts_with("Freshet; hit; ttl=")
    );
    assert!((100..130).contains(&hit.header("age").unwrap().parse().unwrap()));
    assert_eq!((hit.body.as_str(), hit.header("date").unwrap()), ("hello", date));
    assert!(hit.headers.contains(&("X-Mixed-CASE".into(), "kept".into())));
    assert_eq!([site.requests("miss").await, site.requests("hit").await], [1.0, 1.0]);
}

#[tokio::test]
async fn hosts_and_queries_are_separate_objects() {
    let site = Site::start().await;
    site.origin
        .serve("/page", |request| Reply::page(request.header("host").unwrap() + request.target()));
    for _miss_then_hit in 0..2 {
        for (host, target) in [
            ("a.test", "/page"),
            ("b.test", "/page"),
            ("a.test:81", "/page"),
            ("a.test", "/page?1"),
        ] {
            assert_eq!(
                site.get(&format!("{target}\nHost: {host}")).await.body,
                format!("{host}{target}")
            );
        }
    }
    assert_eq!(site.origin.fetches("/page"), 4);
}

#[tokio::test]
async fn there_is_no_default_lifetime_and_explain_says_so() {
    let site = Site::start().await;
    site.origin.reply("/page", Reply::bare("dynamic"));
    assert!(site.read("/page", 3).await.cache_status().ends_with("detail=no-lifetime"));
    assert_eq!((site.origin.fetches("/page"), site.requests("pass").await), (3, 3.0));
    assert!(
        site.explain("/page").await["reason"]
            .as_str()
            .unwrap()
            .starts_with("It is not stored: it has no lifetime")
    );
}

#[tokio::test]
async fn an_expired_copy_is_revalidated_and_the_304_updates_its_headers() {
    let site = Site::start().await;
    site.origin.serve("/page", |request| {
        Reply::page("body")
            .expired()
            .header("X-Kept", "1")
            .header("X-Build", "1")
            .validated("v", request)
    });
    site.get("/page").await;
    site.origin.serve("/page", |request| {
        Reply::page("not sent").header("X-Build", "2").validated("v", request)
    });

    for answer in [site.get("/page").await, site.get("/page").await] {
        assert_eq!((answer.status, answer.body.as_str()), (200, "body"));
        assert_eq!(
            [answer.header("x-kept").unwrap(), answer.header("x-build").unwrap()],
            ["1", "2"]
        );
    }
    assert_eq!([site.requests("expired").await, site.requests("hit").await], [1.0, 1.0]);
}

#[tokio::test]
async fn a_304_for_another_version_is_not_believed() {
    let site = Site::start().await;
    site.origin.reply("/page", Reply::page("old").expired().header("ETag", "\"1\""));
    site.get("/page").await;
    site.origin.serve("/page", |request| {
        Reply::page("new")
            .header("ETag", "\"2\"")
            .status(if request.header("if-none-match").is_some() { 304 } else { 200 })
    });
    assert_eq!(site.get("/page").await.body, "new");
}

#[tokio::test]
async fn a_visitors_condition_is_answered_here_and_still_fills_the_cache() {
    let site = Site::start().await;
    site.origin.serve("/page", |request| {
        Reply::page("body").header("Content-Type", "text/html").validated("v", request)
    });
    for _miss_then_hit in 0..2 {
        let answer = site.get("/page\nIf-None-Match: \"v\"").await;
        assert_eq!(
            (answer.status, answer.header("etag").unwrap(), answer.header("content-type")),
            (304, "\"v\"".into(), None)
        );
    }
    assert_eq!(site.get("/page\nIf-None-Match: \"other\"").await.body, "body");
    assert_eq!(site.origin.fetches("/page"), 1);
}

#[tokio::test]
async fn head_and_get_share_one_copy() {
    let site = Site::start().await;
    site.origin.set("/page", "12345");
    for _miss_then_hit in 0..2 {
        assert_eq!(site.send("HEAD /page").await.header("content-length").unwrap(), "5");
    }
    assert_eq!(site.get("/page").await.body, "12345");
    assert_eq!(site.origin.fetches("/page"), 1);
}

#[tokio::test]
async fn a_range_first_gets_206_and_then_a_plain_request_gets_the_whole_body() {
    let site = Site::start().await;
    site.origin.set("/file", "0123456789");
    let render = site.origin.hold("/file", Stall::MidBody);
    let part = site.get("/file\nRange: bytes=2-4").await;
    assert_eq!(
        (part.status, part.body.as_str(), part.header("content-range").unwrap()),
        (206, "234", "bytes 2-4/10".into())
    );
    render.release();

    let whole = site.get("/file").await;
    assert_eq!((whole.status, whole.body.as_str()), (200, "0123456789"));
    assert_eq!(site.get("/file\nRange: bytes=-2").await.body, "89");
    let beyond = site.get("/file\nRange: bytes=10-").await;
    assert_eq!(
        (beyond.status, beyond.header("content-range").unwrap(), beyond.header("cache-control")),
        (416, "bytes */10".into(), None)
    );
    assert_eq!(site.origin.fetches("/file"), 1);
}

#[tokio::test]
async fn a_far_range_of_a_file_too_large_to_store_is_left_to_the_origin() {
    let site = Site::with("cache: { max_object: 1MiB }").await;
    let length = 6 << 20;
    site.origin.serve("/video", move |request| match request.header("range") {
        Some(_) => Reply::page("end")
            .status(206)
            .header("Content-Range", format!("bytes {}-{}/{length}", length - 3, length - 1)),
        None => Reply::page("x".repeat(length)),
    });
    for _ in 0..2 {
        let part = site.get("/video\nRange: bytes=-3").await;
        assert_eq!((part.status, part.body.as_str()), (206, "end"));
    }
    assert_eq!(site.get("/video").await.body.len(), length);
}

#[tokio::test]
async fn stale_while_revalidate_answers_at_once_but_never_for_a_purged_copy() {
    let site = Site::with("consistency: { mode: invalidate }").await;
    let page = |body| Reply::page(body).cache_control("max-age=600, stale-while-revalidate=600");
    site.origin.reply("*", page("old").expired());
    site.get("/expired").await;
    site.get("/purged").await;
    site.origin.reply("*", page("new"));
    site.purge("/purged").await;

    assert_eq!([site.get("/expired").await.body, site.get("/purged").await.body], ["old", "new"]);
    site.refreshed("/expired").await;
    assert_eq!(site.get("/expired").await.body, "new");
}

#[tokio::test]
async fn memory_is_bounded_with_the_overhead_included() {
    let site = Site::with("cache: { memory: 1MiB }").await;
    site.origin.set("*", "");
    let mut connection = site.connect().await;
    for page in 0..4000 {
        connection.ask(&crate::support::client::wire(&format!("GET /{page}"), "a")).await;
    }
    let in_transit = async || site.freshet.metric("freshet_memory_bytes", &["use=transit"]).await;
    crate::support::until("the last fill to end", async || in_transit().await == 0.0).await;
    let metrics = site.freshet.metrics().await;
    assert!(
        (500_000.0..=1_048_576.0).contains(&metrics.sum("freshet_memory_bytes", &[])),
        "{}",
        metrics.0
    );
    assert!(metrics.sum("freshet_evictions_total", &[]) > 2000.0);

    site.origin.set("/new", "x".repeat(10_000));
    let first = site.get("/new").await;
    assert!(
        first.cache_status().ends_with("detail=no-room")
            && first.header("age").as_deref() != Some("0")
    );
    let not_stored = async || site.explain("/new").await["not_stored"].clone();
    assert_eq!(not_stored().await, "the cache is full, and stores a page at its second read");
    assert!(site.get("/new").await.cache_status().ends_with("; stored"));
    assert!(site.get("/new").await.is_hit() && not_stored().await.is_null());
}

#[tokio::test]
async fn a_route_has_its_own_origin_and_its_own_label() {
    let api = crate::support::Origin::start().await;
    let site = Site::with(&format!(
        "routes:\n- {{ name: api, host: '*.site.test', path: /api/, origin: '{}' }}",
        api.address
    ))
    .await;
    site.origin.set("*", "site");
    api.set("*", "api");
    for (request, body) in [
        ("/api/x\nHost: www.site.test:8080", "api"),
        ("/%61pi/x\nHost: a.site.test", "api"),
        ("/apix\nHost: www.site.test", "site"),
        ("/api/x", "site"),
    ] {
        assert_eq!(site.get(request).await.body, body, "{request}");
    }
    assert_eq!(site.freshet.metric("freshet_requests_total", &["route=api"]).await, 2.0);
}
