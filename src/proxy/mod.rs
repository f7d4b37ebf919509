//! The public listener: the hit path, the general path, and the purges that applications send to it.

mod dialect;
mod forward;
mod general;
mod hit;
mod pass;
mod purge;
mod record;
mod redirect;
mod reply;

use std::io;
use std::sync::Arc;

use http::StatusCode;

use crate::cache::Cache;
use crate::config::ClientLimits;
use crate::semantics::fields::Fields;
use crate::state::NodeState;
use crate::wire::{Ends, Exchange, Handler, Plain, Ready, Shortcut};

pub struct Proxy {
    node: Arc<NodeState>,
    cache: Arc<Cache>,
}

impl Proxy {
    pub fn new(node: Arc<NodeState>, cache: Arc<Cache>) -> Self {
        Self { node, cache }
    }
}

impl Handler for Proxy {
    type Body = hit::HitBody;

    fn limits(&self) -> ClientLimits {
        self.node.config.load().settings.clients
    }

    fn shortcut(
        &self,
        input: &[u8],
        ends: &Ends,
        may_keep_alive: bool,
        head: &mut Vec<u8>,
    ) -> Option<Shortcut<Self::Body>> {
        self.hit_path(input, ends, may_keep_alive, head)
    }

    fn answer_at_once(
        &self,
        request: Plain<'_, impl Fields + Copy>,
        ends: &Ends,
        head: &mut Vec<u8>,
        start: impl FnOnce(&mut Vec<u8>, StatusCode),
    ) -> Option<Ready<Self::Body>> {
        self.hit(request, ends, head, start)
    }

    async fn answer(&self, exchange: &mut Exchange<'_>) -> io::Result<()> {
        self.general_path(exchange).await
    }

    fn refused(&self, status: StatusCode) {
        self.node.metrics.refused_requests.with_label_values(&[status.as_str()]).inc();
    }
}
