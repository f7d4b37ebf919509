//! The origin's `Keep-Alive`.

use std::time::Duration;

use crate::support::Site;

/// Answers one request on each connection, and closes on the next as if the two had crossed.
async fn site_that_says(keep_alive: &'static str) -> Site {
    let site = Site::with("threads: 1").await;
    site.origin.raw("/", move |_, mut origin| async move {
        origin.send(format!("HTTP/1.1 204 No Content\r\nKeep-Alive: {keep_alive}\r\n\r\n")).await;
        _ = origin.try_head().await;
    });
    assert_eq!(site.send("POST /").await.status, 204);
    site
}

#[tokio::test]
async fn a_connection_is_not_used_close_to_the_origins_timeout() {
    let site = site_that_says("max=99, Timeout=1").await;
    tokio::time::sleep(Duration::from_millis(700)).await;
    assert_eq!(site.send("POST /").await.status, 204);
}

#[tokio::test]
async fn a_connection_with_no_time_or_no_requests_left_is_not_used_again() {
    for keep_alive in ["timeout=0", "timeout=60, max=0"] {
        assert_eq!(site_that_says(keep_alive).await.send("POST /").await.status, 204);
    }
}

#[tokio::test]
async fn a_long_or_unreadable_timeout_keeps_the_connection_in_use() {
    for keep_alive in ["timeout=99999999999999999999999", "timeout=soon, max"] {
        assert_eq!(site_that_says(keep_alive).await.send("POST /").await.status, 502);
    }
}
