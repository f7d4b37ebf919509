//! An origin's addresses, and which of them gets a request: the first that is up.

use std::sync::Arc;
use std::time::Duration;

use pingora_core::protocols::Stream;
use smallvec::SmallVec;

use super::error::{FetchError, SetupError};
use super::health;
use super::server::{Endpoint, Server};
use super::tls::connector;
use crate::config::{OriginSettings, OriginUrl};

/// Routes with the same origin share it, and a reload that leaves the origin alone keeps it.
pub struct Pool {
    connect_timeout: Duration,
    servers: Vec<Arc<Server>>,
}

/// The servers that have failed one request so far, and whether a pooled connection has.
#[derive(Default)]
pub(super) struct Attempts {
    servers: SmallVec<[Arc<Server>; 1]>,
    pooled_connection: bool,
}

impl Attempts {
    fn is_untried(&self, server: &Arc<Server>) -> bool {
        !self.servers.iter().any(|failed| Arc::ptr_eq(failed, server))
    }
}

impl Pool {
    /// Also starts its health checks, which end when it is dropped.
    pub fn start(settings: OriginSettings) -> Result<Arc<Self>, SetupError> {
        let connector =
            settings.urls().any(|url| url.tls).then(|| connector(&settings)).transpose()?;
        let server = |url: &OriginUrl| {
            let name = settings.tls.server_name.as_ref().unwrap_or(&url.host);
            let tls =
                connector.clone().filter(|_| url.tls).map(|connector| (connector, name.clone()));
            let server = Arc::new(Server::new(url.clone(), tls));
            tokio::spawn(health::monitor(Arc::downgrade(&server), settings.clone()));
            server
        };
        Ok(Arc::new(Self {
            servers: settings.urls().map(server).collect(),
            connect_timeout: settings.timeouts.connect,
        }))
    }

    /// Each address, and whether it is up.
    pub fn health(&self) -> impl Iterator<Item = (&OriginUrl, bool)> {
        self.servers.iter().map(|server| (&server.url, server.is_up()))
    }

    /// Nothing has been sent when this fails, so any request may go on to the next address. Those
    /// that are down are tried last, as they may be back.
    pub(super) async fn connect(
        &self,
        may_reuse: bool,
        attempts: &mut Attempts,
    ) -> Result<(Stream, Endpoint), FetchError> {
        let mut failure = FetchError::Closed;
        loop {
            let untried = self.servers.iter().filter(|server| attempts.is_untried(server));
            let Some(server) = untried.min_by_key(|server| !server.is_up()) else {
                return Err(failure);
            };
            match server
                .connect(may_reuse && !attempts.pooled_connection, self.connect_timeout)
                .await
            {
                Ok(connected) => return Ok(connected),
                Err(error) => failure = error,
            }
            attempts.servers.push(server.clone());
        }
    }

    /// Notes a connection that closed without an answer, and returns whether a server is left to try.
    pub(super) fn note_closed(&self, endpoint: &Endpoint, attempts: &mut Attempts) -> bool {
        if endpoint.is_reused {
            // The origin closed an idle connection just as we took it.
            attempts.pooled_connection = true;
        } else {
            endpoint.server.note_unanswered();
            attempts.servers.push(endpoint.server.clone());
        }
        attempts.servers.len() < self.servers.len()
    }
}
