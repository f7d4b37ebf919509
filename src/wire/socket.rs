//! A connection that we and a pingora session use in turn.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use parking_lot::Mutex;
use pingora_core::protocols::raw_connect::ProxyDigest;
use pingora_core::protocols::{
    GetProxyDigest, GetSocketDigest, GetTimingDigest, Peek, Shutdown, SocketDigest, Ssl, Stream,
    TimingDigest, UniqueID, UniqueIDType,
};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

/// Both users are in one task, so the lock is never contended.
#[derive(Clone, Debug)]
pub struct Socket {
    stream: Arc<Mutex<Stream>>,
    owns: bool,
}

impl Socket {
    pub fn new(stream: Stream) -> Self {
        Self { stream: Arc::new(Mutex::new(stream)), owns: true }
    }

    /// A handle for a session, which cannot shut the connection down.
    pub fn lend(&self) -> Stream {
        Box::new(Self { stream: self.stream.clone(), owns: false })
    }
}

impl AsyncRead for Socket {
    fn poll_read(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut *self.stream.lock()).poll_read(context, buffer)
    }
}

impl AsyncWrite for Socket {
    fn poll_write(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut *self.stream.lock()).poll_write(context, bytes)
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        parts: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut *self.stream.lock()).poll_write_vectored(context, parts)
    }

    fn poll_flush(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut *self.stream.lock()).poll_flush(context)
    }

    fn poll_shutdown(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        if self.owns {
            Pin::new(&mut *self.stream.lock()).poll_shutdown(context)
        } else {
            Poll::Ready(Ok(()))
        }
    }
}

// The rest is what pingora asks of a stream. A session that only parses needs none of it.

#[async_trait::async_trait]
impl Shutdown for Socket {
    async fn shutdown(&mut self) {}
}

impl UniqueID for Socket {
    fn id(&self) -> UniqueIDType {
        self.stream.lock().id()
    }
}

impl GetTimingDigest for Socket {
    fn get_timing_digest(&self) -> Vec<Option<TimingDigest>> {
        Vec::new()
    }
}

impl GetProxyDigest for Socket {
    fn get_proxy_digest(&self) -> Option<Arc<ProxyDigest>> {
        None
    }
}

impl GetSocketDigest for Socket {
    fn get_socket_digest(&self) -> Option<Arc<SocketDigest>> {
        None
    }
}

impl Ssl for Socket {}

impl Peek for Socket {}
