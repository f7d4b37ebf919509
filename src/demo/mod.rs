//! `freshet demo`: a built-in live site, a real Freshet in front of it, and simulated readers.

mod crowd;
mod site;

use std::io::{IsTerminal, Write};
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use crate::config::{DEFAULT_ADMIN, DEFAULT_LISTEN, OriginTimeouts, Source};
use crate::metrics::Purpose;
use crate::node::{Node, bind};
use crate::origin::Client;
use crate::semantics::cache_status::Outcome;
use crate::wire::Listener;
use site::{MATCHES, Scores};

const ANY_PORT: SocketAddr = SocketAddr::new(std::net::IpAddr::V4(Ipv4Addr::LOCALHOST), 0);

pub struct Demo {
    node: Node,
    origin: SocketAddr,
}

/// The usual address, or any free port if something else has that one.
fn usual_or_free(usual: SocketAddr) -> SocketAddr {
    if crate::wire::bind(usual).is_ok() { usual } else { ANY_PORT }
}

impl Demo {
    pub fn start(mut listen: Vec<SocketAddr>, admin: Option<SocketAddr>) -> Result<Self, String> {
        let (socket, origin) = bind(ANY_PORT, "a free port")?;
        let scores = Arc::new(Scores::default());
        tokio::spawn(
            Listener { handler: scores.clone(), census: Arc::default() }.serve(vec![socket]),
        );

        if listen.is_empty() {
            listen.push(usual_or_free(DEFAULT_LISTEN));
        }
        let admin = admin.or_else(|| Some(usual_or_free(DEFAULT_ADMIN)));
        let source = Source { file: None, origin: Some(origin.into()), listen, admin };
        let node = Node::start(source.load().map_err(|error| error.to_string())?)?;

        let client = |address: SocketAddr| Client::new(address.into(), OriginTimeouts::default());
        tokio::spawn(crowd::play(scores, client(node.admin)?));
        tokio::spawn(crowd::read(client(reachable(node.listen[0]))?));
        Ok(Self { node, origin })
    }

    /// Prints where to look, and then a line each second, for ever.
    pub async fn report(&self) {
        let (site, admin, origin) = (reachable(self.node.listen[0]), self.node.admin, self.origin);
        let mut out = std::io::stdout();
        _ = writeln!(
            out,
            "A site with {MATCHES} live matches is running behind Freshet. Each page takes 60 ms to render,\n\
             and each goal is announced with a purge. Simulated readers prefer the first matches.\n\n  \
             The site    http://{site}/\n  \
             Uncached    http://{origin}/\n  \
             Metrics     http://{admin}/metrics\n  \
             A hot page  freshet explain --admin {admin} http://{site}/match/1\n  \
             A cold one  freshet explain --admin {admin} http://{site}/match/{MATCHES}\n\n\
             Ctrl-C stops it.\n"
        );
        let (start, end) = if out.is_terminal() { ("\r\x1b[K", "") } else { ("", "\n") };
        loop {
            tokio::time::sleep(Duration::from_secs(1)).await;
            _ = write!(out, "{start}{}{end}", self.totals());
            _ = out.flush();
        }
    }

    fn totals(&self) -> String {
        let site = self.node.cache.site.load();
        let metrics = &site.lane(b"", b"/").metrics;
        let counts = metrics.flush();
        let (reads, hits) = (counts.iter().sum::<u64>(), counts[Outcome::Hit as usize]);
        let share = |count: u64| 100.0 * count as f64 / reads.max(1) as f64;
        let (waits, pushes) = (reads - hits, metrics.fetches(Purpose::Push));
        format!(
            "reads {reads}   hits {hits} ({:.1}%)   waits {waits} ({:.1}%)   pushes {pushes}",
            share(hits),
            share(waits)
        )
    }
}

fn reachable(address: SocketAddr) -> SocketAddr {
    if address.ip().is_unspecified() && address.is_ipv4() {
        (Ipv4Addr::LOCALHOST, address.port()).into()
    } else {
        address
    }
}
