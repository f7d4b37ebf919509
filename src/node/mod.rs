//! One running Freshet: the cache, its listeners and their threads.
//!
//! Visitors are served by `threads` threads, each with its own runtime. The admin API and the
//! background work stay on the caller's, so a purge is acknowledged however busy the others are.

use std::net::{SocketAddr, TcpListener};
use std::sync::Arc;
use std::time::Duration;

use nix::sys::resource::{Resource, getrlimit, setrlimit};
use pingora_runtime::Runtime;
use tokio::time::timeout;

use crate::admin::Admin;
use crate::cache::Cache;
use crate::config::Settings;
use crate::proxy::Proxy;
use crate::wire::{self, Census, Listener};

/// Requests that are still going this long after a stop are cut off.
const DRAIN_LIMIT: Duration = Duration::from_secs(30);

pub struct Node {
    pub cache: Arc<Cache>,
    pub listen: Vec<SocketAddr>,
    pub admin: SocketAddr,
    public: Arc<Census>,
    _workers: Runtime,
}

pub fn bind(address: SocketAddr, key: &str) -> Result<(TcpListener, SocketAddr), String> {
    let bound =
        wire::bind(address).and_then(|socket| socket.local_addr().map(|address| (socket, address)));
    bound.map_err(|error| {
        format!("cannot listen on {address}: {error}; choose another address with {key}")
    })
}

impl Node {
    pub fn start(settings: Settings) -> Result<Self, String> {
        if let Ok((_, most)) = getrlimit(Resource::RLIMIT_NOFILE) {
            _ = setrlimit(Resource::RLIMIT_NOFILE, most, most);
        }
        let bound = settings.listen.iter().map(|&address| bind(address, "`listen` or `--listen`"));
        let (sockets, listen) = bound.collect::<Result<(Vec<_>, Vec<_>), _>>()?;
        let (admin_socket, admin) = bind(settings.admin.listen, "`admin.listen` or `--admin`")?;

        let peers = settings
            .cluster
            .as_ref()
            .map(|cluster| bind(cluster.listen, "`cluster.listen`"))
            .transpose()?;

        let workers = Runtime::new_no_steal(settings.threads, "freshet");
        let origin = settings.default_route.origin.url.authority();
        let cache =
            Cache::start(settings, peers.as_ref().map_or(0, |(_, address)| address.port()))?;
        if let Some((cluster, (socket, _))) = cache.cluster.as_ref().zip(peers) {
            cluster.start(Arc::<Cache>::downgrade(&cache), socket, origin, workers.get_handle());
        }
        let public = cache.visitors.clone();
        let proxy =
            Listener { handler: Arc::new(Proxy::new(cache.clone())), census: public.clone() };
        workers.get_handle().spawn(proxy.serve(sockets));
        let handler = Arc::new(Admin { cache: cache.clone(), public: public.clone() });
        tokio::spawn(Listener { handler, census: Arc::default() }.serve(vec![admin_socket]));
        Ok(Self { cache, listen, admin, public, _workers: workers })
    }

    /// Ends, with the reason, if the cluster will not have this node.
    pub async fn refused(&self) -> String {
        let Some(cluster) = &self.cache.cluster else { return std::future::pending().await };
        cluster.refused().await
    }

    /// Finishes the requests in progress. Purges are taken until the end.
    pub async fn stop(&self) {
        if timeout(DRAIN_LIMIT, self.public.drain(Duration::ZERO)).await.is_err() {
            tracing::warn!("cutting off {} connections that did not finish", self.public.open());
        }
        if let Some(cluster) = &self.cache.cluster {
            cluster.leave().await;
        }
        self.cache.access_log.iter().for_each(|log| log.close());
    }
}
