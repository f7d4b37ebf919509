//! The process's log and the access log.

use std::process::{Command, Stdio};

use serde_json::Value;

use crate::support::client::wire;
use crate::support::freshet::BINARY;
use crate::support::process::{Process, free_address};
use crate::support::{Connection, HOST, Origin, Reply, Site, request, until};

#[tokio::test]
async fn a_reload_changes_the_format_and_the_level() {
    let site = Site::start().await;
    site.get("/unseen").await;
    site.reload("log: { format: json, level: debug }").await;
    site.get("/seen").await;
    site.freshet.logged("/seen", 1).await;

    let log = site.freshet.log();
    let line: Value = serde_json::from_str(log.lines().last().unwrap()).unwrap();
    assert_eq!(
        (&line["level"], &line["path"], &line["status"]),
        (&"DEBUG".into(), &"/seen".into(), &404.into())
    );
    assert!(!log.contains("/unseen"));
}

#[tokio::test]
async fn failing_requests_do_not_flood_the_log() {
    let site = Site::start().await;
    site.origin.stop().await;
    assert_eq!(site.read("/", 500).await.status, 502);
    site.freshet.logged("repeated lines", 1).await;
    assert!(site.freshet.log().lines().count() < 250);
}

#[tokio::test]
async fn no_log_holds_a_secret() {
    let site = Site::start().await;
    std::fs::write(site.freshet.file("token"), "hush-admin").unwrap();
    site.reload("log: { level: debug, access: access.log }\nadmin: { token_file: token }").await;
    site.origin.reply("/page", Reply::page("page").header("Set-Cookie", "id=hush"));
    site.origin.raw("/broken", async |_, mut origin| {
        origin.send("HTTP/1.1 200 OK\r\nSet-Cookie: hush\r\n\0\r\n\r\n").await
    });
    for target in ["/page?access_token=hush&page=2", "/broken"] {
        site.send(&format!("POST {target}\nCookie: id=hush\nAuthorization: Basic hush")).await;
    }
    site.get("/\nCookie: id=hush\nContent-Length: x").await;
    request(site.freshet.admin, "POST /v1/purge\nAuthorization: Bearer hush-wrong").await;
    assert!(!site.freshet.try_reload("origin: ftp://me:hush@host").await);

    let access = || std::fs::read_to_string(site.freshet.file("access.log")).unwrap();
    until("the access log", async || access().contains("/broken")).await;
    site.freshet.logged("the reload failed", 1).await;
    let all = access() + &site.freshet.log();
    assert!(all.contains("&page=2") && !all.contains("hush"), "{all}");
}

#[tokio::test]
async fn a_log_that_nobody_reads_holds_up_no_request() {
    let (origin, address) = (Origin::start().await, free_address());
    origin.set("*", "page");
    let mut command = Command::new(BINARY);
    command.args(["run", "--admin", "127.0.0.1:0", "--listen", &address.to_string()]);
    command
        .args(["--origin", &origin.address.to_string()])
        .env("FRESHET_LOG", "debug")
        .stderr(Stdio::piped());
    let _freshet = Process::serve(&mut command, address).await;
    // More than the pipe and the queue hold together.
    let (mut connection, read) = (Connection::open(address).await, wire("GET /", HOST));
    for _ in 0..6000 {
        assert_eq!(connection.ask(&read).await.status, 200);
    }
}
