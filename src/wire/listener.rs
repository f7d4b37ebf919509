//! Listening sockets, the count of their connections, and the way they wind down.

use std::io;
use std::net::{SocketAddr, TcpListener};
use std::os::fd::IntoRawFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use http::StatusCode;
use pingora_core::apps::ServerApp;
use pingora_core::listeners::{L4BufferSettings, ListenerConfig};
use pingora_core::protocols::Stream;
use pingora_core::server::{Fds, ShutdownWatch};
use pingora_core::services::Service as _;
use pingora_core::services::listening::Service;
use socket2::{Domain, Socket, Type};
use tokio::sync::futures::OwnedNotified;
use tokio::sync::{Notify, watch};

use super::connection::Connection;
use super::{Ends, Handler, Refusal};
use crate::clock::{self, Moment, SharedMoment};

/// Binds at once, so that a busy port is reported before anything starts.
pub fn bind(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    socket.set_reuse_address(true)?;
    if address.is_ipv6() {
        socket.set_only_v6(true)?;
    }
    socket.bind(&address.into())?;
    socket.listen(i32::MAX)?;
    socket.set_nonblocking(true)?;
    Ok(socket.into())
}

/// The open connections of some listeners.
pub struct Census {
    open: AtomicUsize,
    emptied: Notify,
    /// `NEVER` until the drain begins.
    idle_closes_at: SharedMoment,
    drain_begins: Arc<Notify>,
    stop_accepting: watch::Sender<bool>,
}

impl Default for Census {
    fn default() -> Self {
        Self {
            open: AtomicUsize::default(),
            emptied: Notify::default(),
            idle_closes_at: SharedMoment::new(Moment::NEVER),
            drain_begins: Arc::default(),
            stop_accepting: watch::Sender::new(false),
        }
    }
}

impl Census {
    pub fn open(&self) -> usize {
        self.open.load(SeqCst)
    }

    pub fn is_draining(&self) -> bool {
        self.idle_closes_at() != Moment::NEVER
    }

    pub(super) fn idle_closes_at(&self) -> Moment {
        self.idle_closes_at.get()
    }

    pub(super) fn drain_begins(&self) -> OwnedNotified {
        self.drain_begins.clone().notified_owned()
    }

    /// Stops accepting, and ends when every connection has. Each closes after its next response,
    /// or when it is idle and `grace` has passed.
    pub async fn drain(&self, grace: Duration) {
        self.idle_closes_at.lower_to(clock::now() + grace);
        self.stop_accepting.send_replace(true);
        self.drain_begins.notify_waiters();
        loop {
            let emptied = self.emptied.notified();
            if self.open() == 0 {
                return;
            }
            emptied.await;
        }
    }
}

struct Counted<'a>(&'a Census);

impl Drop for Counted<'_> {
    fn drop(&mut self) {
        if self.0.open.fetch_sub(1, SeqCst) == 1 {
            self.0.emptied.notify_waiters();
        }
    }
}

/// A handler behind pingora's accept loop.
pub struct Listener<H> {
    pub handler: Arc<H>,
    pub census: Arc<Census>,
}

impl<H: Handler> Listener<H> {
    /// Accepts until the census drains.
    pub async fn serve(self, sockets: Vec<TcpListener>) {
        let stop = self.census.stop_accepting.subscribe();
        let mut service = Service::new("http".into(), self);
        let mut descriptors = Fds::new();
        for socket in sockets {
            let Ok(address) = socket.local_addr().map(|address| address.to_string()) else {
                continue;
            };
            // We have buffers of our own, and a hit must go out in one call.
            service.add_listener(
                ListenerConfig::tcp(&address).l4_buffer(L4BufferSettings::unbuffered()),
            );
            descriptors.add(address, socket.into_raw_fd());
        }
        service.start_service(Some(Arc::new(descriptors.into())), stop, 1).await;
    }
}

fn ends(stream: &Stream) -> Option<Ends> {
    let digest = stream.get_socket_digest()?;
    let (remote, local) = (digest.peer_addr()?.as_inet()?, digest.local_addr()?.as_inet()?);
    let remote = SocketAddr::new(remote.ip().to_canonical(), remote.port());
    Some(Ends { remote, local: *local, secure: stream.get_ssl_digest().is_some() })
}

#[async_trait::async_trait]
impl<H: Handler> ServerApp for Listener<H> {
    async fn process_new(self: &Arc<Self>, stream: Stream, _: &ShutdownWatch) -> Option<Stream> {
        let (others, _counted) = (self.census.open.fetch_add(1, SeqCst), Counted(&self.census));
        let (limits, ends) = (self.handler.limits(), ends(&stream)?);
        let connection = Connection::new(stream, ends, limits, self.census.clone());
        if others < limits.max_connections {
            connection.serve(&*self.handler).await;
        } else {
            self.handler.refused(StatusCode::SERVICE_UNAVAILABLE);
            Box::pin(connection.refuse(Refusal(
                StatusCode::SERVICE_UNAVAILABLE,
                "there are too many connections".into(),
            )))
            .await;
        }
        None
    }
}
