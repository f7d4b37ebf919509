//! Freshet's own requests, which must bring what a reader's would.

use std::time::Duration;

use crate::support::{Message, Reply, Site, until};

const READER: &str = "/api\nAccept: application/json\nOrigin: https://app.test\nX-Api-Version: 2\nX-Request-Id: 7\nCookie: id=1";

/// Answers by the request's headers, and says nothing of `Vary`.
fn api(version: u32) -> impl Fn(&Message) -> Reply {
    move |request| {
        let field = |name| request.header(name).unwrap_or("none".into());
        let kind =
            if field("accept") == "application/json" { "application/json" } else { "text/html" };
        Reply::page(format!("{version} {}", field("x-api-version")))
            .header("Content-Type", kind)
            .header("Access-Control-Allow-Origin", field("origin"))
    }
}

async fn fetches(site: &Site, purpose: &str) -> f64 {
    site.freshet.metric("freshet_fetches_total", &[&format!("purpose={purpose}")]).await
}

async fn background_rests(site: &Site) {
    until("the queue to empty", async || {
        site.freshet.metric("freshet_background_queue", &[]).await == 0.0
    })
    .await;
}

#[tokio::test]
async fn every_kind_of_background_fetch_brings_what_the_readers_would_get() {
    for (config, purges, purpose) in [
        ("", true, "push"),
        ("consistency: { mode: push, swap_within: 20s }", true, "swap"),
        ("consistency: { watch: 50ms }", false, "watch"),
        ("audit: { sample: 1, max_per_second: 1000 }", false, "audit"),
    ] {
        let site = Site::with(config).await;
        site.origin.serve("/api", api(1));
        site.read(READER, 40).await;
        site.origin.serve("/api", api(2));
        if purges {
            site.purge("/api").await;
            site.refreshed("/api").await;
        }
        until("the new version", async || site.get(READER).await.body.starts_with('2')).await;

        let answer = site.get(READER).await;
        assert!(answer.is_hit() && answer.body == "2 2", "{purpose}: {answer:?}");
        assert_eq!(answer.header("access-control-allow-origin").unwrap(), "https://app.test");
        assert!(
            fetches(&site, purpose).await > 0.0 && fetches(&site, "reader").await == 1.0,
            "{purpose}"
        );
        let own = site.origin.last_request("/api");
        assert_eq!(
            ["cookie", "x-request-id", "x-forwarded-for"].map(|name| own.header(name)),
            [None, None, None]
        );
    }
}

#[tokio::test]
async fn an_answer_that_is_about_our_request_is_neither_stored_nor_stale() {
    for stranger in [
        Reply::page("a login form").header("Content-Type", "text/html"),
        Reply::page("bad request").status(400),
        Reply::page("").status(302).header("Location", "/login"),
    ] {
        let site = Site::with("audit: { sample: 1, max_per_second: 1000 }").await;
        site.origin.serve("/api", move |request| match request.header("cookie") {
            Some(_) => api(1)(request),
            None => stranger.clone(),
        });
        assert!(site.read(READER, 40).await.is_hit());
        until("the audits", async || {
            site.freshet.metric("freshet_audits_total", &[]).await >= 39.0
        })
        .await;
        assert_eq!(site.freshet.metric("freshet_audits_total", &["result=stale"]).await, 0.0);

        site.read(READER, 40).await;
        site.purge("/api").await;
        until("the push", async || fetches(&site, "push").await > 0.0).await;
        background_rests(&site).await;
        assert_eq!(site.get(READER).await.body, "1 2");
    }
}

#[tokio::test]
async fn a_cookie_for_whoever_has_none_does_not_cost_a_fresh_copy() {
    let site = Site::start().await;
    // Slow to render, so that it is refreshed as soon as the last third of its lifetime begins.
    site.origin.serve("/page", |request| match request.header("cookie") {
        Some(_) => {
            Reply::page("page").cache_control("max-age=10").after(Duration::from_millis(1500))
        }
        None => Reply::page("page").header("Set-Cookie", "id=new"),
    });
    until("the refresh", async || {
        site.get("/page\nCookie: id=1").await;
        site.origin.fetches("/page") > 1
    })
    .await;
    background_rests(&site).await;
    assert!(site.get("/page\nCookie: id=1").await.is_hit());
    assert_eq!((fetches(&site, "refresh").await, fetches(&site, "reader").await), (1.0, 1.0));
}

#[tokio::test]
async fn swaps_that_time_out_use_up_none_of_the_rate() {
    let config = "consistency: { mode: push, swap_within: 1ms, rebound: off }\nbackground: { max_per_second: 10, max_concurrent: 1000 }";
    let site = Site::with(config).await;
    site.origin.reply("*", Reply::page("").tags("all").after(Duration::from_millis(50)));
    site.origin.reply("/other", Reply::page("").after(Duration::from_millis(50)));
    for path in (0..20).map(|page| format!("/{page}")).chain(["/other".into()]) {
        site.read(&path, 10).await;
    }
    // If each of these booked its twenty swaps, no push would start for over a minute.
    for _ in 0..40 {
        site.purge_tag("all").await;
    }
    site.purge("/other").await;
    site.refreshed("/other").await;
}

/// Answers by `X-Requested-With`, and says nothing of `Vary`.
fn page_or_fragment(version: u32) -> impl Fn(&Message) -> Reply {
    move |request| {
        Reply::page(format!(
            "{version} {}",
            request.header("x-requested-with").unwrap_or("page".into())
        ))
    }
}

#[tokio::test]
async fn a_reader_who_only_hits_cannot_shape_the_page_for_others() {
    let site = Site::with("audit: { sample: 1, max_per_second: 1000 }").await;
    site.origin.serve("/", page_or_fragment(1));
    site.read("/", 30).await;
    site.read("/\nX-Requested-With: fragment", 10).await;
    until("the audits", async || {
        site.freshet.metric("freshet_audits_total", &["result=current"]).await == 39.0
    })
    .await;
    site.origin.serve("/", page_or_fragment(2));
    site.purge("/").await;
    site.refreshed("/").await;
    assert_eq!(site.get("/").await.body, "2 page");
}

#[tokio::test]
async fn what_an_odd_request_stored_does_not_outlive_a_purge() {
    let site = Site::with("consistency: { mode: push }").await;
    site.origin.serve("/", page_or_fragment(1));
    site.get("/\nX-Requested-With: fragment").await;
    site.read("/", 30).await;
    site.origin.serve("/", page_or_fragment(2));
    site.purge("/").await;
    background_rests(&site).await;
    assert_eq!(site.read("/", 30).await.body, "2 page");

    site.origin.serve("/", page_or_fragment(3));
    site.purge("/").await;
    site.refreshed("/").await;
    assert_eq!(site.get("/").await.body, "3 page");
}

#[tokio::test]
async fn a_page_that_was_fetched_with_a_key_is_not_fetched_without_one() {
    let site =
        Site::with("consistency: { mode: push }\naudit: { sample: 1, max_per_second: 1000 }").await;
    site.origin.serve("/", |request| {
        Reply::page(request.header("x-api-key").map_or("no key", |_| "data"))
    });
    for _ in 0..3 {
        assert_eq!(site.read("/\nX-Api-Key: k", 20).await.body, "data");
        site.purge("/").await;
    }
    background_rests(&site).await;
    assert_eq!(site.origin.fetches("/"), 3);
}
