//! RFC 9110 and 9111 beyond plain caching, where the public suite does not reach.

use crate::support::process::free_address;
use crate::support::{Freshet, Reply, Site, request};

#[tokio::test]
async fn hop_by_hop_headers_stop_here_in_both_directions() {
    let site = Site::start().await;
    let hop = [
        ("Connection", "X-Hop"),
        ("X-Hop", "1"),
        ("Keep-Alive", "timeout=9"),
        ("Proxy-Connection", "x"),
        ("TE", "trailers"),
        ("Upgrade", "h2c"),
        ("Proxy-Authorization", "x"),
        ("Proxy-Authenticate", "x"),
    ];
    site.origin.reply(
        "/",
        hop.iter().fold(Reply::page(""), |reply, (name, value)| reply.header(name, value)),
    );
    let lines: String = hop.iter().map(|(name, value)| format!("\n{name}: {value}")).collect();
    for method in ["GET", "GET", "POST"] {
        let (answer, seen) =
            (site.send(&format!("{method} /{lines}")).await, site.origin.last_request("/"));
        assert!(
            hop.iter().all(|(name, _)| answer.header(name).or(seen.header(name)).is_none()),
            "{answer:?} {seen:?}"
        );
    }
}

#[tokio::test]
async fn via_is_extended_and_a_loop_ends_with_508() {
    let site = Site::start().await;
    site.origin.reply("/", Reply::page("").header("Via", "1.1 inner"));
    assert_eq!(
        site.get("/\nVia: 1.1 outer").await.header("via").unwrap(),
        "1.1 inner, 1.1 freshet"
    );
    assert!(
        site.origin.last_request("/").header("via").unwrap().starts_with("1.1 outer, 1.1 freshet-")
    );

    let chained = Freshet::start(&format!("origin: {}", site.freshet.address)).await;
    assert_eq!(request(chained.address, "GET /").await.status, 200);
    let address = free_address();
    let command = std::process::Command::new(crate::support::freshet::BINARY);
    let looped = Freshet::start_as(
        command,
        &format!("origin: {address}\nlisten: {address}"),
        &["--admin", "127.0.0.1:0"],
    )
    .await;
    for method in ["GET", "POST"] {
        assert_eq!(request(looped.address, &format!("{method} /")).await.status, 508);
    }
}

#[tokio::test]
async fn unknown_methods_and_statuses_pass_through() {
    let site = Site::start().await;
    site.origin.serve("/", |request| {
        Reply::bare(format!("{} {}", request.method(), request.body)).status(799)
    });
    let answer = site.send("BREW /\n\ncoffee").await;
    assert_eq!((answer.status, answer.body.as_str()), (799, "BREW coffee"));
    assert!(answer.cache_status().contains("fwd=method"));
}

#[tokio::test]
async fn interim_responses_reach_the_reader_who_asked_and_are_not_stored() {
    let site = Site::start().await;
    site.origin.raw("/", |_, mut origin| async move {
        origin.send("HTTP/1.1 103 Early Hints\r\nLink: </a.css>\r\n\r\nHTTP/1.1 200 OK\r\nCache-Control: max-age=600\r\nContent-Length: 0\r\n\r\n").await;
    });
    for method in ["DELETE", "GET"] {
        let mut reader = site.begin(&format!("{method} /")).await;
        let (hints, page) = (reader.head().await, reader.response().await);
        assert_eq!(
            (hints.status, hints.header("link"), page.status, page.header("link")),
            (103, Some("</a.css>".into()), 200, None)
        );
    }
    assert_eq!(site.get("/").await.status, 200);
    assert_eq!(
        site.connect().await.ask("GET / HTTP/1.0\r\nHost: old.test\r\n\r\n").await.status,
        200
    );
}

#[tokio::test]
async fn max_forwards_counts_down_and_stops_at_zero() {
    let site = Site::start().await;
    site.send("OPTIONS /\nMax-Forwards: 3").await;
    assert_eq!(site.origin.last_request("/").header("max-forwards").unwrap(), "2");
    assert_eq!(
        (site.send("OPTIONS /\nMax-Forwards: 0").await.status, site.origin.fetches("/")),
        (200, 1)
    );
}

#[tokio::test]
async fn an_unsafe_request_invalidates_its_target_and_locations_on_its_own_host_only() {
    let site = Site::with("consistency: { mode: invalidate }").await;
    let pages = ["/a/form", "/a/next", "/item", "/item\nHost: other.test"];
    for (status, location, left) in [
        (303, "next", [false, false, true, true]),
        (200, "https://SITE.test/item", [false, true, false, true]),
        (201, "http://other.test/item", [false, true, true, true]),
        (403, "next", [true; 4]),
    ] {
        site.origin.serve("*", move |request| match request.method() {
            "GET" => Reply::page(""),
            _ => Reply::bare("")
                .status(status)
                .header(if status == 200 { "Content-Location" } else { "Location" }, location),
        });
        for page in pages {
            site.get(page).await;
        }
        site.send("POST /a/form\n\nx").await;
        for (page, left) in pages.into_iter().zip(left) {
            assert_eq!(site.get(page).await.is_hit(), left, "{status} {location} {page}");
        }
    }
}

#[tokio::test]
async fn a_cache_group_is_invalidated_by_an_unsafe_request_on_its_own_host_only() {
    let site = Site::with("consistency: { mode: invalidate }").await;
    site.origin.reply("/in", Reply::page("").header("Cache-Groups", "\"other\", \"top scores\""));
    site.origin.reply("/out", Reply::page("").header("Cache-Groups", "\"Top Scores\", \"top\""));
    site.origin
        .reply("/save", Reply::bare("").header("Cache-Group-Invalidation", "\"top scores\""));
    let pages = ["/in", "/out", "/in\nHost: other.test"];
    for (method, left) in [("GET", [false; 3]), ("GET", [true; 3]), ("POST", [false, true, true])] {
        site.send(&format!("{method} /save")).await;
        for (page, left) in pages.into_iter().zip(left) {
            assert_eq!(site.get(page).await.is_hit(), left, "{method} {page}");
        }
    }
}

#[tokio::test]
async fn named_private_fields_go_to_the_first_reader_alone() {
    let site = Site::start().await;
    let reply =
        Reply::page("").cache_control("max-age=600, private=\"X-User\", no-cache=\"x-nonce\"");
    site.origin.reply(
        "/",
        reply.header("X-User", "first").header("X-Nonce", "1").header("X-Shared", "yes"),
    );
    let names = ["x-user", "x-nonce", "x-shared"];
    let (first, second) = (site.get("/").await, site.get("/").await);
    assert_eq!(names.map(|name| first.header(name).is_some()), [true; 3]);
    assert_eq!(
        (second.is_hit(), names.map(|name| second.header(name).is_some())),
        (true, [false, false, true])
    );
}

#[tokio::test]
async fn cdn_cache_control_overrules_cache_control_either_way() {
    let site = Site::start().await;
    site.origin.reply(
        "/shared",
        Reply::bare("").cache_control("no-store").header("CDN-Cache-Control", "max-age=600"),
    );
    site.origin.reply("/private", Reply::page("").header("CDN-Cache-Control", "private"));
    let shared = site.read("/shared", 2).await;
    assert!(shared.is_hit() && shared.header("cache-control").unwrap() == "no-store");
    assert!(!site.read("/private", 2).await.is_hit());
}

#[tokio::test]
async fn a_reload_reaches_the_origin_only_where_a_route_says_so() {
    let site = Site::with("routes: [{ path: /open, cache: { client_reload: revalidate } }]").await;
    site.origin.serve("*", |request| Reply::page("page").validated(1, request));
    for reload in ["Cache-Control: no-cache", "Cache-Control: max-age=0", "Pragma: no-cache"] {
        site.get("/busy").await;
        site.get("/open").await;
        assert!(site.get(&format!("/busy\n{reload}")).await.is_hit());
        assert!(
            site.get(&format!("/open\n{reload}"))
                .await
                .cache_status()
                .contains("fwd=request; fwd-status=304")
        );
    }
}

#[tokio::test]
async fn only_if_cached_no_store_and_max_stale_are_always_obeyed() {
    let site = Site::start().await;
    site.origin.set("/page", "page");
    assert_eq!(site.get("/page\nCache-Control: only-if-cached").await.status, 504);
    site.get("/page\nCache-Control: no-store").await;
    assert!(!site.get("/page").await.is_hit());
    assert!(site.get("/page\nCache-Control: only-if-cached").await.is_hit());

    site.origin.reply("/old", Reply::page("old").expired());
    site.get("/old").await;
    site.origin.set("/old", "new");
    assert_eq!(site.get("/old\nCache-Control: max-stale=60").await.body, "old");
    site.purge("/old").await;
    assert_eq!(site.get("/old\nCache-Control: max-stale").await.body, "new");
}

#[tokio::test]
async fn a_range_of_a_chunked_fill_waits_for_its_length() {
    let site = Site::start().await;
    site.origin.raw("/", |_, mut origin| async move {
        origin.send("HTTP/1.1 200 OK\r\nCache-Control: max-age=600\r\nTransfer-Encoding: chunked\r\n\r\n3\r\n012\r\n").await;
        tokio::task::yield_now().await;
        origin.send("3\r\n345\r\n0\r\n\r\n").await;
    });
    let part = site.get("/\nRange: bytes=2-3").await;
    assert_eq!(
        (part.body.as_str(), part.header("content-range").unwrap()),
        ("23", "bytes 2-3/6".into())
    );
}

#[tokio::test]
async fn an_http_1_0_client_gets_no_chunks_and_keeps_its_connection_if_it_asks() {
    let site = Site::start().await;
    site.origin.set("/page", "page");
    site.origin.raw("/stream", |_, mut origin| async move {
        origin
            .send("HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nhi\r\n0\r\n\r\n")
            .await
    });
    let mut client = site.connect().await;
    let page = client.ask("GET /page HTTP/1.0\r\nConnection: keep-alive\r\n\r\n").await;
    let stream = client.ask("GET /stream HTTP/1.0\r\nConnection: keep-alive\r\n\r\n").await;
    assert_eq!(
        [page.header("connection").unwrap(), stream.header("connection").unwrap()],
        ["keep-alive", "close"]
    );
    assert_eq!((stream.header("transfer-encoding"), stream.body.as_str()), (None, "hi"));
}
