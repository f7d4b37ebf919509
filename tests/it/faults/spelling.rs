//! The host and the target that the origin gets.

use crate::support::client::wire;
use crate::support::tls::SecureSite;
use crate::support::{HOST, Site};

/// The target, `Host` and `X-Forwarded-Host` of the origin's last request.
fn seen(site: &Site) -> [String; 3] {
    let request = site.origin.last_request("*");
    let field = |name| request.header(name).unwrap();
    [request.target().into(), field("host"), field("x-forwarded-host")]
}

#[tokio::test]
async fn a_passed_request_reaches_the_origin_as_it_was_sent() {
    let site = SecureSite::with("cache: { bypass: { paths: /api } }").await;
    for method in ["POST", "GET"] {
        site.send(&format!("{method} /api/`a`?q=\"<b>\"\nHost: Site.test:443")).await;
        assert_eq!(seen(&site), ["/api/`a`?q=\"<b>\"", "Site.test:443", "Site.test:443"]);
    }

    let request = http::Request::post("https://Site.test:443/\"a\"?q=`b`").body(()).unwrap();
    let http2 = site.http2().await;
    let mut requests = http2.requests.clone().ready().await.unwrap();
    requests.send_request(request, true).unwrap().0.await.unwrap();
    assert_eq!(seen(&site), ["/\"a\"?q=`b`", "Site.test:443", "Site.test:443"]);
}

#[tokio::test]
async fn a_cacheable_request_reaches_the_origin_as_its_key_and_any_spelling_invalidates_it() {
    let site = Site::with("consistency: { mode: invalidate }\ntrusted_proxies: 127.0.0.1").await;
    site.origin.set("*", "page");
    site.get("/?q=\"a\"\nHost: Site.test:443").await;
    assert_eq!(seen(&site), ["/?q=%22a%22", HOST, HOST]);
    assert!(site.get("/?q=%22a%22").await.is_hit());
    site.send("POST /?q=\"a\"\nHost: SITE.test:80").await;
    assert!(!site.get("/?q=%22a%22").await.is_hit());

    let proxied = "GET /other\nX-Forwarded-Host: Site.test:443";
    site.connect().await.ask(&wire(proxied, "Site.test:443")).await;
    assert_eq!(seen(&site), ["/other", HOST, "Site.test:443"]);
}
