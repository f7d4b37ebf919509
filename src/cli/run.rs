//! `freshet run` and `freshet demo`: start, wait for a signal, stop.

use tokio::signal::unix::{Signal, SignalKind, signal};

use super::{DemoArgs, RunArgs, logging};
use crate::config::Source;
use crate::demo::Demo;
use crate::node::Node;

struct StopSignals([Signal; 2]);

impl StopSignals {
    fn listen() -> Result<Self, String> {
        let listen =
            |kind| signal(kind).map_err(|error| format!("cannot listen for signals: {error}"));
        Ok(Self([listen(SignalKind::terminate())?, listen(SignalKind::interrupt())?]))
    }

    async fn next(&mut self) {
        let [terminate, interrupt] = &mut self.0;
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    }
}

pub async fn run(args: RunArgs) -> Result<(), String> {
    let source = Source {
        file: args.config,
        origin: args.origin,
        listen: args.addresses.listen,
        admin: args.addresses.admin,
    };
    let settings = source.load().map_err(|error| error.to_string())?;
    let (_log, mut stop) = (logging::start("info"), StopSignals::listen()?);
    let origin = settings.default_route.origin.url.clone();
    let node = Node::start(settings)?;
    for address in &node.listen {
        tracing::info!("serving {origin} on http://{address}");
    }
    tracing::info!("admin API and metrics on http://{}", node.admin);

    tokio::select! {
        () = stop.next() => {}
        reason = node.refused() => return Err(reason),
    }
    tracing::info!("stopping; a second signal cuts off the requests in progress");
    tokio::select! {
        () = node.stop() => {}
        () = stop.next() => {}
    }
    Ok(())
}

pub async fn demo(DemoArgs { nodes, addresses }: DemoArgs) -> Result<(), String> {
    let (_log, mut stop) = (logging::start("error"), StopSignals::listen()?);
    let demo = Demo::start(addresses.listen, addresses.admin, nodes)?;
    tokio::select! {
        () = demo.report() => {}
        () = stop.next() => super::say(""),
    }
    Ok(())
}
