//! `freshet demo-site`: the demo's site and its crowd, for nodes that run elsewhere.

use std::net::SocketAddr;
use std::path::PathBuf;

use clap::Args;

use super::error::CliError;
use super::output::say;
use super::run::StopSignals;
use crate::config::{OriginUrl, read_secret, values};
use crate::demo::{Crowd, serve_site};

#[derive(Args)]
pub struct SiteArgs {
    /// Where the site listens
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:3000", value_parser = values::address)]
    listen: SocketAddr,
    /// Send 300 reads a second to this Freshet; if repeated, they are shared out
    #[arg(long, value_name = "URL")]
    visit: Vec<OriginUrl>,
    /// Announce most goals to this admin API; if repeated, each goal goes to one of them
    #[arg(long, value_name = "ADDR")]
    announce: Vec<OriginUrl>,
    /// A file with the admin token
    #[arg(long, value_name = "FILE")]
    token_file: Option<PathBuf>,
}

pub async fn run(args: SiteArgs) -> Result<(), CliError> {
    let mut stop = StopSignals::listen()?;
    let token = args.token_file.as_deref().map(read_secret).transpose()?;
    let (scores, address) = serve_site(args.listen)?;
    Crowd { sites: args.visit, admins: args.announce, token }.gather(scores)?;
    say(format_args!("The demo site is at http://{address}/. Ctrl-C stops it."));
    stop.next().await;
    Ok(())
}
