//! One variant that spoke for all.

use futures_util::future::try_join_all;

use crate::support::{Reply, Site, Stall};

#[tokio::test]
async fn a_private_variant_leaves_the_readers_of_a_public_one_their_shared_fetch() {
    for private_vary in ["Accept", "Accept, Cookie"] {
        let site = Site::start().await;
        site.origin.serve("/page", move |request| {
            match request.header("accept").unwrap().as_str() {
                "text/html" => {
                    Reply::bare("mine").cache_control("private").header("Vary", private_vary)
                }
                _ => Reply::page("{}").header("Vary", "Accept"),
            }
        });
        site.get("/page\nAccept: text/html").await;

        let render = site.origin.hold("/page", Stall::BeforeHead);
        let herd: Vec<_> =
            (0..12).map(|_| site.spawn_get("/page\nAccept: application/json")).collect();
        site.arrived("/page", 13).await;
        render.release();
        assert!(try_join_all(herd).await.unwrap().iter().all(|answer| answer.body == "{}"));
        assert_eq!(site.origin.fetches("/page"), 2, "{private_vary}");

        // The private variant's readers still do not wait for each other.
        let _held = [(); 2].map(|()| site.origin.hold("/page", Stall::BeforeHead));
        let _readers = [(); 2].map(|()| site.spawn_get("/page\nAccept: text/html"));
        site.origin.fetched("/page", 4).await;
    }
}

#[tokio::test]
async fn the_copy_with_the_fuller_vary_answers() {
    for (default, cors) in [("", "Origin"), ("Accept-Encoding", "Accept-Encoding, Origin")] {
        let site = Site::with("consistency: { mode: invalidate }").await;
        site.origin.serve("/font", move |request| match request.header("origin") {
            Some(origin) => Reply::page(origin).header("Vary", cors),
            None => Reply::page("plain").header("Vary", default),
        });
        site.get("/font\nOrigin: https://a.test").await;
        assert_eq!(site.get("/font").await.body, "plain");
        let answer = site.get("/font\nOrigin: https://a.test").await;
        assert!(answer.is_hit() && answer.body == "https://a.test", "{answer:?}");

        // An origin that stops varying is believed.
        site.origin.set("/font", "for all");
        site.purge("/font").await;
        let answer = site.read("/font\nOrigin: https://a.test", 2).await;
        assert!(answer.is_hit() && answer.body == "for all", "{answer:?}");
    }
}
