//! Validators that lie, pages that turn private, and variants that nobody reads.

use super::{EVERY_HIT, audit, audits, fetches};
use crate::support::{Reply, Site, until};

#[tokio::test]
async fn a_change_under_one_entity_tag_is_found_by_every_kind_of_check() {
    for (config, lifetime) in [
        (EVERY_HIT, "max-age=600"),
        ("consistency: { watch: 50ms }", "max-age=600"),
        ("consistency: { stale_target: 1% }", "max-age=600"),
        ("", "max-age=0"),
    ] {
        let site = Site::with(config).await;
        let publish = |text| {
            site.origin.serve("/feed", move |request| {
                Reply::page(text).cache_control(lifetime).validated("same", request)
            })
        };
        publish("old");
        site.get("/feed").await;
        publish("new");
        until("the new feed", async || site.read("/feed", 5).await.body == "new").await;
        until("the lie to be known", async || {
            site.explain("/feed").await["validator_lies"] == true
        })
        .await;
        assert_eq!(site.get("/feed\nIf-None-Match: \"same\"").await.status, 200, "{config}");

        site.origin.forget();
        publish("newer");
        until("the next feed", async || site.read("/feed", 5).await.body == "newer").await;
        let is_conditional =
            |request: &&crate::support::Message| request.header("if-none-match").is_some();
        assert_eq!(
            site.origin.requests("/feed").iter().filter(is_conditional).count(),
            0,
            "{config}"
        );
    }
}

#[tokio::test]
async fn a_page_that_turns_private_is_dropped() {
    for config in ["consistency: { watch: 50ms }", "consistency: { stale_target: 1% }", EVERY_HIT] {
        for forbidding in ["private, no-store", "private", "no-store"] {
            let site = Site::with(config).await;
            site.origin.set("/", "public");
            site.read("/", 20).await;
            site.origin.reply("/", Reply::page("for members").cache_control(forbidding));
            until("the copy to go", async || site.read("/", 5).await.body == "for members").await;
            assert!(!site.get("/").await.is_hit(), "{config}");
        }
    }
}

#[tokio::test]
async fn a_private_answer_to_whoever_has_no_cookie_is_no_change() {
    let site = Site::with(EVERY_HIT).await;
    site.origin.serve("/", |request| match request.header("cookie") {
        Some(_) => Reply::page("page"),
        None => Reply::page("page").cache_control("private").header("Set-Cookie", "id=2"),
    });
    site.get("/\nCookie: id=1").await;
    audit(&site, "/\nCookie: id=1").await;
    assert_eq!(audits(&site, "unverifiable").await, 1.0);
}

#[tokio::test]
async fn only_variants_that_are_read_are_polled() {
    let site = Site::with("consistency: { watch: 50ms }").await;
    site.origin.reply("/", Reply::page("").header("Vary", "User-Agent"));
    site.read("/\nUser-Agent: regular", 5).await;
    for agent in 0..30 {
        site.get(&format!("/\nUser-Agent: once-{agent}")).await;
    }
    site.origin.forget();
    let before = fetches(&site, "watch").await;
    until("ten polls", async || {
        site.read("/\nUser-Agent: regular", 5).await.is_hit()
            && fetches(&site, "watch").await >= before + 10.0
    })
    .await;
    assert!(
        site.origin
            .requests("/")
            .iter()
            .all(|poll| poll.header("user-agent").unwrap() == "regular")
    );
}
