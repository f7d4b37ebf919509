//! The admin API: its guards, its refusals and its open routes.

use crate::support::{Reply, Site, request};

async fn site_with_a_copy(config: &str) -> Site {
    let site = Site::with(config).await;
    site.origin.reply("/", Reply::page("page").tags("a"));
    site.get("/").await;
    site
}

#[tokio::test]
async fn a_malformed_purge_gets_400_with_the_reason_and_changes_nothing() {
    let site = site_with_a_copy("").await;
    for (body, reason) in [
        ("", "must be a JSON object"),
        ("[[], [], [], true]", "must be a JSON object"),
        (r#"{"all": true"#, "EOF"),
        ("{}", "nothing to purge"),
        (r#"{"all": false, "urls": [], "soft": true}"#, "nothing to purge"),
        (r#"{"all": true, "tag": ["a"]}"#, "unknown field `tag`"),
        (r#"{"all": "yes"}"#, "expected a boolean"),
        (r#"{"tags": "a"}"#, "expected a sequence"),
        (r#"{"tags": ["a", " "]}"#, "a tag is empty"),
        (r#"{"tags": ["a"], "urls": ["news/1"]}"#, "must start with `http://`"),
        (r#"{"prefixes": [""]}"#, "must start with `http://`"),
        (r#"{"prefixes": ["/*"]}"#, "takes no `*`"),
    ] {
        let answer = site.freshet.try_purge(body).await;
        assert!(
            answer.status == 400 && answer.json()["error"].as_str().unwrap().contains(reason),
            "{body}: {answer:?}"
        );
    }
    let huge = format!(r#"{{"all": true, "tags": ["{}"]}}"#, "x".repeat(1 << 20));
    assert_eq!(site.freshet.try_purge(&huge).await.status, 413);
    assert!(site.get("/").await.is_hit());
    assert_eq!(
        site.freshet.metric("freshet_refused_purges_total", &["reason=malformed"]).await,
        13.0
    );
}

#[tokio::test]
async fn a_web_page_cannot_drive_the_api() {
    let site = site_with_a_copy("").await;
    for (headers, status) in [
        ("Content-Type: text/plain", 415),
        ("Content-Type: application/json\nOrigin: http://evil.test", 403),
        ("Content-Type: application/json\nOrigin: null", 403),
        ("Content-Type: application/json\nHost: evil.test\nOrigin: http://evil.test", 403),
    ] {
        let answer =
            request(site.freshet.admin, &format!("POST /v1/purge\n{headers}\n\n{{\"all\": true}}"))
                .await;
        assert_eq!(answer.status, status, "{headers}");
    }
    assert_eq!(request(site.freshet.admin, "GET /v1/purge?all=true").await.status, 405);
    assert_eq!(
        request(site.freshet.admin, "GET /v1/explain?url=http://a/\nHost: evil.test").await.status,
        403
    );
    assert!(site.get("/").await.is_hit());
}

#[tokio::test]
async fn a_token_guards_purges_and_explain_but_not_metrics_or_health() {
    let token = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&token, "\u{FEFF}s3cret\r\n").unwrap();
    let site =
        site_with_a_copy(&format!("admin: {{ token_file: {} }}", token.path().display())).await;
    let purge = |credentials: &str| {
        format!("POST /v1/purge\nContent-Type: application/json{credentials}\n\n{{\"all\": true}}")
    };
    for (text, status) in [
        (purge(""), 401),
        (purge("\nAuthorization: Bearer s3cre"), 401),
        ("GET /v1/explain?url=http://a/".into(), 401),
        ("GET /v1/status".into(), 401),
        ("GET /".into(), 200),
        ("GET /metrics".into(), 200),
        ("GET /healthz".into(), 200),
        ("GET /readyz".into(), 200),
        ("GET /nothing".into(), 404),
    ] {
        assert_eq!(request(site.freshet.admin, &text).await.status, status, "{text}");
    }
    assert!(site.get("/").await.is_hit());
    site.origin.set("/", "new");
    assert_eq!(
        request(site.freshet.admin, &purge("\nAuthorization: bearer s3cret\nHost: cache.internal"))
            .await
            .status,
        200
    );
    assert_eq!(site.get("/").await.body, "new");
}

#[tokio::test]
async fn explain_knows_an_unread_url_and_refuses_what_is_no_url() {
    let site = Site::start().await;
    for _asking_is_not_reading in 0..2 {
        let explained = site.explain("/never").await;
        assert_eq!(
            (explained["mode"].as_str(), explained["reads"].as_u64()),
            (Some("ttl"), Some(0))
        );
    }
    for query in ["", "?url=ftp://site.test/"] {
        assert_eq!(
            request(site.freshet.admin, &format!("GET /v1/explain{query}")).await.status,
            400
        );
    }
}

#[tokio::test]
async fn no_label_comes_from_a_request() {
    let site = Site::start().await;
    site.get("/needle\nHost: needle.test").await;
    site.send("NEEDLE /").await;
    assert!(!site.freshet.metrics().await.0.to_lowercase().contains("needle"));
}
