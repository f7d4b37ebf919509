//! SIGHUP: what changes, what stays, and which copies are still valid.

use futures_util::future::join_all;

use crate::support::client::wire;
use crate::support::load::Ledger;
use crate::support::{HOST, Origin, Reply, Site, Stall, request, until};

#[tokio::test]
async fn reloads_under_load_lose_no_connection_and_no_copy() {
    let site = Site::start().await;
    let ledger = Ledger::serve(&site, 8, 0);
    for page in 0..8 {
        site.get(&format!("/{page}")).await;
    }
    let reloads = async {
        for round in 1..=10 {
            let route = format!("routes: [{{ name: r{}, path: /{} }}]", round % 3, round % 8);
            site.reload(&format!("consistency: {{ threshold: {round} }}\n{route}")).await;
            assert_eq!(site.explain("/0").await["threshold"], f64::from(round));
            ledger.more_reads(50).await;
        }
    };
    tokio::select! {
        _ = join_all((0..8).map(|_| ledger.read_until_closed(&site))) => panic!("connections were closed"),
        () = reloads => {}
    }
    assert_eq!(site.origin.fetches("*"), 8);
    assert_eq!(site.freshet.metric("freshet_reloads_total", &["result=ok"]).await, 10.0);
}

#[tokio::test]
async fn a_copy_outlives_only_the_settings_that_did_not_shape_it() {
    let site = Site::start().await;
    site.origin.serve("*", |request| Reply::page("page").validated(1, request));
    site.get("/other").await;
    for (setting, is_kept) in [
        ("consistency: { mode: invalidate }", true),
        ("timeouts: { connect: 9s }", true),
        ("cache: { stale_if_down: 5s, max_object: 1MiB, bypass: { paths: /admin } }", true),
        ("origin_host: app.test", false),
        ("cache: { query: { sort: true } }", false),
        ("cache: { cookies: { drop: _ga } }", false),
        ("cache: { bypass: { cookies: session } }", false),
        ("cache: { override_lifetime: 1h }", false),
        ("cache: { downstream_cache_control: no-cache }", false),
    ] {
        site.reload("").await;
        site.get("/page").await;
        site.reload(&format!("routes: [{{ path: /page, {setting} }}]")).await;
        assert_eq!(site.get("/page").await.is_hit(), is_kept, "{setting}");
        assert_eq!(site.origin.last_request("/page").header("if-none-match"), None);
        assert!(site.get("/other").await.is_hit());
    }
}

#[tokio::test]
async fn a_list_that_gains_an_address_is_the_same_origin() {
    let (site, spare) = (Site::start().await, Origin::start().await);
    site.origin.set("/", "page");
    site.get("/").await;
    site.freshet.reload(&format!("origin: ['{}', '{}']", spare.address, site.origin.address)).await;
    assert!(site.get("/").await.is_hit());
}

#[tokio::test]
async fn a_fill_from_the_former_origin_reaches_no_later_reader() {
    for stall in [Stall::BeforeHead, Stall::MidBody] {
        let (site, new) = (Site::start().await, Origin::start().await);
        site.origin.set("/", "old");
        new.set("/", "new");
        let render = site.origin.hold("/", stall);
        let first = site.spawn_get("/");
        render.started().await;

        site.freshet.reload(&Site::config(&new, "")).await;
        assert_eq!(site.get("/").await.body, "new");
        render.release();
        assert_eq!(first.await.unwrap().body, "old");
        let last = site.get("/").await;
        assert!(last.is_hit() && last.body == "new");
    }
}

#[tokio::test]
async fn going_back_revives_no_copy_that_was_purged_under_another_spelling() {
    let site = Site::start().await;
    site.origin.set("/page", "old");
    let render = site.origin.hold("/page", Stall::BeforeHead);
    let in_flight = site.spawn_get("/page?utm=1");
    render.started().await;
    site.get("/page?utm=2").await;

    site.reload("routes: [{ path: /page, cache: { query: { ignore: utm } } }]").await;
    site.origin.set("/page", "new");
    site.purge("/page?utm=1").await;
    site.purge("/page?utm=2").await;
    site.reload("").await;
    assert_eq!(site.get("/page?utm=1").await.body, "new");
    render.release();
    in_flight.await.unwrap();
    for target in ["/page?utm=1", "/page?utm=2"] {
        assert_eq!(site.get(target).await.body, "new");
    }
}

#[tokio::test]
async fn a_bad_file_changes_nothing_and_says_why() {
    let site = Site::with("consistency: { threshold: 2 }").await;
    let loaded_at =
        async || site.freshet.metric("freshet_last_reload_timestamp_seconds", &[]).await;
    let started = loaded_at().await;
    for (fault, cause) in [
        ("treads: 2", "freshet.yaml:4: unknown key `treads`"),
        ("log: { access: no/such/folder }", "`log.access`: cannot open"),
    ] {
        let config =
            Site::config(&site.origin, &format!("consistency: {{ threshold: 3 }}\n{fault}"));
        assert!(!site.freshet.try_reload(&config).await);
        site.freshet.logged(cause, 1).await;
        assert_eq!(site.explain("/").await["threshold"], 2.0);
    }
    assert_eq!(site.freshet.metric("freshet_reloads_total", &["result=failed"]).await, 2.0);
    assert_eq!(loaded_at().await, started);
    site.reload("").await;
    assert!(loaded_at().await > started && started > 1e9);
}

#[tokio::test]
async fn a_key_that_needs_a_restart_is_named_and_the_rest_is_applied() {
    let site = Site::start().await;
    site.reload("threads: 77\ncache: { memory: 64MiB }\nconsistency: { threshold: 3 }").await;
    for key in ["threads", "cache.memory"] {
        site.freshet.logged(&format!("`{key}` has changed, which needs a restart"), 1).await;
    }
    assert_eq!(site.explain("/").await["threshold"], 3.0);
    assert_eq!(site.freshet.metric("freshet_memory_limit_bytes", &[]).await, f64::from(256 << 20));
}

#[tokio::test]
async fn tokens_and_permissions_apply_to_open_connections() {
    let site = Site::start().await;
    let mut purger = site.connect().await;
    assert_eq!(purger.ask(&wire("PURGE /", HOST)).await.status, 403);
    for token in ["first", "second"] {
        std::fs::write(site.freshet.file("token"), token).unwrap();
        site.reload("admin: { token_file: token }\npurge: { allow: 127.0.0.1 }").await;
    }
    for (token, status) in [("first", 401), ("second", 200)] {
        let explain = format!("GET /v1/explain?url=http://a/\nAuthorization: Bearer {token}");
        assert_eq!(request(site.freshet.admin, &explain).await.status, status);
    }
    assert_eq!(purger.ask(&wire("PURGE /", HOST)).await.status, 200);
}

#[tokio::test]
async fn the_access_log_is_reopened_even_by_a_bad_file() {
    let config = "log: { access: access.log }";
    let (site, log) = (Site::with(config).await, "access.log");
    let has = |name: &str, target: &str| {
        std::fs::read_to_string(site.freshet.file(name)).unwrap().contains(target)
    };
    for (rotated, config) in [("log.1", Site::config(&site.origin, config)), ("log.2", "[".into())]
    {
        std::fs::rename(site.freshet.file(log), site.freshet.file(rotated)).unwrap();
        site.freshet.try_reload(&config).await;
        site.get(&format!("/after-{rotated}")).await;
        until("a line in the new file", async || has(log, rotated)).await;
        assert!(!has(rotated, rotated));
    }
}
