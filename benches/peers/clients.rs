//! Visitors who each send one request, over whichever connection is idle.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::support::client::wire;
use crate::support::{Connection, HOST, Message};

#[derive(Default)]
pub struct Clients {
    idle: Mutex<Vec<(Instant, Connection)>>,
}

impl Clients {
    pub async fn send(&self, address: SocketAddr, request: String) -> Message {
        // Varnish closes a connection that is idle for 5 s.
        let idle =
            self.idle.lock().pop().filter(|(since, _)| since.elapsed() < Duration::from_secs(2));
        let mut connection = match idle {
            Some((_, connection)) => connection,
            None => Connection::open(address).await,
        };
        let answer = connection.ask(&wire(&request, HOST)).await;
        assert_eq!(answer.status, 200, "{request}: {answer:?}");
        self.idle.lock().push((Instant::now(), connection));
        answer
    }
}
