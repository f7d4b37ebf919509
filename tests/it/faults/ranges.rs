//! A range of a body whose length is not known yet.

use crate::support::Site;

#[tokio::test]
async fn a_range_does_not_wait_for_the_end_of_a_chunked_body() {
    let site = Site::start().await;
    site.origin.raw("/film", |_, mut origin| async move {
        origin.send("HTTP/1.1 200 OK\r\nCache-Control: max-age=600\r\nTransfer-Encoding: chunked\r\n\r\n5\r\nfirst\r\n").await;
        std::future::pending::<()>().await;
    });
    for range in ["bytes=0-", "bytes=0-99", "bytes=2-"] {
        let mut reader = site.begin(&format!("GET /film\nRange: {range}")).await;
        let head = tokio::time::timeout(crate::support::PATIENCE / 3, reader.head()).await.unwrap();
        assert_eq!((head.status, reader.chunk().await.unwrap()), (200, b"first".into()), "{range}");
    }
}
