//! An HTTP/1.0 client has only the close to tell it where a body ends.

use std::io::{self, ErrorKind};

use nix::sys::signal::Signal;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite};

use crate::support::tls::SecureSite;
use crate::support::{Connection, Site, within};

const REQUEST: &str = "GET / HTTP/1.0\r\nHost: site.test\r\n\r\n";

/// Sends the first chunk, and then `rest` and a close. With `None` it falls silent instead.
fn serve_half(site: &Site, cache_control: &'static str, rest: Option<&'static str>) {
    site.origin.raw("/", move |_, mut origin| async move {
        let fields = format!("Cache-Control: {cache_control}\r\nTransfer-Encoding: chunked");
        origin.send(format!("HTTP/1.1 200 OK\r\n{fields}\r\n\r\n4\r\nhalf\r\n")).await;
        match rest {
            Some(rest) => origin.send(rest).await,
            None => _ = origin.is_closed().await,
        }
    });
}

async fn read_to_end(
    client: &mut Connection<impl AsyncRead + AsyncWrite + Unpin>,
) -> io::Result<String> {
    let mut text = String::new();
    within("the end", client.0.read_to_string(&mut text)).await.map(|_| text)
}

#[tokio::test]
async fn a_body_that_the_origin_cuts_short_or_leaves_unfinished_ends_in_a_reset() {
    for cache_control in ["no-store", "max-age=600"] {
        for rest in [Some("9\r\nand"), None] {
            let site = SecureSite::with("timeouts: { response: 1s }").await;
            serve_half(&site, cache_control, rest);
            let (mut plain, mut secure) = (site.connect().await, site.http1().await);
            plain.send(REQUEST).await;
            secure.send(REQUEST).await;
            for end in [read_to_end(&mut plain).await, read_to_end(&mut secure).await] {
                // A reader who joins a fill that has failed may be told so in the head.
                if !end.as_ref().is_ok_and(|text| text.starts_with("HTTP/1.1 50")) {
                    assert_eq!(end.unwrap_err().kind(), ErrorKind::ConnectionReset);
                }
            }
        }
    }
}

#[tokio::test]
async fn a_body_that_a_stop_cuts_off_ends_in_a_reset() {
    let site = Site::start().await;
    serve_half(&site, "no-store", None);
    let mut client = site.connect().await;
    client.send(REQUEST).await;
    client.head().await;
    site.freshet.process.signal(Signal::SIGTERM);
    site.freshet.logged("a second signal", 1).await;
    site.freshet.process.signal(Signal::SIGTERM);
    assert_eq!(read_to_end(&mut client).await.unwrap_err().kind(), ErrorKind::ConnectionReset);
}

#[tokio::test]
async fn a_whole_body_ends_in_a_clean_close() {
    let site = SecureSite::with("").await;
    serve_half(&site, "no-store", Some("0\r\n\r\n"));
    let (mut plain, mut secure) = (site.connect().await, site.http1().await);
    plain.send(REQUEST).await;
    secure.send(REQUEST).await;
    assert!(read_to_end(&mut plain).await.unwrap().ends_with("half"));
    assert!(read_to_end(&mut secure).await.unwrap().ends_with("half"));
}
