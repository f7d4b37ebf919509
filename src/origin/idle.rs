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
use crate::semantics::fields::{Fields, is, number, parameter};

/// Below the 5 s of Apache and Node, so that we close an idle connection before they do.
const KEEP_IDLE: Duration = Duration::from_secs(4);
const KEEP_ALIVE_MARGIN: Duration = Duration::from_secs(1);
const MAX_IDLE_PER_THREAD: usize = 256;

pub struct IdleConnection {
    pub stream: Stream,
    pub address: SocketAddr,
    /// From the last `Keep-Alive` on this connection.
    pub idle_limit: Option<Duration>,
    pub until: Moment,
}

impl IdleConnection {
    pub fn is_usable(&mut self, now: Moment) -> bool {
        // If there is anything to read, it is the end or bytes that nobody asked for.
        now < self.until
            && tokio::task::unconstrained(self.stream.read_u8()).now_or_never().is_none()
    }
}

/// For how long a response's `Keep-Alive` lets its connection be idle. This is less than the origin
/// says, so that a request never crosses the origin's close.
pub fn idle_limit(response: &impl Fields) -> Option<Duration> {
    let value = |wanted| {
        let mut parameters = response.list("keep-alive").map(parameter);
        number(parameters.find(|(name, _)| is(name, wanted))?.1?)
    };
    if value("max") == Some(0) {
        return Some(Duration::ZERO);
    }
    let timeout = Duration::from_secs(value("timeout")?);
    Some(timeout - KEEP_ALIVE_MARGIN.min(timeout / 2))
}

/// The most recently used last.
#[derive(Default)]
pub struct IdlePool(ThreadLocal<Mutex<VecDeque<IdleConnection>>>);

impl IdlePool {
    pub fn put(&self, mut connection: IdleConnection) {
        connection.until = connection.until.min(clock::now() + KEEP_IDLE);
        let mut own = self.0.get_or_default().lock();
        if own.len() == MAX_IDLE_PER_THREAD {
            own.pop_front();
        }
        own.push_back(connection);
    }

    /// One to any of `addresses`. Those to an address that the name no longer has are closed.
    pub fn take(&self, addresses: &[SocketAddr]) -> Option<IdleConnection> {
        let (mut own, now) = (self.0.get()?.lock(), clock::now());
        while let Some(mut connection) = own.pop_back() {
            if addresses.contains(&connection.address) && connection.is_usable(now) {
                return Some(connection);
            }
        }
        None
    }

    /// Closes those that have waited too long, on every thread.
    pub fn prune(&self, now: Moment) {
        self.0.iter().for_each(|list| list.lock().retain(|idle| now < idle.until));
    }
}
