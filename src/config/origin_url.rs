//! The address of a server, as a URL without a path.

use std::fmt;
use std::str::FromStr;

use super::value_error::ValueError;
use crate::semantics::key::{canonical_host, split_port};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct OriginUrl {
    pub tls: bool,
    /// A name or an address, without brackets.
    pub host: String,
    pub port: u16,
}

impl OriginUrl {
    pub fn authority(&self) -> String {
        if self.host.contains(':') {
            format!("[{}]:{}", self.host, self.port)
        } else {
            format!("{}:{}", self.host, self.port)
        }
    }
}

impl From<std::net::SocketAddr> for OriginUrl {
    fn from(address: std::net::SocketAddr) -> Self {
        Self { tls: false, host: address.ip().to_string(), port: address.port() }
    }
}

impl FromStr for OriginUrl {
    type Err = ValueError;

    /// The scheme defaults to http, the host to this machine, and a trailing slash is ignored.
    fn from_str(text: &str) -> Result<Self, ValueError> {
        let problem = |fault| ValueError::NotUrl { text: text.into(), fault };
        let lower = text.trim().to_lowercase();
        let (scheme, rest) = lower.split_once("://").unwrap_or(("http", &lower));
        // First, as the other messages repeat the text.
        if rest.contains('@') {
            return Err(ValueError::UrlWithCredentials);
        }
        let tls = match scheme {
            "http" => false,
            "https" => true,
            _ => return Err(problem("is neither http nor https")),
        };
        let authority = rest.trim_end_matches('/');
        if authority.contains(['/', '?', '#']) {
            return Err(problem("has a path, but requests keep their own"));
        }
        let authority = if authority.starts_with(':') {
            format!("127.0.0.1{authority}")
        } else {
            authority.into()
        };
        let (host, port) = split_port(authority.as_bytes());
        if canonical_host(host).is_none() || host.iter().all(u8::is_ascii_digit) {
            return Err(problem("has no valid host"));
        }
        let port = match port {
            [] => Some(if tls { 443 } else { 80 }),
            digits => String::from_utf8_lossy(digits).parse().ok().filter(|&port| port != 0),
        };
        let host = String::from_utf8_lossy(host).trim_matches(['[', ']']).to_owned();
        Ok(Self { tls, host, port: port.ok_or_else(|| problem("has no valid port"))? })
    }
}

impl fmt::Display for OriginUrl {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}://{}", if self.tls { "https" } else { "http" }, self.authority())
    }
}
