//! An origin that is fast enough not to matter: nginx, on the client's core.

use std::net::SocketAddr;

use crate::load::CLIENT_CORE;
use crate::peers::{Server, nginx, scratch};
use crate::support::request;

/// `/{bytes}/{anything}` is a cacheable, tagged page of that size, and `/pass/…` is not cacheable.
pub struct StaticOrigin(Server);

pub const SIZES: [usize; 5] = [100, 1 << 10, 10 << 10, 100 << 10, 1 << 20];

impl StaticOrigin {
    pub async fn start() -> Self {
        let folder = scratch();
        for size in SIZES {
            std::fs::write(folder.path().join(size.to_string()), "x".repeat(size)).unwrap();
        }
        let server = r#"root .; default_type text/html;
            location = /count { stub_status; }
            location /pass/ { add_header Cache-Control no-store; try_files /1024 =404; }
            location ~ ^/(?<size>\d+)/(?<page>.*) {
                add_header Cache-Control "public, max-age=3600";
                add_header xkey "all page-$page";
                try_files /$size =404;
            }"#;
        Self(nginx(CLIENT_CORE, folder, "", "", server).await)
    }

    pub fn address(&self) -> SocketAddr {
        self.0.address()
    }

    /// The requests that it has had so far.
    pub async fn fetches(&self) -> f64 {
        let status = request(self.address(), "GET /count").await.body;
        status
            .lines()
            .nth(2)
            .and_then(|counts| counts.split_whitespace().nth(2)?.parse().ok())
            .unwrap()
    }
}
