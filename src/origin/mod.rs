//! Requests to the origin, over pingora's pooled connections, with a timeout on every wait.

mod call;
mod client;
mod error;
mod resolver;

use std::net::SocketAddr;
use std::sync::Arc;

use pingora_core::connectors::{ConnectorOptions, TransportConnector};
use pingora_core::protocols::Stream;
use pingora_core::upstreams::peer::{HttpPeer, Peer};
use tokio::time::timeout;

pub use call::{Call, ResponseHead};
pub use client::Client;
pub use error::FetchError;

use crate::clock;
use crate::config::{OriginSettings, OriginTimeouts, OriginUrl};
use crate::metrics::{Purpose, RouteMetrics, Source};
use crate::semantics::request::Request;
use resolver::Resolver;

const MAX_IDLE_CONNECTIONS: usize = 512;

/// The connections to one server. Routes with the same origin share it.
pub struct Pool {
    url: OriginUrl,
    connector: TransportConnector,
    resolver: Resolver,
}

impl Pool {
    pub fn new(url: OriginUrl) -> Result<Self, String> {
        let mut options = ConnectorOptions::new(MAX_IDLE_CONNECTIONS);
        // pingora loads the system's certificates unless given a file, and panics if that fails.
        if url.tls {
            pingora_core::tls::load_platform_certs_incl_env_into_store(
                &mut pingora_core::tls::RootCertStore::empty(),
            )
            .map_err(|error| {
                format!("cannot load the system's CA certificates for {url}: {error}")
            })?;
        } else {
            options.ca_file = Some("/dev/null".into());
        }
        Ok(Self {
            connector: TransportConnector::new(Some(options)),
            resolver: Resolver::new(&url),
            url,
        })
    }

    fn peer(&self, address: SocketAddr) -> HttpPeer {
        HttpPeer::new(address, self.url.tls, self.url.host.clone())
    }

    /// A connection, its key in the pool, and whether it has been used before.
    async fn connect(
        &self,
        may_reuse: bool,
        timeouts: OriginTimeouts,
    ) -> Result<(Stream, u64, bool), FetchError> {
        let addresses = self.resolver.addresses(timeouts.connect).await?;
        for peer in addresses.iter().filter(|_| may_reuse).map(|&address| self.peer(address)) {
            if let Some(stream) = self.connector.reused_stream(&peer).await {
                return Ok((stream, peer.reuse_hash(), true));
            }
        }
        let mut failure = FetchError::Unreachable("its name has no address".into());
        let patience = timeouts.connect / addresses.len().max(1) as u32;
        for peer in addresses.iter().map(|&address| self.peer(address)) {
            failure = match timeout(patience, self.connector.new_stream(&peer)).await {
                Ok(Ok(stream)) => return Ok((stream, peer.reuse_hash(), false)),
                Ok(Err(error)) => FetchError::Unreachable(error.root_cause().to_string().into()),
                Err(_) => FetchError::Timeout("a connection"),
            };
        }
        Err(failure)
    }
}

/// One route's way to its origin.
pub struct Origin {
    pub pool: Arc<Pool>,
    pub settings: OriginSettings,
    pub metrics: Arc<RouteMetrics>,
}

impl Origin {
    /// Sends a request's head. The caller sends the body and reads the response.
    pub async fn call(
        self: &Arc<Self>,
        request: &Request,
        purpose: Purpose,
    ) -> Result<Call, FetchError> {
        self.metrics.fetch(Source::Origin, purpose);
        self.open(request, true).await.map_err(|error| self.failed(error))
    }

    async fn open(
        self: &Arc<Self>,
        request: &Request,
        may_reuse: bool,
    ) -> Result<Call, FetchError> {
        let started = clock::now();
        loop {
            let (stream, key, reused) =
                self.pool.connect(may_reuse, self.settings.timeouts).await?;
            let mut call = Call::new(self.clone(), stream, key, reused, started);
            match call.send_head(request).await {
                // Each turn uses up one pooled connection.
                Err(FetchError::Closed) if reused && request.method.is_idempotent() => {}
                sent => return sent.map(|()| call),
            }
        }
    }

    /// Sends a request that has no body, and waits for the final response's head.
    pub async fn fetch(
        self: &Arc<Self>,
        request: &Request,
        purpose: Purpose,
        mut interim: impl FnMut(ResponseHead),
    ) -> Result<(ResponseHead, Call), FetchError> {
        let mut call = self.call(request, purpose).await?;
        let answered = async {
            loop {
                match call.next_head().await {
                    Ok(head) if head.is_interim() => interim(head),
                    // The origin closed an idle connection just as we took it from the pool.
                    Err(FetchError::Closed)
                        if call.was_idle() && request.method.is_idempotent() =>
                    {
                        call = self.open(request, false).await?;
                    }
                    head => return head,
                }
            }
        };
        let head = timeout(self.settings.timeouts.response, answered)
            .await
            .unwrap_or(Err(FetchError::Timeout("a response")));
        head.map(|head| (head, call)).map_err(|error| self.failed(error))
    }

    /// Counts and logs a failure.
    pub fn failed(&self, error: FetchError) -> FetchError {
        self.metrics.fetch_failed(error.label());
        tracing::warn!(origin = %self.pool.url, "{error}");
        error
    }
}
