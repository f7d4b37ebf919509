//! The commands of the `freshet` binary.

mod check;
mod demo_site;
mod describe;
mod logging;
mod remote;
mod run;
mod simulate;
mod systemd;
mod throttle;
mod url_list;

use std::io::Write;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::ExitCode;

use clap::{Args, Parser, Subcommand};

use crate::config::{OriginUrl, values};

/// A caching reverse proxy for live sites.
#[derive(Parser)]
#[command(
    name = "freshet",
    version,
    after_help = "Try `freshet demo`, then `freshet run --origin http://127.0.0.1:3000`."
)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Serve a site through the cache
    Run(RunArgs),
    /// Show Freshet in front of a built-in live site, with simulated readers
    Demo(DemoArgs),
    /// Run the demo's site and readers alone, for a Freshet that runs elsewhere
    DemoSite(demo_site::SiteArgs),
    /// Check a config file without starting
    Check {
        /// The YAML or JSON file
        file: PathBuf,
    },
    /// Tell a running Freshet that pages changed
    Purge(remote::PurgeArgs),
    /// Ask a running Freshet how it treats a URL, and why
    Explain(remote::ExplainArgs),
    /// Try thresholds on an access log, or run the papers' experiments
    Simulate(simulate::SimulateArgs),
    /// Print a shell's completion script
    Completions {
        /// The shell that will read it
        shell: clap_complete::Shell,
    },
    /// Print the man page; try `freshet manual | man -l -`
    Manual,
}

#[derive(Args)]
struct RunArgs {
    /// A YAML or JSON config file; the other flags override it
    #[arg(short, long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// The site to cache, such as http://127.0.0.1:3000
    #[arg(long, value_name = "URL", required_unless_present = "config")]
    origin: Option<OriginUrl>,
    #[command(flatten)]
    addresses: Addresses,
}

#[derive(Args)]
struct DemoArgs {
    /// Run a cluster of this many nodes, which needs etcd on the PATH
    #[arg(long, value_name = "N", default_value = "1", value_parser = |text: &str| values::count(1..=16)(text))]
    nodes: usize,
    #[command(flatten)]
    addresses: Addresses,
}

#[derive(Args)]
struct Addresses {
    /// Where visitors connect; may be repeated [default: 127.0.0.1:8080]
    #[arg(long, value_name = "ADDR", value_parser = values::address)]
    listen: Vec<SocketAddr>,
    /// Where the status page, the admin API and the metrics listen [default: 127.0.0.1:8081]
    #[arg(long, value_name = "ADDR", value_parser = values::address)]
    admin: Option<SocketAddr>,
}

/// Runs the command that the process's arguments name.
pub fn main() -> ExitCode {
    let done = match Cli::parse().command {
        Command::Run(args) => on_runtime(run::run(args)),
        Command::Demo(args) => on_runtime(run::demo(args)),
        Command::DemoSite(args) => on_runtime(demo_site::run(args)),
        Command::Check { file } => check::check(file),
        Command::Purge(args) => on_runtime(remote::purge(args)),
        Command::Explain(args) => on_runtime(remote::explain(args)),
        Command::Simulate(args) => simulate::simulate(args),
        Command::Completions { shell } => describe::completions(shell),
        Command::Manual => describe::manual(),
    };
    match done {
        Ok(()) => ExitCode::SUCCESS,
        Err(message) => {
            _ = writeln!(std::io::stderr(), "{message}");
            ExitCode::FAILURE
        }
    }
}

fn on_runtime(command: impl Future<Output = Result<(), String>>) -> Result<(), String> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
    let runtime = runtime.map_err(|error| format!("cannot start: {error}"))?;
    let done = runtime.block_on(command);
    runtime.shutdown_background();
    done
}

/// Prints a line. Unlike `println!`, it does not panic if the reader has gone.
fn say(text: impl std::fmt::Display) {
    _ = writeln!(std::io::stdout(), "{text}");
}
