//! Purges as real applications send them. In each, the page goes and a bystander stays.

use crate::support::{Reply, Site, request};

const CONFIG: &str =
    "purge: { allow: 127.0.0.1, get_prefix: /purge }\nconsistency: { mode: invalidate }";
const PAGE: &str = "/news/1";
const BYSTANDER: &str = "/newsletter/1";

/// Two cached pages, with `header` set to each of `tags`.
async fn site_with(header: &str, tags: [&str; 2]) -> Site {
    let site = Site::with(CONFIG).await;
    for (path, tags, kind) in [(PAGE, tags[0], "text/html"), (BYSTANDER, tags[1], "text/plain")] {
        site.origin
            .reply(path, Reply::page(path).header(header, tags).header("Content-Type", kind));
        assert_eq!(site.get(path).await.header(header), None);
    }
    site
}

/// Which of the page and the bystander are still current. Reading them stores them again.
async fn current(site: &Site) -> [bool; 2] {
    [site.get(PAGE).await, site.get(BYSTANDER).await]
        .map(|answer| answer.is_hit() && !answer.cache_status().contains("soft"))
}

async fn check(header: &str, tags: [&str; 2], purges: &[&str]) {
    let site = site_with(header, tags).await;
    for purge in purges {
        let answer = site.send(purge).await;
        assert_eq!(
            (answer.status, current(&site).await),
            (200, [false, true]),
            "{purge}\n{}",
            answer.body
        );
    }
}

async fn check_all(purge: &str) {
    let site = site_with("xkey", ["a", "b"]).await;
    assert_eq!(
        (site.send(purge).await.status, current(&site).await),
        (200, [false, false]),
        "{purge}"
    );
}

#[tokio::test]
async fn wagtail_and_mediawiki() {
    check(
        "xkey",
        ["a", "a"],
        &["PURGE /news/1\nUser-Agent: Wagtail-frontendcache/6.0", "PURGE http://site.test/news/1"],
    )
    .await;
}

#[tokio::test]
async fn wordpress() {
    let purges = [
        "PURGE /news/1\nX-Purge-Method: default",
        "PURGE /news/.*\nX-Purge-Method: regex",
        "PURGE /news/[0-9]+$\nX-Purge-Method: regex",
        "PURGE /\nX-Purge-Method: tags\nX-Cache-Tags-Pattern: p-1|t-9",
        "GET /purge/news/1",
        "GET /purge/news/*",
    ];
    check("X-Cache-Tags", ["home,p-1", "home,p-10,wp-1"], &purges).await;
    check_all("PURGE /.*\nX-Purge-Method: regex").await;
}

#[tokio::test]
async fn a_wordpress_regex_stays_on_its_host_and_the_get_dialect_is_opt_in() {
    let site = site_with("xkey", ["a", "b"]).await;
    for target in ["/.*", "/(news|x).*"] {
        assert_eq!(
            site.send(&format!("PURGE {target}\nX-Purge-Method: regex\nHost: other.test"))
                .await
                .status,
            200
        );
    }
    assert_eq!(current(&site).await, [true, true]);
    assert_eq!(
        Site::with("purge: { allow: 127.0.0.1 }").await.get("/purge/news/1").await.body,
        "no such page"
    );
}

#[tokio::test]
async fn drupal() {
    for header in ["Cache-Tags", "Purge-Cache-Tags", "X-Cache-Tags"] {
        let purges = ["|", ",", " "]
            .map(|gap| format!("BAN /\nHost: 127.0.0.1\n{header}: config:system.site{gap}node:1"));
        check(
            header,
            ["rendered node:1", "rendered node:10 config:systemXsite"],
            &purges.each_ref().map(String::as_str),
        )
        .await;
    }
}

#[tokio::test]
async fn magento() {
    let many: String = (100..3000).map(|product| format!("cat_p_{product},")).collect();
    let purges = [
        "PURGE /\nHost: 127.0.0.1\nX-Magento-Tags-Pattern: ((^|,)cat_c_9(,|$))|((^|,)cat_p_1(,|$))",
        "PURGE /\nX-Magento-Tags-Pattern: ((^|,)cat_p_\\d(,|$))",
    ];
    check("X-Magento-Tags", [&format!("{many}cat_p_1"), &format!("{many}cat_p_10")], &purges).await;
    check_all("PURGE /\nX-Magento-Tags-Pattern: .*").await;
}

#[tokio::test]
async fn fos_http_cache_bans() {
    let ban = |host, url, kind, tags| {
        format!(
            "BAN /\nHost: 127.0.0.1\nX-Host: {host}\nX-Url: {url}\nX-Content-Type: {kind}{tags}"
        )
    };
    let purges = [
        ban(".*", ".*", ".*", "\nX-Cache-Tags: (^|,)(a\\-1|b)(,|$)"),
        ban("^(site\\.test|other\\.test)$", "^/news/", ".*", ""),
        ban(".*", ".*", "text/html", ""),
        ban("SITE", "^/news", ".*", "\nX-Cache-Tags: (^|,)(a\\-1)(,|$)"),
        ban(".*", "^/news/", ".*", "\nX-Cache-Tags: (^|,)(both)(,|$)"),
    ];
    check("X-Cache-Tags", ["both,a-1", "both,a-10,ab"], &purges.each_ref().map(String::as_str))
        .await;
    check_all(&ban(".*", ".*", ".*", "")).await;
}

#[tokio::test]
async fn fos_http_cache_xkey() {
    check(
        "xkey",
        ["x a", "x ab"],
        &["PURGEKEYS /\nxkey-purge: b a", "PURGEKEYS /\nxkey-softpurge: a"],
    )
    .await;
    let site = site_with("xkey", ["a", "b"]).await;
    site.send("PURGEKEYS /\nxkey-softpurge: a\nxkey-purge: b").await;
    assert!(
        site.get(PAGE).await.cache_status().contains("soft-purge")
            && !site.get(BYSTANDER).await.is_hit()
    );
}

#[tokio::test]
async fn api_platform() {
    let purges = [
        "BAN /\nApiPlatform-Ban-Regex: (/books/1|/books/2)($|\\,)",
        "PURGE /\nxkey: /books/2 /books/1",
        "PURGE /\nSurrogate-Key: /books/2, /books/1",
    ];
    check("Cache-Tags", ["/books,/books/1", "/books,/books/10,/old/books/1"], &purges).await;
}

#[tokio::test]
async fn shopware() {
    check("xkey", ["product-1 nav", "product-10 nav"], &["PURGE /\nxkey: product-1 product-2"])
        .await;
    check_all("BAN /\nUser-Agent: GuzzleHttp/7\nAccept-Encoding: gzip\nContent-Length: 0\ntraceparent: 00\nX-Forwarded-For: 127.0.0.1").await;
}

#[tokio::test]
async fn fastly_clients() {
    let site = site_with("Surrogate-Key", ["x a/1", "x a/10"]).await;
    for (purge, left) in [
        ("POST /service/ID/purge/a%2F1\nFastly-Key: any", [false, true]),
        ("POST /service/ID/purge\nFastly-Key: any\nSurrogate-Key: b a/1", [false, true]),
        (
            "POST /service/ID/purge\nFastly-Key: any\n\n{\"surrogate_keys\": [\"a/1\"]}",
            [false, true],
        ),
        ("POST /purge/site.test/news/1\nFastly-Key: any", [false, true]),
        ("POST /service/ID/purge_all\nFastly-Key: any", [false, false]),
    ] {
        let answer = request(site.freshet.admin, purge).await;
        assert_eq!(
            (answer.body.as_str(), current(&site).await),
            (r#"{"status":"ok"}"#, left),
            "{purge}"
        );
    }
    for (purge, status) in [
        ("POST /service/ID/purge\nFastly-Key: any", 400),
        ("POST /service/ID/purge_all", 415),
        ("POST /service/ID/version\nFastly-Key: any", 404),
    ] {
        assert_eq!(
            (request(site.freshet.admin, purge).await.status, current(&site).await),
            (status, [true, true]),
            "{purge}"
        );
    }
    request(
        site.freshet.admin,
        "POST /service/ID/purge/a/1\nFastly-Key: any\nFastly-Soft-Purge: 1",
    )
    .await;
    assert!(site.get(PAGE).await.cache_status().contains("soft-purge"));
}

#[tokio::test]
async fn cloudflare_style_origins() {
    let site = site_with("Cache-Tag", ["x,a", "x,ab"]).await;
    site.purge_tag("a").await;
    assert_eq!(current(&site).await, [false, true]);
}

#[tokio::test]
async fn a_purge_that_cannot_be_understood_gets_400_with_the_reason_and_changes_nothing() {
    let site = site_with("xkey", ["a", "b"]).await;
    for (purge, reason) in [
        ("BAN /\nX-Ban-Url: ^/news", "`X-Ban-Url`"),
        ("BAN /\nX-Url: .*\nX-Host: .*\nX-My-Tags: (a)", "`X-My-Tags`"),
        ("BAN /(news|x)", "send it in X-Url"),
        ("BAN /\nX-Host: ^site.test$\nX-My-Tags: zzz", "`X-My-Tags`"),
        ("BAN /\nX-Host: .*\nxkey-purge: zzz", "cannot be combined"),
        ("BAN /\nX-Purge-Method: exact", "belongs to a PURGE"),
        ("PURGE /\nX-Url: .*", "belongs to a BAN"),
        ("BAN /\nCache-Tags:", "names no tag"),
        ("BAN /\nX-Url:", "would match everything"),
        ("BAN /\nX-Url: (", "unclosed group"),
        ("BAN /\nX-Url: (?<!a)b", "look-around"),
        ("BAN /\nX-Url: (a{1000}){1000}", "size limit"),
        ("BAN /\n\n{\"tags\": [\"a\"]}", "has a body"),
        ("PURGE /\nX-Magento-Tags-Pattern: a|", "would match everything"),
        ("PURGE /\nX-Purge-Method: tags", "X-Cache-Tags-Pattern is missing"),
        ("PURGE /\nX-Purge-Method: glob", "`glob`"),
        ("PURGE /\nX-Invalidate-Tag: a", "`X-Invalidate-Tag`"),
        ("PURGEKEYS /", "xkey-purge"),
    ] {
        let answer = site.send(purge).await;
        assert!(answer.status == 400 && answer.body.contains(reason), "{purge}\n{}", answer.body);
    }
    assert_eq!(current(&site).await, [true, true]);
}

#[tokio::test]
async fn every_dialect_is_forbidden_to_a_sender_who_is_not_allowed() {
    let site = site_with("xkey", ["a", "b"]).await;
    for purge in ["PURGE /news/1", "BAN /", "PURGEKEYS /\nxkey-purge: a", "GET /purge/news/1"] {
        assert_eq!(site.send(&format!("{purge}\nX-Forwarded-For: 192.0.2.1")).await.status, 403);
    }
    assert_eq!(current(&site).await, [true, true]);
}

#[tokio::test]
async fn a_pattern_is_fenced_and_pushed_like_any_change() {
    let site = Site::with("purge: { allow: 127.0.0.1 }").await;
    site.origin.reply(PAGE, Reply::page("first").header("X-Cache-Tags", "p-1"));
    site.read(PAGE, 40).await;
    let ban = "BAN /\nX-Cache-Tags: (^|,)p-\\d+(,|$)";
    let overtaken = site.origin.hold(PAGE, crate::support::Stall::BeforeHead);
    site.send(ban).await;
    overtaken.started().await;
    site.origin.reply(PAGE, Reply::page("second").header("X-Cache-Tags", "p-1"));
    site.send(ban).await;
    overtaken.release();

    site.refreshed(PAGE).await;
    assert_eq!(site.get(PAGE).await.body, "second");
}

#[tokio::test]
async fn wildcards_and_open_ended_regexes_cover_what_they_mean() {
    let purges = [
        "PURGE /news/*",
        "PURGE /news/.*",
        "BAN /news/.*",
        "BAN /news/1\nHost: 127.0.0.1",
        "PURGE /news/1\nX-Host: site.test",
        "PURGE /\nX-Magento-Tags-Pattern: ^node:",
        "BAN /\nX-Cache-Tags: node:[0-9]+",
    ];
    check("X-Cache-Tags", ["x,node:1", "x,subnode:1"], &purges).await;
    check_all("BAN /.*").await;
}
