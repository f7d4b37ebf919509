//! A purge that is spelled otherwise than the key.

use serde_json::json;

use crate::support::{Reply, Site};

/// Reads `read`, sends `purge`, and returns whether the page went.
async fn goes(site: &Site, read: &str, purge: &str) -> bool {
    site.origin.set("*", "old");
    site.freshet.purge(json!({ "all": true })).await;
    assert!(site.read(read, 2).await.is_hit());
    site.origin.set("*", "new");
    match purge.strip_prefix('{') {
        Some(_) => site.freshet.purge(purge.parse().unwrap()).await,
        None => assert_eq!(site.send(purge).await.status, 200, "{purge}"),
    }
    site.get(read).await.body == "new"
}

async fn site(config: &str) -> Site {
    Site::with(&format!(
        "purge: {{ allow: 127.0.0.1 }}\nconsistency: {{ mode: invalidate }}\n{config}"
    ))
    .await
}

#[tokio::test]
async fn every_kind_of_purge_finds_a_page_under_every_query_rule() {
    let read = "/products?utm_source=x&category=shoes&brand=x";
    for rules in ["sort: true", "ignore: utm_*", "sort: true, ignore: utm_*"] {
        let site = site(&format!("cache: {{ query: {{ {rules} }} }}")).await;
        for purge in [
            r#"{"prefixes": ["/products?category=shoes"]}"#,
            r#"{"prefixes": ["/products?utm_source=x&cat"]}"#,
            r#"{"prefixes": ["/products?ut"]}"#,
            r#"{"urls": ["/products?brand=x&utm%5Fsource=x&category=shoes"]}"#,
            "PURGE /products?utm_source=x&category=*",
            "BAN /\nX-Url: ^/products\\?utm_source=x&category=shoes&brand",
        ] {
            assert!(goes(&site, read, purge).await, "{rules}: {purge}");
        }
        for purge in [r#"{"prefixes": ["/products?category=hats"]}"#, "BAN /\nX-Url: ^/product\\?a"]
        {
            assert!(!goes(&site, read, purge).await, "{rules}: {purge}");
        }
    }
}

#[tokio::test]
async fn a_space_is_a_space_however_it_is_escaped() {
    let site = site("").await;
    for (read, purge) in [
        ("/search?q=red+shoes", "PURGE /search?q=red%20shoes"),
        ("/search?q=red%20shoes", "PURGE /search?q=red+s*"),
        ("/search?q=red+shoes", "BAN /\nX-Url: q=red%20shoes$"),
        ("/search?q=red%20shoes", "BAN /\nX-Url: q=red\\+shoes$"),
        ("/caf%c3%a9", "BAN /\nX-Url: ^/caf%C3%A9$"),
    ] {
        assert!(goes(&site, read, purge).await, "{read}: {purge}");
    }
}

#[tokio::test]
async fn a_purge_may_name_the_origin_host_and_leave_out_a_port() {
    let site = site("origin_host: app.internal:3000").await;
    for purge in [
        "BAN /\nX-Host: ^(app\\.internal)$",
        "BAN /\nX-Host: ^app\\.internal:3000$\nX-Url: ^/page",
        "PURGE /p[a]ge\nHost: app.internal:3000\nX-Purge-Method: regex",
        "PURGE /page\nHost: app.internal",
        "PURGE /page\nHost: site.test",
    ] {
        assert!(goes(&site, "/page\nHost: site.test:8080", purge).await, "{purge}");
    }
    assert!(!goes(&site, "/page", "BAN /\nX-Host: ^other$").await);
}

#[tokio::test]
async fn a_tag_outlives_a_304_that_leaves_it_out() {
    for purge in [
        "PURGE /\nxkey: product-7",
        "BAN /\nX-Cache-Tags: product-\\d+",
        "BAN /\nX-Host: site\nX-Cache-Tags: product-7",
    ] {
        let site = site("").await;
        site.origin.serve("/", |request| {
            Reply::page("old").tags("page product-7").expired().validated(1, request)
        });
        site.get("/").await;
        site.origin.serve("/", |request| Reply::page("old").tags("page").validated(1, request));
        assert!(site.read("/", 2).await.is_hit());
        site.origin.set("/", "new");
        site.send(purge).await;
        assert_eq!(site.get("/").await.body, "new", "{purge}");
    }
}

#[tokio::test]
async fn a_wildcard_or_a_copied_url_covers_what_was_meant_and_no_more() {
    let site = site("routes: [{ path: /q, cache: { query: { ignore: utm_* } } }]").await;
    for (read, purge, is_covered) in [
        ("/news/1", "PURGE /news/(.*)", true),
        ("/news/1", "PURGE /news/.+", true),
        ("/a/b%20c.css?v=1", r#"{"urls": ["/*c.css"]}"#, true),
        ("/a/b.js", r#"{"urls": ["/*.css"]}"#, false),
        ("/a", r#"{"prefixes": ["/.w"]}"#, false),
        ("/x?a=1&b=2", r#"{"urls": ["/x?a=1&amp;b=2"]}"#, true),
        ("/y", r#"{"urls": ["\"/y\"\u200b"]}"#, true),
        ("/q/1?utm_x=1", "BAN /\nX-Url: ^/q/.*utm_x", true),
        ("/q/1?utm_x=1", "BAN /\nX-Url: [?&]utm_x=", true),
        ("/other", "BAN /\nX-Url: [?&]page=", false),
    ] {
        assert_eq!(goes(&site, read, purge).await, is_covered, "{read}: {purge}");
    }
}
