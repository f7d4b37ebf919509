//! Connections that wait for their next request. Each thread keeps its own, so none is lost in a
//! race and none needs a task to watch it.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::time::Duration;

use futures_util::FutureExt;
use parking_lot::Mutex;
use pingora_core::protocols::Stream;
use thread_local::ThreadLocal;
use tokio::io::AsyncReadExt;

use crate::clock::{self, Moment};

/// Below the 5 s of Apache and Node, so that we close an idle connection before they do.
const KEEP_IDLE: Duration = Duration::from_secs(4);
const MAX_IDLE_PER_THREAD: usize = 256;

struct IdleConnection {
    stream: Stream,
    address: SocketAddr,
    until: Moment,
}

/// The most recently used last.
#[derive(Default)]
pub struct IdlePool(ThreadLocal<Mutex<VecDeque<IdleConnection>>>);

impl IdlePool {
    pub fn put(&self, stream: Stream, address: SocketAddr) {
        let mut own = self.0.get_or_default().lock();
        if own.len() == MAX_IDLE_PER_THREAD {
            own.pop_front();
        }
        own.push_back(IdleConnection { stream, address, until: clock::now() + KEEP_IDLE });
    }

    /// One to any of `addresses`. Those to an address that the name no longer has are closed.
    pub fn take(&self, addresses: &[SocketAddr]) -> Option<(Stream, SocketAddr)> {
        let (mut own, now) = (self.0.get()?.lock(), clock::now());
        while let Some(IdleConnection { mut stream, address, until }) = own.pop_back() {
            // If there is anything to read, it is the end or bytes that nobody asked for.
            let is_silent = tokio::task::unconstrained(stream.read_u8()).now_or_never().is_none();
            if is_silent && now < until && addresses.contains(&address) {
                return Some((stream, address));
            }
        }
        None
    }

    /// Closes those that have waited too long, on every thread.
    pub fn prune(&self, now: Moment) {
        self.0.iter().for_each(|list| list.lock().retain(|idle| now < idle.until));
    }
}
