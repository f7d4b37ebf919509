//! `freshet purge`, `explain` and `stale`, which talk to a running Freshet's admin API.

use std::io::Write;
use std::net::{Ipv4Addr, Ipv6Addr};
use std::path::{Path, PathBuf};

use clap::{ArgGroup, Args};

use super::error::CliError;
use super::output::say;
use super::report;
use super::url_list::UrlList;
use crate::admin::{BadPurge, PurgeRequest};

use crate::config::{DEFAULT_ADMIN, OriginTimeouts, OriginUrl, Source, read_secret};
use crate::origin::{Client, FetchError, ResponseHead, credentials};
use crate::semantics::fields::Lines;

#[derive(Args)]
struct Target {
    /// The admin API's address [default: 127.0.0.1:8081]
    #[arg(long, value_name = "ADDR", env = "FRESHET_ADMIN")]
    admin: Option<OriginUrl>,
    /// A file with the admin token
    #[arg(long, value_name = "FILE", env = "FRESHET_TOKEN_FILE")]
    token_file: Option<PathBuf>,
    /// Take the address and the token from this config file
    #[arg(short, long, value_name = "FILE")]
    config: Option<PathBuf>,
}

#[derive(Args)]
#[command(group(ArgGroup::new("what").required(true).multiple(true)))]
pub struct PurgeArgs {
    /// Full URLs, or paths for that path on every host; `/news/*` is a prefix, and `-` reads one
    /// from each line of standard input
    #[arg(value_name = "URL", group = "what")]
    urls: Vec<String>,
    /// The same, as a flag
    #[arg(long, value_name = "URL", group = "what")]
    url: Vec<String>,
    /// Every page with this tag; may be repeated
    #[arg(long, group = "what")]
    tag: Vec<String>,
    /// Every page whose URL or path starts with this; may be repeated
    #[arg(long, group = "what")]
    prefix: Vec<String>,
    /// Everything
    #[arg(long, group = "what")]
    all: bool,
    /// Let the old copy be served while the new one is fetched
    #[arg(long)]
    soft: bool,
    #[command(flatten)]
    target: Target,
}

#[derive(Args)]
pub struct ExplainArgs {
    /// The URL as visitors request it, with its host
    url: String,
    /// Print the API's JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    target: Target,
}

#[derive(Args)]
pub struct StaleArgs {
    /// Print the API's JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    target: Target,
}

struct Api {
    url: OriginUrl,
    client: Client,
    credentials: Lines,
}

impl Target {
    fn connect(self) -> Result<Api, CliError> {
        // The file may leave its origin to `--origin`, and none is needed here.
        let source = |file| Source {
            file: Some(file),
            origin: Some(DEFAULT_ADMIN.into()),
            ..Source::default()
        };
        let settings = self.config.map(|file| source(file).load()).transpose()?;
        let (mut address, token) = settings.map_or((DEFAULT_ADMIN, None), |settings| {
            (settings.admin.listen, settings.admin.token)
        });
        if address.ip().is_unspecified() {
            address.set_ip(if address.is_ipv4() {
                Ipv4Addr::LOCALHOST.into()
            } else {
                Ipv6Addr::LOCALHOST.into()
            });
        }
        let token = self.token_file.as_deref().map(read_secret).transpose()?.or(token);
        let credentials = credentials(token.as_ref());
        let url = self.admin.unwrap_or(address.into());
        Ok(Api { client: Client::new(url.clone(), OriginTimeouts::default())?, url, credentials })
    }
}

impl Api {
    /// The JSON of a 200, or the reason for anything else.
    fn json(
        &self,
        answer: Result<(ResponseHead, Vec<u8>), FetchError>,
    ) -> Result<serde_json::Value, CliError> {
        let (head, body) = answer.map_err(|error| {
            let cause = if let FetchError::Unreachable(cause) = &error {
                cause.to_string()
            } else {
                error.label().into()
            };
            CliError::NoAnswer { url: self.url.clone(), cause }
        })?;
        let json: serde_json::Value = serde_json::from_slice(&body).unwrap_or_default();
        match json["error"].as_str() {
            Some(cause) => Err(CliError::Api { status: head.status, cause: cause.into() }),
            None if head.status.is_success() && json.is_object() => Ok(json),
            None => Err(self.not_freshet()),
        }
    }

    /// Prints the answer's warnings, and returns the change's position.
    async fn purge(&self, request: &PurgeRequest) -> Result<u64, CliError> {
        let body = serde_json::json!(request).to_string();
        let answer =
            self.client.post_json("/v1/purge", self.credentials.clone(), body.as_bytes()).await;
        let answer = self.json(answer)?;
        for warning in answer["warnings"].as_array().into_iter().flatten() {
            warn(warning.as_str().unwrap_or_default().replace(char::is_control, "?"));
        }
        answer["position"].as_u64().ok_or_else(|| self.not_freshet())
    }

    fn not_freshet(&self) -> CliError {
        CliError::NotFreshet(self.url.clone())
    }
}

pub async fn purge(args: PurgeArgs) -> Result<(), CliError> {
    let (mut urls, mut reads_input) = (Vec::new(), false);
    for url in args.urls.into_iter().chain(args.url) {
        if url == "-" || url == "/dev/stdin" {
            reads_input = true;
            continue;
        }
        if url.starts_with("/dev/fd/") || Path::new(&url).is_file() {
            warn(format_args!(
                "{url} is taken as a page's path; to purge the URLs in a file, use `freshet purge - < FILE`"
            ));
        }
        urls.push(url);
    }
    let (tags, prefixes, soft) = (args.tag, args.prefix, args.soft);
    let named = PurgeRequest { urls, tags, prefixes, all: args.all, soft };
    let has_named = match named.change() {
        Err(BadPurge::Empty) if reads_input => false,
        other => other.map(|_| true)?,
    };
    let api = args.target.connect()?;
    let mut position = if has_named { Some(api.purge(&named).await?) } else { None };
    if reads_input {
        let mut list = UrlList::new(std::io::stdin().lock());
        while let Some(urls) = list.next_batch()? {
            position =
                Some(api.purge(&PurgeRequest { urls, soft, ..PurgeRequest::default() }).await?);
        }
    }
    let position = position.ok_or(CliError::EmptyList)?;
    say(format_args!("purged; the change has position {position}"));
    Ok(())
}

fn warn(text: impl std::fmt::Display) {
    _ = writeln!(std::io::stderr(), "warning: {text}");
}

pub async fn explain(args: ExplainArgs) -> Result<(), CliError> {
    let api = args.target.connect()?;
    let url: String = form_urlencoded::byte_serialize(args.url.as_bytes()).collect();
    let json =
        api.json(api.client.get(&format!("/v1/explain?url={url}"), api.credentials.clone()).await)?;
    if args.json {
        say(format_args!("{json:#}"));
    } else {
        report::explanation(&serde_json::from_value(json).map_err(|_| api.not_freshet())?);
    }
    Ok(())
}

pub async fn stale(args: StaleArgs) -> Result<(), CliError> {
    let api = args.target.connect()?;
    let json = api.json(api.client.get("/v1/stale", api.credentials.clone()).await)?;
    if args.json {
        say(format_args!("{json:#}"));
    } else {
        report::stale(&serde_json::from_value(json).map_err(|_| api.not_freshet())?);
    }
    Ok(())
}
