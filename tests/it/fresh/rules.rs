//! `covers_query`, `never_store`, `cookies.ignore` and `extensions`.

use crate::support::{Reply, Site, Stall};

#[tokio::test]
async fn with_covers_query_a_purge_takes_the_longer_urls_of_its_page() {
    let site = Site::with("purge: { covers_query: true }\nroutes: [{ path: /sorted, cache: { query: { sort: on } } }, { path: /exact, purge: { covers_query: off } }]\nconsistency: { mode: invalidate }").await;
    for (read, purge, is_covered) in [
        ("/post/1?_rsc=a", "/post/1", true),
        ("/s?q=a+b&_rsc=a", "/s?q=a%20b", true),
        ("/s?q=c&_rsc=a", "/s", true),
        ("/sorted?q=a&_rsc=a", "/sorted?q=a", true),
        ("/s?q=d", "/s?q=e", false),
        ("/post/10?_rsc=a", "/post/1", false),
        ("/post/2", "/post/2?_rsc=a", false),
        ("/exact?a=1", "/exact", false),
    ] {
        site.origin.set("*", "old");
        site.get(read).await;
        site.origin.set("*", "new");
        site.purge(purge).await;
        assert_eq!(site.get(read).await.body == "new", is_covered, "{read}: {purge}");
    }

    site.origin.set("*", "old");
    let (render, early) =
        (site.origin.hold("/slow", Stall::BeforeHead), site.spawn_get("/slow?_rsc=a"));
    render.started().await;
    site.origin.set("*", "new");
    site.purge("/slow").await;
    let late = site.spawn_get("/slow?_rsc=a");
    site.arrived("/slow?_rsc=a", 2).await;
    render.release();
    assert_eq!([early.await.unwrap().body, late.await.unwrap().body], ["old", "new"]);
}

#[tokio::test]
async fn a_response_that_never_store_names_is_passed_and_the_next_is_stored() {
    let site = Site::with("cache: { never_store: 'X-Nextjs-Cache: stale' }").await;
    site.origin.reply("/", Reply::page("old").header("x-nextjs-cache", "STALE"));
    assert!(site.get("/").await.cache_status().contains("detail=never-store"));
    site.origin.reply("/", Reply::page("new").header("x-nextjs-cache", "HIT"));
    let answer = site.read("/", 2).await;
    assert!(answer.is_hit() && answer.body == "new");
}

#[tokio::test]
async fn an_ignored_cookie_reaches_the_origin_and_selects_no_copy() {
    let site = Site::with(
        "cache: { default_lifetime: 1h, cookies: { keep: session, ignore: csrftoken } }",
    )
    .await;
    site.origin.reply("/", Reply::bare("").header("Vary", "Cookie"));
    site.get("/\nCookie: _ga=1; csrftoken=a").await;
    assert_eq!(site.origin.last_request("/").header("cookie").unwrap(), "csrftoken=a");
    assert!(site.get("/\nCookie: csrftoken=b").await.is_hit() && site.get("/").await.is_hit());
    assert!(!site.read("/\nCookie: csrftoken=a; session=1", 2).await.is_hit());
}

#[tokio::test]
async fn a_route_may_take_paths_by_their_extension() {
    let site = Site::with("routes: [{ name: theme, path: /theme/ }, { name: files, path: /theme/, extensions: [css, '*.PNG'] }]").await;
    for (path, route) in [
        ("/theme/a.css?v=1", "files"),
        ("/theme/a.png", "files"),
        ("/theme/a.php?x=.css", "theme"),
        ("/theme/scss", "theme"),
        ("/a.css", "default"),
    ] {
        assert_eq!(site.explain(path).await["route"], route, "{path}");
    }
}
