//! An origin that answers an upload without reading all of it.

use std::sync::Arc;
use std::time::Duration;

use tokio::io::{AsyncWriteExt, BufReader};
use tokio::sync::Notify;
use tokio::time::sleep;

use crate::support::http2::whole;
use crate::support::tls::SecureSite;
use crate::support::{Connection, Site};

const LARGE: usize = 32 << 20;
const CONFIG: &str = "timeouts: { response: 10s }";

/// Reads nothing, waits until every buffer on the way is full, and then sends a 413 in two parts.
/// The second is sent once the returned signal is given.
fn refuse_uploads(site: &Site) -> Arc<Notify> {
    let go_on = Arc::new(Notify::new());
    let gate = go_on.clone();
    site.origin.raw("/upload", move |_, mut origin| {
        let gate = gate.clone();
        async move {
            // No event says that Freshet's write has blocked.
            sleep(Duration::from_secs(1)).await;
            origin.send("HTTP/1.1 413 Too Large\r\nContent-Length: 9\r\n\r\ntoo ").await;
            gate.notified().await;
            origin.send("large").await;
            std::future::pending::<()>().await;
        }
    });
    go_on
}

#[tokio::test]
async fn a_refusal_reaches_an_http_1_client_while_its_upload_is_blocked() {
    let site = Site::with(CONFIG).await;
    let go_on = refuse_uploads(&site);
    let client = site.begin(&format!("POST /upload\nContent-Length: {LARGE}")).await;
    let (from, mut to) = client.0.into_inner().into_split();
    tokio::spawn(async move {
        _ = to.write_all(&vec![0; LARGE]).await;
        to.forget();
    });
    let mut client = Connection(BufReader::new(tokio::io::join(from, tokio::io::sink())));
    let head = client.head().await;
    assert_eq!(head.status, 413);
    go_on.notify_one();
    assert_eq!(client.body(head).await.body, "too large");
}

#[tokio::test]
async fn a_refusal_reaches_an_http_2_client_while_its_upload_is_blocked() {
    let site = SecureSite::with(CONFIG).await;
    refuse_uploads(&site).notify_one();
    let http2 = site.http2().await;
    let (response, mut upload) = http2.try_begin("POST /upload", true).await.unwrap();
    upload.send_data(vec![0; LARGE].into(), true).unwrap();
    let answer = whole(response).await.unwrap();
    assert_eq!((answer.status, answer.body.as_str()), (413, "too large"));
}
