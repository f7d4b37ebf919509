//! NTLM and Negotiate log in a connection, and not a request.

use tokio::sync::mpsc;

use crate::support::client::wire;
use crate::support::tls::SecureSite;
use crate::support::{Connection, HOST, Origin, Reply, Site, within};

/// With one thread, every client draws on the same idle connections.
const CONFIG: &str = "threads: 1\n";

/// An origin that greets whoever its connection has logged in as. `NTLM hello` gets a challenge, and
/// then `NTLM name` logs in; the other schemes need one step. Returns the names whose connections
/// have closed.
fn serve_logins(site: &Site) -> mpsc::UnboundedReceiver<String> {
    let (closed, closes) = mpsc::unbounded_channel();
    site.origin.raw("*", move |mut request, mut origin| {
        let closed = closed.clone();
        async move {
            let (mut user, mut is_challenged) = (None, false);
            loop {
                let login = origin.body(request).await.header("authorization");
                let mut fields = "Cache-Control: max-age=600";
                match login.as_deref().and_then(|login| login.split_once(' ')) {
                    Some(("NTLM", "hello")) => {
                        (user, is_challenged) = (None, true);
                        fields = "WWW-Authenticate: NTLM challenge";
                    }
                    Some(("NTLM", _)) if !is_challenged => {}
                    Some((_, name)) => user = Some(name.to_owned()),
                    None => {}
                }
                let (status, body) = user.as_deref().map_or((401, "stranger"), |user| (200, user));
                let fields = if login.is_none() && user.is_none() {
                    "WWW-Authenticate: NTLM"
                } else {
                    fields
                };
                let length = body.len();
                origin
                    .send(format!(
                        "HTTP/1.1 {status} X\r\n{fields}\r\nContent-Length: {length}\r\n\r\n{body}"
                    ))
                    .await;
                match origin.try_head().await {
                    Ok(next) => request = next,
                    Err(_) => break,
                }
            }
            _ = user.map(|user| closed.send(user));
        }
    });
    closes
}

async fn ask(client: &mut Connection, request: &str) -> String {
    client.ask(&wire(request, HOST)).await.body
}

#[tokio::test]
async fn a_login_serves_its_own_client_alone_and_closes_with_it() {
    let other = Origin::start().await;
    other.reply("*", Reply::bare("other origin"));
    let routes = format!(
        "routes: [{{ path: /other, origin: '{}' }}, {{ path: /slow, timeouts: {{ response: 1m }} }}]",
        other.address
    );
    let site = Site::with(&format!("{CONFIG}{routes}")).await;
    let mut closes = serve_logins(&site);
    let mut alice = site.connect().await;
    ask(&mut alice, "POST /\nAuthorization: NTLM hello").await;
    assert_eq!(site.send("POST /\nAuthorization: NTLM mallory").await.body, "stranger");
    assert_eq!(ask(&mut alice, "POST /\nAuthorization: NTLM alice\n\nbody").await, "alice");

    assert_eq!(site.send("POST /").await.body, "stranger");
    assert_eq!(ask(&mut alice, "POST /other").await, "other origin");
    for request in ["POST /", "PUT /\n\nbody", "POST /slow"] {
        assert_eq!(ask(&mut alice, request).await, "alice");
    }
    drop(alice);
    assert_eq!(within("the close", closes.recv()).await.unwrap(), "alice");
}

#[tokio::test]
async fn no_scheme_or_method_leaves_a_login_in_the_shared_pool() {
    let site = Site::with(CONFIG).await;
    serve_logins(&site);
    for scheme in ["Negotiate", "nEGOTIATE", "ntlm", "Kerberos"] {
        for method in ["GET", "POST"] {
            let mut alice = site.connect().await;
            let login = format!("{method} /{scheme}\nAuthorization: {scheme} alice");
            assert_eq!(ask(&mut alice, &login).await, "alice");
            assert_eq!(site.send("POST /").await.body, "stranger", "{login}");
        }
    }
}

#[tokio::test]
async fn over_http_2_a_login_lasts_one_request_and_a_second_step_needs_http_1() {
    let site = SecureSite::with(CONFIG).await;
    serve_logins(&site);
    let http2 = site.http2().await;
    assert_eq!(http2.ask("POST /\nAuthorization: Negotiate alice").await.body, "alice");
    assert_eq!(http2.ask("POST /").await.body, "stranger");
    let reset = http2.try_ask("POST /\nAuthorization: NTLM hello").await.unwrap_err();
    assert_eq!(reset.reason(), Some(h2::Reason::HTTP_1_1_REQUIRED));
    assert_eq!(http2.ask("POST /").await.body, "stranger");
}

#[tokio::test]
async fn on_a_load_balancers_connection_a_login_ends_with_its_request() {
    let site = Site::with(&format!("{CONFIG}trusted_proxies: 127.0.0.1")).await;
    let mut closes = serve_logins(&site);
    let mut balancer = site.connect().await;
    ask(&mut balancer, "POST /\nAuthorization: NTLM hello").await;
    assert_eq!(ask(&mut balancer, "POST /").await, "stranger");
    assert_eq!(ask(&mut balancer, "POST /\nAuthorization: NTLM alice").await, "alice");
    assert_eq!(ask(&mut balancer, "POST /").await, "stranger");
    assert_eq!(within("the close", closes.recv()).await.unwrap(), "alice");
}

#[tokio::test]
async fn a_logged_in_clients_reads_go_past_the_cache() {
    let site = Site::with(CONFIG).await;
    serve_logins(&site);
    let mut alice = site.connect().await;
    ask(&mut alice, "GET /\nAuthorization: NTLM hello").await;
    assert_eq!(ask(&mut alice, "GET /\nAuthorization: NTLM alice").await, "alice");
    assert_eq!(ask(&mut alice, "GET /inbox").await, "alice");
    assert_eq!(site.get("/inbox").await.body, "stranger");
}
