//! Credentials by another name.

use crate::support::{Reply, Site};

const EDITED: &str = "Sun, 06 Nov 1994 08:49:37 GMT";

#[tokio::test]
async fn an_answer_to_any_credentials_gets_no_lifetime_of_ours() {
    for config in ["", "cache: { default_lifetime: 1h }", "cache: { override_lifetime: 1h }"] {
        let site = Site::with(config).await;
        for name in ["X-Api-Key", "apikey", "X-Auth-Token", "PRIVATE-TOKEN", "X_Session_Id"] {
            let path = format!("/{name}");
            site.origin.serve(&path, move |request| {
                Reply::bare(request.header(name).unwrap_or("nobody".into()))
                    .header("Last-Modified", EDITED)
            });
            let with_key = format!("{path}\n{name}: alice");
            assert!(site.get(&with_key).await.cache_status().contains("credentials"));
            assert_eq!(site.get(&path).await.body, "nobody", "{config} {name}");
            assert_eq!(site.get(&with_key).await.body, "alice", "{config} {name}");
            assert!(site.get(&format!("{path}\nUser-Agent: x\nSec-Fetch-User: ?1")).await.is_hit());
        }
    }
}

#[tokio::test]
async fn a_header_that_every_request_has_can_be_declared_harmless() {
    let site =
        Site::with("cache: { default_lifetime: 1h, not_credentials: X-Origin-Secret }").await;
    site.origin.reply("/", Reply::bare("page"));
    assert!(site.read("/\nx-origin-secret: of-the-balancer", 2).await.is_hit());
}
