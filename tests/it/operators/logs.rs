//! The access log's formats and targets, and nginx's signals.

use std::process::Command;

use nix::sys::signal::Signal;
use serde_json::{Value, json};

use crate::support::freshet::{ANY_PORTS, BINARY};
use crate::support::{Freshet, Origin, Reply, Site, Stall, until};

const READER: &str =
    "/a?key=secret\nUser-Agent: a \"b\" é\nReferer: https://from.test/?token=secret";

async fn lines(file: &std::path::Path, count: usize) -> Vec<String> {
    let read = || std::fs::read_to_string(file).unwrap_or_default();
    until("the log's lines", async || read().matches('\n').count() >= count).await;
    read().lines().map(Into::into).collect()
}

#[tokio::test]
async fn a_line_has_the_bytes_the_agent_and_the_referrer() {
    let site = Site::with("log: { access: access.log }").await;
    site.origin.set("/a", "12345");
    site.origin.raw("/stream", async |_, mut connection| connection.send("HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n3\r\nabc\r\n4\r\ndefg\r\n0\r\n\r\n").await);
    let mut connection = site.connect().await;
    for request in [
        &format!("GET {READER}"),
        "GET /a?key=secret",
        "HEAD /a?key=secret",
        "GET /a?key=secret\nRange: bytes=1-2",
        "GET /stream",
    ] {
        connection.ask(&crate::support::client::wire(request, "site.test")).await;
    }
    let logged: Vec<Value> = lines(&site.freshet.file("access.log"), 5)
        .await
        .iter()
        .map(|line| line.parse().unwrap())
        .collect();
    assert_eq!(
        json!(logged.iter().map(|line| &line["bytes"]).collect::<Vec<_>>()),
        json!([5, 5, 0, 2, 7])
    );
    assert_eq!(logged[0]["user_agent"], "a \"b\" é");
    assert!(logged[0]["referrer"].as_str().unwrap().starts_with("https://from.test/?token=~"));
}

#[tokio::test]
async fn the_combined_format_goes_to_standard_output_however_that_is_asked_for() {
    let shape = regex::Regex::new(r#"^127\.0\.0\.1 - - \[\d\d/\w{3}/\d{4}(:\d\d){3} \+0000\] "GET /a\?key=~\w+ HTTP/1\.1" 200 5 "https://from\.test/\?token=~\w+" "a \\x22b\\x22 \\xC3\\xA9"$"#).unwrap();
    for target in ["stdout", "'-'", "on", "/dev/stdout"] {
        let (origin, out, mut command) =
            (Origin::start().await, tempfile::NamedTempFile::new().unwrap(), Command::new(BINARY));
        origin.reply("*", Reply::page("12345"));
        command.stdout(out.reopen().unwrap());
        let config =
            Site::config(&origin, &format!("log: {{ access: {target}, access_format: combined }}"));
        let site = Site { freshet: Freshet::start_as(command, &config, &ANY_PORTS).await, origin };
        site.purge("/other").await;
        site.read(READER, 2).await;
        let logged = lines(out.path(), 2).await;
        assert!(logged.iter().all(|line| shape.is_match(line)), "{logged:?}");
        assert_eq!(std::fs::read_dir(&site.freshet.folder).unwrap().count(), 2, "a file was made");
    }
}

#[tokio::test]
async fn usr1_reopens_the_log_and_quit_drains() {
    let mut site = Site::with("log: { access: access.log }").await;
    site.origin.set("*", "page");
    site.get("/before").await;
    let (log, rotated) = (site.freshet.file("access.log"), site.freshet.file("access.log.1"));
    lines(&log, 1).await;
    std::fs::rename(&log, &rotated).unwrap();
    site.freshet.process.signal(Signal::SIGUSR1);
    site.freshet.logged("reopened the access log", 1).await;

    let (render, reader) =
        (site.origin.hold("/after", Stall::BeforeHead), site.spawn_get("/after"));
    render.started().await;
    site.freshet.process.signal(Signal::SIGQUIT);
    site.freshet.logged("stopping", 1).await;
    render.release();
    assert_eq!(reader.await.unwrap().body, "page");
    assert!(site.freshet.process.ended().await.success());
    assert!(
        lines(&rotated, 1).await[0].contains("/before")
            && lines(&log, 1).await[0].contains("/after")
    );
}
