//! A reader's request that must reach the origin as it came, and once.

use crate::support::{Reply, Site};

#[tokio::test]
async fn a_signed_request_is_sent_as_it_came() {
    let site = Site::with("cache: { query: { sort: true } }").await;
    site.origin.serve("/object", |request| {
        let signed =
            format!("{} {} {:?}", request.method(), request.target(), request.header("range"));
        let signature = request.header("authorization").or(request.header("x-signature"));
        match signature.is_some_and(|signature| signature.ends_with(&signed)) {
            true => Reply::bare("signed").cache_control("private"),
            false => Reply::bare("forged").status(403),
        }
    });
    for request in [
        "HEAD /object\nAuthorization: HMAC HEAD /object None",
        "HEAD /object?1\nAuthorization: Bearer HEAD /object?1 None",
        "GET /object?b&a\nAuthorization: AWS4 GET /object?b&a None",
        "GET /object?2\nRange: bytes=0-9\nX-Signature: GET /object?2 Some(\"bytes=0-9\")",
    ] {
        assert_eq!(site.send(request).await.status, 200, "{request}");
        assert_eq!(site.origin.forget(), 1, "{request}");
    }
    site.send("HEAD /object?X-Amz-Signature=1").await;
    assert_eq!(site.origin.last_request("/object").method(), "HEAD");
}

#[tokio::test]
async fn the_answer_to_a_spelling_that_the_key_lacks_is_not_stored() {
    let site = Site::with("cache: { query: { ignore: utm } }").await;
    site.origin.serve("/page", |request| {
        Reply::page(request.target()).cache_control("public, max-age=600")
    });
    assert_eq!(site.get("/page?utm=poison\nAuthorization: HMAC x").await.body, "/page?utm=poison");
    assert_eq!(site.get("/page").await.body, "/page");
}

#[tokio::test]
async fn a_far_range_is_asked_for_once() {
    let site = Site::with("cache: { max_object: 1MiB }").await;
    site.origin.serve("/video", |request| match request.header("range") {
        Some(_) => Reply::page("end").status(206),
        None => Reply::page("x".repeat(6 << 20)),
    });
    for range in ["/video?1\nRange: bytes=-3", "/video?2\nRange: bytes=6000000-"] {
        assert_eq!(site.get(range).await.body, "end");
        assert_eq!(site.origin.forget(), 1, "{range}");
    }
}
