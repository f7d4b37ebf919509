//! Listening sockets, and a new connection's way to its protocol.

use std::future::poll_fn;
use std::io;
use std::net::{SocketAddr, TcpListener};
use std::os::fd::IntoRawFd;
use std::sync::Arc;
use std::task::Poll;

use http::StatusCode;
use pingora_core::apps::ServerApp;
use pingora_core::listeners::{L4BufferSettings, ListenerConfig};
use pingora_core::protocols::{ALPN, Stream};
use pingora_core::server::{Fds, ShutdownWatch};
use pingora_core::services::Service as _;
use pingora_core::services::listening::Service;
use socket2::{Domain, Type};
use tokio::time::sleep;

use super::census::Seat;
use super::connection::{Connection, FIRST_REQUEST_GRACE};
use super::socket::Socket;
use super::{Census, Ends, Handler, Refusal, Tls, http2};
use crate::clock;

/// Binds at once, so that a busy port is reported before anything starts.
pub fn bind(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = socket2::Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    socket.set_reuse_address(true)?;
    if address.is_ipv6() {
        socket.set_only_v6(true)?;
    }
    socket.bind(&address.into())?;
    socket.listen(i32::MAX)?;
    socket.set_nonblocking(true)?;
    Ok(socket.into())
}

/// A handler behind pingora's accept loop.
pub struct Listener<H> {
    pub handler: Arc<H>,
    pub census: Arc<Census>,
}

impl<H: Handler> Listener<H> {
    /// Accepts until the census drains.
    pub async fn serve(self, sockets: Vec<TcpListener>) {
        self.serve_over(None, sockets).await;
    }

    pub async fn serve_over(self, tls: Option<Tls>, sockets: Vec<TcpListener>) {
        // pingora hands each connection a clone as it accepts it, so a drain misses none.
        let stop = self.census.stop_accepting.subscribe();
        if *stop.borrow() {
            return;
        }
        let mut service = Service::new("http".into(), Door { listener: self, tls });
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

fn ends(stream: &Stream, secure: bool) -> Option<Ends> {
    let digest = stream.get_socket_digest()?;
    let (remote, local) = (digest.peer_addr()?.as_inet()?, digest.local_addr()?.as_inet()?);
    let remote = SocketAddr::new(remote.ip().to_canonical(), remote.port());
    Some(Ends { remote, local: *local, secure })
}

struct Door<H> {
    listener: Listener<H>,
    tls: Option<Tls>,
}

impl<H: Handler> Door<H> {
    /// pingora would do this before the connection is counted, and allow it a minute.
    async fn handshake(&self, tls: &Tls, stream: Stream, seat: &Seat) -> Option<Stream> {
        let Listener { handler, census } = &self.listener;
        seat.idle(clock::now());
        let evicted =
            poll_fn(
                |context| if seat.is_evicted(context) { Poll::Ready(()) } else { Poll::Pending },
            );
        let drained = async {
            _ = census.stop_accepting.subscribe().wait_for(|&stopped| stopped).await;
            sleep((census.idle_closes_at() + FIRST_REQUEST_GRACE).since(clock::now())).await;
        };
        tokio::select! {
            secured = tls.handshake(stream) => secured,
            () = sleep(handler.limits().head_timeout) => None,
            () = evicted => None,
            () = drained => None,
        }
    }
}

#[async_trait::async_trait]
impl<H: Handler> ServerApp for Door<H> {
    async fn process_new(self: &Arc<Self>, stream: Stream, _: &ShutdownWatch) -> Option<Stream> {
        let Listener { handler, census } = &self.listener;
        let (limits, ends) = (handler.limits(), ends(&stream, self.tls.is_some())?);
        let (ticket, has_room) = census.admit(limits.max_connections);
        if !has_room {
            handler.refused(StatusCode::SERVICE_UNAVAILABLE);
        }
        let stream = match &self.tls {
            // Saying why would take a handshake, which an overloaded server cannot spare.
            Some(_) if !has_room => return None,
            Some(tls) => Box::pin(self.handshake(tls, stream, &ticket.seat)).await?,
            None => stream,
        };
        let is_http2 = stream.selected_alpn_proto() == Some(ALPN::H2);
        let socket = Socket::new(stream, ticket.seat.clone());
        if is_http2 {
            Box::pin(http2::serve(socket, ends, census, &**handler)).await;
            return None;
        }
        let connection = Connection::new(socket, ends, limits, census.clone());
        if has_room {
            connection.serve(&**handler).await;
        } else {
            let cause = "there are too many connections".into();
            Box::pin(connection.refuse(Refusal(StatusCode::SERVICE_UNAVAILABLE, cause))).await;
        }
        None
    }
}
