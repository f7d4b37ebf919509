//! The status page, and the figures that it draws.

use crate::support::{Site, request};

#[tokio::test]
async fn the_status_counts_each_route_and_ranks_objects_by_their_reads() {
    let site =
        Site::with("consistency: { mode: invalidate }\nroutes: [{ name: live, path: /live }]")
            .await;
    site.origin.set("*", "page");
    for page in 0..20 {
        site.get(&format!("/cold/{page}")).await;
    }
    site.get("/live").await;
    site.purge("/live").await;
    site.read("/live", 200).await;

    let status = request(site.freshet.admin, "GET /v1/status").await.json();
    let counts = ["cacheable", "hits", "old_hits", "origin_fetches"];
    assert_eq!(counts.map(|name| &status["routes"][1][name]), [20, 0, 0, 20]);
    assert_eq!(["cacheable", "old_hits"].map(|name| &status["routes"][0][name]), [201, 1]);
    let hottest = status["hottest"].as_array().unwrap();
    assert_eq!([&hottest[0]["url"], &hottest[0]["mode"]], ["site.test/live", "invalidate"]);
    assert!(hottest.len() == 10 && hottest[1]["url"] != hottest[0]["url"], "{status}");
}

#[tokio::test]
async fn another_site_can_neither_read_the_status_nor_frame_the_page() {
    let site = Site::start().await;
    for header in ["Host: other.test", "Origin: http://other.test"] {
        let answer = request(site.freshet.admin, &format!("GET /v1/status\n{header}")).await;
        assert_eq!(answer.status, 403);
    }
    let policy =
        request(site.freshet.admin, "GET /").await.header("content-security-policy").unwrap();
    assert!(policy.starts_with("default-src 'none'") && policy.contains("frame-ancestors 'none'"));
}

#[cfg(feature = "servers")]
mod in_chromium {
    use crate::support::Site;
    use crate::support::browser::Browser;
    use crate::support::demo::Demo;

    #[tokio::test]
    async fn the_demo_shows_every_ratio_and_its_peers() {
        let demo = Demo::start(&["--nodes", "3"]).await;
        let mut page = Browser::open(demo.addresses("status page")[0]).await;
        for plot in ["#stale", "#old", "#hit", "#load"] {
            page.step(&["wait", &format!("{plot} strong:text-matches('[1-9]')")]).await;
            page.step(&["wait", &format!("{plot} .area[d*=L]")]).await;
        }
        page.see("#hottest tr:has(.push)", "/match/").await;
        page.see("#peers tr:nth-child(2)", "up").await;
        page.see("#cluster", "holds its lease").await;

        drop(demo);
        page.see("#trouble", "does not answer").await;
        page.close().await;
    }

    #[tokio::test]
    async fn a_url_with_markup_is_shown_explained_and_purged_as_text() {
        let site = Site::with("consistency: { mode: invalidate }").await;
        let path = "/<img/src=x/onerror=alert(1)>?a=\"'><script>alert(2)</script>&b=%26";
        site.origin.reply("*", crate::support::Reply::page("page").tags("<b>tag</b>"));
        assert!(site.read(path, 5).await.is_hit());

        let mut page = Browser::open(site.freshet.admin).await;
        let key = site.explain(path).await["url"].as_str().unwrap().to_owned();
        page.see("#hottest", &key).await;
        page.step(&["click", "#hottest button"]).await;
        for text in [&key, "<b>tag</b>", "fresh"] {
            page.see("#explain output", text).await;
        }
        page.submit("#purge input", &Site::url(path)).await;
        page.see("#purge output", &format!("Purged {}", Site::url(path))).await;
        assert!(!site.get(path).await.is_hit());

        page.submit("#purge input", "<i>no URL</i>").await;
        page.see("#purge .error", "<i>no URL</i>").await;
        assert_eq!(page.step(&["count", "main :is(img, script, b, i)"]).await, 0);
        page.close().await;
    }

    #[tokio::test]
    async fn with_a_token_the_page_shows_nothing_until_it_is_given() {
        let token = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&token, "open sesame\n").unwrap();
        let site =
            Site::with(&format!("admin: {{ token_file: {} }}", token.path().display())).await;
        site.origin.set("/private", "page");
        site.get("/private").await;

        let mut page = Browser::open(site.freshet.admin).await;
        page.see("#trouble", "Enter the token").await;
        page.submit("#token", "guess").await;
        page.see("#trouble", "not the token").await;
        assert_eq!(page.step(&["count", "#hottest tr"]).await, 0);

        page.submit("#token", "open sesame").await;
        page.see("#hottest", "/private").await;
        page.submit("#purge input", "/private").await;
        page.see("#purge output", "Purged").await;
        page.close().await;
    }
}
