//! The list of what is safe by default.

use crate::support::{Reply, Site};

#[tokio::test]
async fn what_is_personal_is_never_stored() {
    let site = Site::start().await;
    let edited = "Sun, 06 Nov 1994 08:49:37 GMT";
    for (index, (reply, request, detail)) in [
        (Reply::page("").cache_control("private, max-age=600"), "", "private"),
        (Reply::page("").cache_control("no-store, max-age=600"), "", "no-store"),
        (Reply::page("").header("Set-Cookie", "id=1"), "", "set-cookie"),
        (Reply::page(""), "\nAuthorization: Basic eDp5", "authorization"),
        (Reply::bare("").header("Last-Modified", edited), "\nCookie: id=1", "cookie"),
        (Reply::page(""), "\nX-Original-URL: /other", "target-override"),
        (Reply::page(""), "\nX_Rewrite_URL: /other", "target-override"),
        (
            Reply::page("").tags(&(0..17_000).map(|tag| format!("{tag} ")).collect::<String>()),
            "",
            "too-many-tags",
        ),
    ]
    .into_iter()
    .enumerate()
    {
        let path = format!("/{index}");
        site.origin.reply(&path, reply);
        assert!(
            site.get(&format!("{path}{request}"))
                .await
                .cache_status()
                .ends_with(&format!("detail={detail}")),
            "{detail}"
        );
        assert!(!site.get(&path).await.is_hit(), "{detail}");
    }
}

#[tokio::test]
async fn a_reader_with_credentials_gets_a_shared_copy_only_on_the_origins_word() {
    let site = Site::start().await;
    site.origin.reply(
        "/guessed",
        Reply::bare("").header("Last-Modified", "Sun, 06 Nov 1994 08:49:37 GMT"),
    );
    site.origin.set("/plain", "");
    site.origin.reply("/public", Reply::page("").cache_control("public, max-age=600"));
    for (path, expected) in [
        ("/guessed", [false, false, true]),
        ("/plain", [true, false, true]),
        ("/public", [true, true, true]),
    ] {
        site.get(path).await;
        for (credentials, is_hit) in
            ["\nCookie: id=1", "\nAuthorization: Basic eDp5", ""].into_iter().zip(expected)
        {
            assert_eq!(
                site.get(&format!("{path}{credentials}")).await.is_hit(),
                is_hit,
                "{path} {credentials}"
            );
        }
    }
}

#[tokio::test]
async fn a_cookie_on_a_304_reaches_only_the_reader_who_asked() {
    let site = Site::start().await;
    site.origin.serve("/page", |request| Reply::page("body").expired().validated(1, request));
    site.get("/page").await;
    site.origin.serve("/page", |request| {
        Reply::page("body").header("Set-Cookie", "id=1").validated(1, request)
    });
    let first = site.get("/page").await;
    assert_eq!((first.body.as_str(), first.header("set-cookie").unwrap()), ("body", "id=1".into()));

    site.origin.set("/page", "body");
    assert_eq!(site.get("/page").await.header("set-cookie"), None);
}

#[tokio::test]
async fn a_body_that_was_cut_short_is_neither_stored_nor_passed_off_as_whole() {
    let site = Site::start().await;
    for rest in
        ["Content-Length: 10\r\n\r\nhalf", "Transfer-Encoding: chunked\r\n\r\n4\r\nhalf\r\n"]
    {
        site.origin.raw("/page", move |_, mut origin| async move {
            origin.send(format!("HTTP/1.1 200 OK\r\nCache-Control: max-age=600\r\n{rest}")).await
        });
        let mut reader = site.begin("GET /page").await;
        let head = reader.head().await;
        assert!(reader.try_body(head).await.is_err());
        assert_eq!(site.explain("/page").await["copies"], serde_json::json!([]));
    }
}

#[tokio::test]
async fn tags_do_not_reach_visitors() {
    let site = Site::start().await;
    site.origin.reply(
        "/stored",
        Reply::page("").tags("a").header("xkey", "b").header("Surrogate-Control", "max-age=60"),
    );
    site.origin.reply("/passed", Reply::bare("").tags("a").header("xkey", "b"));
    for path in ["/stored", "/stored", "/passed"] {
        let answer = site.get(path).await;
        assert!(
            ["surrogate-key", "xkey", "surrogate-control"]
                .iter()
                .all(|name| answer.header(name).is_none()),
            "{answer:?}"
        );
    }
}

#[tokio::test]
async fn a_strangers_forwarding_headers_never_reach_the_origin() {
    let site = Site::start().await;
    site.origin.set("/page", "");
    let claims = "X-Forwarded-For: 192.0.2.1\nX-Forwarded-Host: evil.test\nX-Forwarded-Proto: https\nX_Forwarded_Port: 1\nForwarded: host=evil.test";
    for method in ["GET", "POST"] {
        site.send(&format!("{method} /page\n{claims}")).await;
        let seen = site.origin.last_request("/page");
        let forwarded = ["x-forwarded-for", "x-forwarded-host", "x-forwarded-proto"]
            .map(|name| seen.header(name).unwrap());
        assert_eq!(forwarded, ["127.0.0.1", "site.test", "http"]);
        assert_eq!((seen.header("forwarded"), seen.header("x_forwarded_port")), (None, None));
    }
}

#[tokio::test]
async fn a_header_hidden_from_the_origin_does_not_select_the_variant() {
    let site = Site::start().await;
    site.origin.serve("/page", |request| {
        Reply::page(request.header("accept-language").unwrap_or("default".into()))
            .header("Vary", "Accept-Language")
    });
    site.get("/page\nAccept-Language: de\nConnection: Accept-Language").await;
    assert_eq!(site.get("/page\nAccept-Language: de").await.body, "de");
}

#[tokio::test]
async fn a_purge_on_the_public_listener_needs_every_named_client_to_be_allowed() {
    for (config, headers, status) in [
        ("", "", 403),
        ("purge: { allow: [10.0.0.0/8] }", "\nX-Forwarded-For: 10.0.0.1", 403),
        ("purge: { allow: [127.0.0.1] }", "\nX-Forwarded-For: 127.0.0.1, 192.0.2.1", 403),
        ("purge: { allow: [127.0.0.1] }", "\nForwarded: for=unknown", 403),
        ("purge: { allow: [127.0.0.1] }", "\nX-Real-IP: 192.0.2.1", 403),
        ("purge: { allow: [127.0.0.1, 10.0.0.0/8] }", "\nX-Forwarded-For: 10.0.0.1", 200),
    ] {
        let site = Site::with(config).await;
        site.origin.set("/", "page");
        site.get("/").await;
        for method in ["PURGE", "BAN"] {
            assert_eq!(
                site.send(&format!("{method} /{headers}")).await.status,
                status,
                "{config} {headers}"
            );
        }
        assert_eq!(site.get("/").await.is_hit(), status == 403);
        assert!(site.origin.requests("/").iter().all(|request| request.method() == "GET"));
    }
}

#[tokio::test]
async fn no_spelling_of_a_path_gets_past_a_bypass_rule() {
    let site = Site::with("cache: { bypass: { paths: /account/ } }").await;
    site.origin.set("*", "personal");
    for path in
        ["/account/..%2Fx", "/x/%2e%2e/account/", "/x/..;/account/", "/ACCOUNT/", "//%61ccount/"]
    {
        assert!(!site.read(path, 2).await.is_hit(), "{path}");
    }
}

#[tokio::test]
async fn the_origin_sees_the_languages_as_the_variant_spells_them() {
    let site = Site::start().await;
    site.origin.serve("/", |request| {
        Reply::page(request.header("accept-language").unwrap()).header("Vary", "Accept-Language")
    });
    for (sent, body, is_hit) in [
        ("DE;q=0.10, en-us", "en-US,de;q=0.1", false),
        ("en-US,de;q=0.1", "en-US,de;q=0.1", true),
        ("en, de", "en,de", false),
        ("de, en", "de,en", false),
    ] {
        let answer = site.get(&format!("/\nAccept-Language: {sent}")).await;
        assert_eq!((answer.body.as_str(), answer.is_hit()), (body, is_hit));
    }
}

#[tokio::test]
async fn a_routes_cache_control_does_not_make_a_private_field_public() {
    let site = Site::with("cache: { downstream_cache_control: 'public, max-age=60' }").await;
    site.origin.reply(
        "/",
        Reply::page("").cache_control("max-age=600, private=X-User").header("X-User", "first"),
    );
    assert!(site.get("/").await.header("cache-control").unwrap().contains("private"));
}
