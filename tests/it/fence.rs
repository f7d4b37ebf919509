//! The promise: after an acknowledged change, no request that starts gets the older version.

use serde_json::{Value, json};

use crate::support::{Reply, Site, Stall};

fn every_kind_of_purge() -> [Value; 4] {
    [
        json!({ "urls": [Site::url("/score")] }),
        json!({ "tags": ["match"] }),
        json!({ "prefixes": ["/sc"] }),
        json!({ "all": true }),
    ]
}

#[tokio::test]
async fn a_purge_during_a_fetch_keeps_the_old_version_out() {
    for stall in [Stall::BeforeHead, Stall::MidBody] {
        for purge in every_kind_of_purge() {
            let site = Site::start().await;
            site.origin.reply("/score", Reply::page("1-0").tags("match"));
            let render = site.origin.hold("/score", stall);
            let first = site.spawn_get("/score");
            render.started().await;

            site.origin.reply("/score", Reply::page("2-0").tags("match"));
            site.freshet.purge(purge.clone()).await;
            let during = site.spawn_get("/score");
            site.arrived("/score", 2).await;
            render.release();

            assert_eq!(first.await.unwrap().body, "1-0", "{stall:?} {purge}");
            assert_eq!(during.await.unwrap().body, "2-0", "{stall:?} {purge}");
            assert_eq!(site.get("/score").await.body, "2-0", "{stall:?} {purge}");
        }
    }
}

#[tokio::test]
async fn an_overtaken_fetch_that_lands_last_does_not_replace_the_new_copy() {
    let site = Site::start().await;
    site.origin.set("/score", "1-0");
    let render = site.origin.hold("/score", Stall::BeforeHead);
    let first = site.spawn_get("/score");
    render.started().await;
    site.origin.set("/score", "2-0");
    site.purge("/score").await;
    assert_eq!(site.get("/score").await.body, "2-0");

    render.release();
    assert_eq!(first.await.unwrap().body, "1-0");
    let later = site.get("/score").await;
    assert!(later.is_hit() && later.body == "2-0", "{later:?}");
}

#[tokio::test]
async fn a_reader_who_joined_before_the_purge_is_not_sent_round_again() {
    let site = Site::with("consistency: { mode: invalidate }").await;
    site.origin.set("/score", "1-0");
    let render = site.origin.hold("/score", Stall::BeforeHead);
    let first = site.spawn_get("/score");
    render.started().await;
    site.purge("/unrelated").await;
    let second = site.spawn_get("/score");
    site.arrived("/score", 2).await;
    site.purge("/score").await;
    render.release();

    assert_eq!([first.await.unwrap().body, second.await.unwrap().body], ["1-0", "1-0"]);
    assert_eq!(site.origin.fetches("/score"), 1);
}

#[tokio::test]
async fn a_304_that_a_purge_overtakes_revives_nothing_by_its_old_or_its_new_tags() {
    for tag in ["old", "new"] {
        let site = Site::with("consistency: { mode: invalidate }").await;
        site.origin.serve("/score", |request| {
            Reply::page("1-0").tags("old").expired().validated(1, request)
        });
        site.get("/score").await;
        site.origin.serve("/score", |request| Reply::page("1-0").tags("new").validated(1, request));
        let render = site.origin.hold("/score", Stall::BeforeHead);
        let revalidating = site.spawn_get("/score");
        render.started().await;

        site.origin.serve("/score", |request| Reply::page("2-0").validated(2, request));
        site.purge_tag(tag).await;
        render.release();

        assert!(revalidating.await.unwrap().cache_status().contains("fwd-status=304"));
        assert_eq!(site.get("/score").await.body, "2-0", "purged by its {tag} tag");
    }
}

const EDITED: &str = "Sun, 06 Nov 1994 08:49:37 GMT";

#[tokio::test]
async fn two_edits_in_one_second_are_told_apart() {
    let site = Site::start().await;
    let version = |body: &'static str| {
        move |request: &crate::support::Message| {
            let reply = Reply::page(body)
                .header("Last-Modified", EDITED)
                .validated("same-size-and-second", request);
            if request.header("if-modified-since").is_some() { reply.status(304) } else { reply }
        }
    };
    site.origin.serve("/page", version("first"));
    site.get("/page").await;
    let conditional = format!("/page\nIf-Modified-Since: {EDITED}");
    assert_eq!(site.get(&conditional).await.status, 304);

    site.origin.serve("/page", version("second"));
    site.purge("/page").await;
    for _miss_then_hit in 0..2 {
        let answer = site.get(&conditional).await;
        assert_eq!((answer.status, answer.body.as_str()), (200, "second"));
    }
}

#[tokio::test]
async fn no_date_up_to_a_change_earns_a_304_whoever_gave_it_out() {
    let ban = "BAN /\nX-Host: site\nX-Cache-Tags: (^|,)a(,|$)";
    for (purge, first) in [
        ("PURGE /page", Reply::page("").header("Set-Cookie", "not=stored")),
        (ban, Reply::page("").tags("a")),
    ] {
        let site = Site::with("purge: { allow: 127.0.0.1 }").await;
        let dated =
            |reply: Reply| reply.header("Last-Modified", EDITED).header("Vary", "X-Variant");
        site.origin.reply("/page", dated(first));
        site.get("/page").await;
        site.origin.reply("/page", dated(Reply::page("second").tags("b")));
        site.get("/page\nX-Variant: other").await;
        let own_clock = std::time::SystemTime::now();
        site.send(purge).await;

        let since = |date: &str| format!("/page\nIf-Modified-Since: {date}");
        for date in [EDITED, &httpdate::fmt_http_date(own_clock)] {
            assert_eq!(site.get(&since(date)).await.body, "second", "{purge} {date}");
        }
        let later = httpdate::fmt_http_date(own_clock + std::time::Duration::from_secs(3600));
        assert_eq!(site.get(&since(&later)).await.status, 304);
    }
}

#[tokio::test]
async fn a_page_that_changes_faster_than_it_renders_has_few_fills_and_later_readers_share_the_next()
{
    let site = Site::with("consistency: { mode: invalidate }").await;
    let (mut renders, mut readers) = (Vec::new(), Vec::new());
    for version in 1..=10 {
        site.origin.set("/ticker", version);
        site.purge("/ticker").await;
        renders.extend((version <= 4).then(|| site.origin.hold("/ticker", Stall::BeforeHead)));
        readers.push(site.spawn_get("/ticker"));
        site.arrived("/ticker", version).await;
        site.origin.fetched("/ticker", renders.len()).await;
    }
    assert_eq!(site.origin.fetches("/ticker"), 4);
    renders.iter().for_each(|render| render.release());

    for (reader, version) in readers.into_iter().zip([1, 2, 3, 4, 10, 10, 10, 10, 10, 10]) {
        assert_eq!(reader.await.unwrap().body, version.to_string());
    }
    assert_eq!(site.origin.fetches("/ticker"), 5);
}

#[tokio::test]
async fn a_sweep_of_the_log_keeps_current_copies_and_revives_no_purged_one() {
    let site = Site::with("consistency: { mode: invalidate }").await;
    site.origin.set("/kept", "kept");
    site.origin.reply("/gone", Reply::page("old").tags("gone"));
    site.get("/kept").await;
    site.get("/gone").await;
    site.origin.set("/gone", "new");
    site.purge_tag("gone").await;
    let prefixes: Vec<_> = (0..200).map(|n| format!("/other/{n}/")).collect();
    site.freshet.purge(json!({ "prefixes": prefixes })).await;
    crate::support::until("the sweep", async || {
        site.freshet.metric("freshet_change_log_entries", &[]).await == 0.0
    })
    .await;

    assert!(site.get("/kept").await.is_hit());
    assert_eq!(site.get("/gone").await.body, "new");
}
