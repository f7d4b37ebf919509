//! `freshet check`.

use std::path::PathBuf;

use super::error::CliError;
use super::output::say;
use crate::config::Source;

pub fn check(file: PathBuf) -> Result<(), CliError> {
    let settings = Source { file: Some(file.clone()), ..Source::default() }.load()?;
    let listen: Vec<_> = settings.listen.iter().map(ToString::to_string).collect();
    say(format_args!("{}: ok", file.display()));
    say(format_args!(
        "  listen {}, admin {}, memory {}",
        listen.join(" and "),
        settings.admin.listen,
        bytesize::ByteSize(settings.memory)
    ));
    for address in &settings.tls.listen {
        say(format_args!("  tls {address}, certificates {}", settings.tls.certificates.len()));
    }
    if let Some(cluster) = &settings.cluster {
        let (node, zone, members) = (&cluster.node, &cluster.zone, cluster.etcd.endpoints.len());
        say(format_args!(
            "  node {node} in zone {zone}, peers on {}, {members} etcd endpoints",
            cluster.listen
        ));
    }
    for route in settings.routes.iter().chain([&settings.default_route]) {
        let (scope, tuning) = (&route.scope, &route.tuning);
        say(format_args!(
            "  route {}: {}{} from {}, mode {}, rule {}, threshold {}",
            route.name,
            scope.host.as_deref().unwrap_or("*"),
            if scope.path.is_empty() { "/" } else { &scope.path },
            route.origin.urls().map(ToString::to_string).collect::<Vec<_>>().join(" or "),
            tuning.mode.map_or("auto", |mode| mode.label()),
            tuning.rule.label(),
            tuning.threshold
        ));
    }
    Ok(())
}
