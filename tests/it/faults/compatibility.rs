//! What other proxies accept from clients and from origins.

use tokio::io::AsyncBufReadExt;

use crate::support::tls::SecureSite;
use crate::support::{Connection, Site};

#[tokio::test]
async fn raw_latin_1_in_a_target_is_escaped_in_the_key_and_passed_as_it_came() {
    let request = |method: &str| {
        [method.as_bytes(), b" /caf\xe9?q=\xfc HTTP/1.1\r\nHost: site.test\r\n\r\n"].concat()
    };
    let site = Site::start().await;
    site.origin.set("/caf%E9", "page");
    let mut client = site.connect().await;
    client.send(request("GET")).await;
    assert_eq!(client.response().await.body, "page");
    assert!(site.get("/caf%E9?q=%FC").await.is_hit());

    // The head arrives in two reads: the answer to the first request shows that the start has come.
    let second = request("GET");
    client.send([&request("GET"), &second[..24]].concat()).await;
    assert!(client.response().await.is_hit());
    client.send(&second[24..]).await;
    assert!(client.response().await.is_hit());

    // The scripted origin reads requests as text, so this needs a bare socket.
    let origin = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    site.freshet.reload(&format!("origin: {}", origin.local_addr().unwrap())).await;
    client.send(request("POST")).await;
    let accepted = crate::support::within("the request", origin.accept()).await.unwrap().0;
    let (mut origin, mut line) = (Connection(tokio::io::BufReader::new(accepted)), Vec::new());
    origin.0.read_until(b'\n', &mut line).await.unwrap();
    assert_eq!(line, b"POST /caf\xe9?q=\xfc HTTP/1.1\r\n");
}

#[tokio::test]
async fn a_tls_client_may_offer_only_http_1_0() {
    let site = SecureSite::with("").await;
    site.origin.set("/", "page");
    let mut client = Connection(tokio::io::BufReader::new(site.open("http/1.0").await));
    assert_eq!(client.ask("GET / HTTP/1.0\r\nHost: site.test\r\n\r\n").await.body, "page");
}

#[tokio::test]
async fn a_client_that_expects_a_100_gets_exactly_one_whatever_the_origin_does() {
    let site = Site::with("clients: { stall_timeout: 5s }").await;
    for late in ["", "HTTP/1.1 100 Continue\r\n\r\n"] {
        site.origin.raw("/", move |head, mut origin| async move {
            let body = origin.body(head).await.body;
            origin.send(format!("{late}HTTP/1.1 200 OK\r\nConnection: close\r\n\r\n{body}")).await;
        });
        let mut client = site.begin("PUT /\nExpect: 100-continue\nContent-Length: 4").await;
        assert_eq!(client.head().await.status, 100);
        client.send("body").await;
        assert_eq!(client.response().await.body, "body");
    }
}

#[tokio::test]
async fn an_empty_http_2_post_has_a_length_of_zero() {
    let site = SecureSite::with("").await;
    let http2 = site.http2().await;
    let length = || site.origin.last_request("/").header("content-length");
    http2.ask("POST /").await;
    assert_eq!(length().as_deref(), Some("0"));

    let (response, mut body) = http2.try_begin("POST /", true).await.unwrap();
    body.send_data(bytes::Bytes::new(), true).unwrap();
    response.await.unwrap();
    assert_eq!(length().as_deref(), Some("0"));

    http2.ask("GET /").await;
    assert_eq!(length(), None);
}
