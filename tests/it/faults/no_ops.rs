//! Purges that answered 200 and did nothing.

use std::process::Stdio;

use tokio::io::AsyncWriteExt;

use crate::support::freshet::BINARY;
use crate::support::{Reply, Site, request};

const PAGES: [&str; 3] = ["/news/1", "/news/2", "/sport"];

async fn site() -> Site {
    let site = Site::with(
        "purge: { allow: 127.0.0.1, get_prefix: /purge/ }\nconsistency: { mode: invalidate }",
    )
    .await;
    for (page, tag) in PAGES.into_iter().zip(["article-1", "article-2", "sport"]) {
        site.origin.reply(page, Reply::page("").tags(tag));
    }
    hits(&site).await;
    site
}

async fn hits(site: &Site) -> [bool; 3] {
    [site.get(PAGES[0]).await, site.get(PAGES[1]).await, site.get(PAGES[2]).await]
        .map(|it| it.is_hit())
}

/// Whether `freshet purge` succeeded, and what it wrote to standard error.
async fn purge(site: &Site, arguments: &[&str], input: &[u8]) -> (bool, String) {
    let mut command = tokio::process::Command::new(BINARY);
    command.args(["purge", "--admin", &site.freshet.admin.to_string()]).args(arguments);
    let mut child =
        command.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::piped()).spawn().unwrap();
    _ = child.stdin.take().unwrap().write_all(input).await;
    let output = child.wait_with_output().await.unwrap();
    (output.status.success(), String::from_utf8_lossy(&output.stderr).into())
}

#[tokio::test]
async fn stars_and_lists_purge_what_they_mean() {
    let site = site().await;
    for arguments in [
        &["/news/*"][..],
        &["http://site.test/news/.*"],
        &["/ne*/"],
        &["--tag", "article-*"],
        &["--tag", "article-1|article-2"],
        &["http://site.test/news/1,http://site.test/news/2"],
        &["/news/1, /news/2"],
        &["//site.test/news/1", "//site.test/news/2"],
        &["--prefix", "//site.test/news/"],
    ] {
        assert_eq!(purge(&site, arguments, b"").await, (true, String::new()), "{arguments:?}");
        assert_eq!(hits(&site).await, [false, false, true], "{arguments:?}");
    }
    for purge in ["PURGE /\nxkey: article-*", "PURGE /purge/news/*", "GET /purge/news/.*"] {
        site.send(purge).await;
        assert_eq!(hits(&site).await, [false, false, true], "{purge}");
    }
}

#[tokio::test]
async fn a_list_of_any_length_comes_from_standard_input() {
    let site = site().await;
    let filler: String = (0..3000).map(|page| format!("/{}/{page}\r\n", "x".repeat(500))).collect();
    let list = format!("\u{feff}/news/1\r\n\r\n# a comment\n{filler}http://site.test/news/2");
    let utf16: Vec<u8> = list.encode_utf16().flat_map(u16::to_le_bytes).collect();
    for (name, input) in [("/dev/stdin", list.as_bytes()), ("-", &utf16)] {
        assert!(purge(&site, &[name], input).await.0);
        assert_eq!(hits(&site).await, [false, false, true], "{name}");
    }
    let (succeeded, said) = purge(&site, &["-"], b"/news/1\nnews/2\n").await;
    assert!(!succeeded && said.contains("line 2"), "{said}");
    assert_eq!(hits(&site).await, [false, true, true]);
    assert!(!purge(&site, &["-"], b"").await.0);
}

#[tokio::test]
async fn what_is_taken_literally_earns_a_warning() {
    let site = site().await;
    let file = site.freshet.file("freshet.yaml");
    for arguments in [&["/(news|sport)/"][..], &["--tag", "^article"], &[file.to_str().unwrap()]] {
        let (succeeded, said) = purge(&site, arguments, b"").await;
        assert!(succeeded && said.starts_with("warning: "), "{arguments:?}: {said}");
    }
}

#[tokio::test]
async fn a_clients_purge_of_everything_is_one() {
    let site = site().await;
    for purge in ["PURGE /.*", "PURGE /*\nHost: 127.0.0.1", "PURGE /purgeall"] {
        assert_eq!(
            (site.send(purge).await.status, hits(&site).await),
            (200, [false; 3]),
            "{purge}"
        );
    }
}

#[tokio::test]
async fn a_purge_for_a_host_that_no_reader_uses_is_warned_of_counted_and_shown() {
    let site = site().await;
    assert!(!site.send("PURGE /news/1").await.body.contains("warning"));
    let answer = site.send("PURGE /news/1\nHost: 127.0.0.1:8080").await;
    assert!(answer.status == 200 && answer.body.contains("no reader"), "{answer:?}");
    assert!(site.send("BAN /\nX-Host: ^varnish$").await.body.contains("no reader"));
    assert!(purge(&site, &["http://www.site.test/"], b"").await.1.contains("`www.site.test`"));
    site.freshet.logged("127.0.0.1:8080", 1).await;
    assert_eq!(site.freshet.metric("freshet_unknown_host_purges_total", &[]).await, 3.0);

    let shown =
        async || request(site.freshet.admin, "GET /v1/status").await.json()["warnings"].to_string();
    assert!(shown().await.contains("127.0.0.1:8080"));
    site.get("/news/1\nHost: 127.0.0.1:8080").await;
    assert!(!shown().await.contains("127.0.0.1:8080"));
}
