//! Origins over https, and origins with several addresses.

use crate::support::tls::Authority;
use crate::support::{Freshet, Origin, Reply, Site, Stall, until};

/// A site whose origin has a second address.
async fn with_spare(config: &str) -> (Site, Origin) {
    let (origin, spare) = (Origin::start().await, Origin::start().await);
    origin.reply("*", Reply::bare("first"));
    spare.reply("*", Reply::bare("spare"));
    let config = format!("origin: ['{}', '{}']\n{config}", origin.address, spare.address);
    (Site { freshet: Freshet::start(&config).await, origin }, spare)
}

async fn first_is(site: &Site, up: f64) {
    let labels = ["route=default", &format!("address=http://{}", site.origin.address)];
    until("the address's health", async || {
        site.freshet.metric("freshet_origin_up", &labels).await == up
    })
    .await;
}

#[tokio::test]
async fn an_https_origin_must_show_a_trusted_certificate_for_its_name() {
    let (site, authority, stranger) = (Site::start().await, Authority::new(), Authority::new());
    site.origin.reply("/", Reply::bare("page"));
    let address = authority.issue("app.test").front(site.origin.address).await;
    let (ours, theirs) = (&authority.file, &stranger.file);
    for (tls, status) in [
        ("server_name: app.test".to_owned(), 502),
        (format!("server_name: app.test, ca_file: {theirs:?}"), 502),
        (format!("ca_file: {ours:?}"), 502),
        (format!("server_name: app.test, ca_file: {ours:?}"), 200),
    ] {
        site.freshet.reload(&format!("origin: https://{address}\norigin_tls: {{ {tls} }}")).await;
        assert_eq!([site.get("/").await.status, site.get("/").await.status], [status; 2], "{tls}");
    }
    assert_eq!(site.origin.fetches("/"), 2);
    site.freshet.logged("UnknownIssuer", 1).await;
}

#[tokio::test]
async fn any_request_goes_past_a_dead_address_until_that_is_back() {
    let (site, _spare) = with_spare("origin_health: { interval: 20ms }").await;
    first_is(&site, 1.0).await;
    site.origin.stop().await;
    assert_eq!(site.send("POST /\n\nbody").await.body, "spare");
    first_is(&site, 0.0).await;
    assert_eq!(site.get("/").await.body, "spare");

    site.origin.restart().await;
    first_is(&site, 1.0).await;
    assert_eq!(site.get("/").await.body, "first");
}

#[tokio::test]
async fn only_an_idempotent_request_is_sent_again_once_it_may_have_been_received() {
    for (request, status) in
        [("GET /", 200), ("DELETE /", 200), ("POST /", 502), ("POST /\n\nbody", 502)]
    {
        let (site, spare) = with_spare("").await;
        site.origin.raw("/", async |_, _| ());
        assert_eq!(site.send(request).await.status, status, "{request}");
        assert_eq!((site.origin.fetches("/"), spare.fetches("/")), (1, usize::from(status == 200)));
    }
}

#[tokio::test]
async fn an_address_that_hangs_is_taken_out() {
    let (site, _spare) = with_spare("timeouts: { response: 1s }").await;
    let _held = [(); 3].map(|()| site.origin.hold("/", Stall::BeforeHead));
    for reader in ["/?1", "/?2", "/?3"].map(|target| site.spawn_get(target)) {
        assert_eq!(reader.await.unwrap().status, 504);
    }
    assert_eq!(site.get("/").await.body, "spare");
}

#[tokio::test]
async fn the_health_path_takes_an_address_out_and_the_last_one_is_still_tried() {
    let (site, spare) =
        with_spare("origin_host: app.test\norigin_health: { path: /health, interval: 20ms }").await;
    site.origin.reply("/health", Reply::bare("draining").status(503));
    first_is(&site, 0.0).await;
    assert_eq!(site.get("/").await.body, "spare");
    assert_eq!(site.origin.last_request("/health").header("host").unwrap(), "app.test");

    spare.stop().await;
    assert_eq!(site.get("/").await.body, "first");
    site.origin.reply("/health", Reply::bare("fine"));
    first_is(&site, 1.0).await;
}

#[tokio::test]
async fn a_named_origin_is_resolved_and_its_connection_is_used_again() {
    let origin = Origin::start().await;
    origin.raw("/", async |_, mut origin| {
        for count in 1.. {
            origin.send(format!("HTTP/1.1 200 OK\r\nContent-Length: 1\r\n\r\n{count}")).await;
            origin.head().await;
        }
    });
    let freshet = Freshet::start(&format!("origin: localhost:{}", origin.address.port())).await;
    assert_eq!(Site { origin, freshet }.read("/", 3).await.body, "3");
}
