//! Purges on the public listener: who may send them, and their acknowledgement.

use std::io;

use futures_util::future::join_all;
use http::StatusCode;

use super::general::own_status;
use super::{Proxy, dialect};
use crate::changes::Change;
use crate::config::PurgeSettings;
use crate::semantics::forwarding::named_clients;
use crate::wire::{Exchange, Refusal};

impl Proxy {
    pub(super) async fn purge(
        &self,
        exchange: &mut Exchange<'_>,
        settings: &PurgeSettings,
    ) -> io::Result<()> {
        let translated = match permit(exchange, settings) {
            Ok(()) => match exchange.read_whole_body(0).await {
                Ok(_) => {
                    dialect::translate(&exchange.request, settings).map_err(Refusal::bad_request)
                }
                Err(_) => Err(Refusal::bad_request(
                    "no purge dialect has a body; send JSON to /v1/purge on the admin listener",
                )),
            },
            Err(refusal) => Err(refusal),
        };
        match async { self.announce_all(translated?).await }.await {
            Ok(()) => exchange.explain(StatusCode::OK, &own_status("purged"), "purged").await,
            Err(Refusal(code, cause)) => {
                self.cache.invalidator.refuse_purge(code, exchange.ends().remote.ip(), &cause);
                exchange.explain(code, &own_status("refused"), &cause).await
            }
        }
    }

    /// Each is applied here, even if an earlier one could not be logged.
    async fn announce_all(&self, changes: Vec<Change>) -> Result<(), Refusal> {
        let announced =
            join_all(changes.into_iter().map(|change| self.cache.invalidator.announce(change)))
                .await;
        announced
            .into_iter()
            .try_for_each(|announced| announced.map(drop))
            .map_err(Refusal::unavailable)
    }
}

/// Behind a load balancer every request comes from an allowed address, so each client that a
/// forwarding header names must be allowed too.
fn permit(exchange: &Exchange, settings: &PurgeSettings) -> Result<(), Refusal> {
    let sender = exchange.ends().remote.ip();
    let mut everyone = [Some(sender)].into_iter().chain(named_clients(&exchange.request.fields));
    let cause = match everyone
        .find(|client| !client.is_some_and(|address| settings.allow.contains(address)))
    {
        None => return Ok(()),
        Some(Some(address)) => format!("{address} is not in `purge.allow`"),
        Some(None) => "a forwarding header names a client that is not an address".into(),
    };
    Err(Refusal(StatusCode::FORBIDDEN, cause))
}
