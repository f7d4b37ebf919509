//! Which requests a route takes.

use super::value_error::ValueError;
use crate::semantics::fields::is;
use crate::semantics::key::{canonical_host, split_port};

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Scope {
    /// Canonical, or `*.` and a domain. Without a port it matches on any port.
    pub host: Option<String>,
    /// Empty for every path.
    pub path: String,
    /// Each with its dot, in lower case. Empty for any.
    pub extensions: Vec<String>,
}

impl Scope {
    /// `host` is canonical and `path` is resolved.
    pub fn takes(&self, host: &[u8], path: &[u8]) -> bool {
        self.takes_path(path) && self.takes_host(host)
    }

    pub fn takes_path(&self, path: &[u8]) -> bool {
        let has = |extension: &String| {
            path.len().checked_sub(extension.len()).is_some_and(|at| is(&path[at..], extension))
        };
        path.starts_with(self.path.as_bytes())
            && (self.extensions.is_empty() || self.extensions.iter().any(has))
    }

    fn takes_host(&self, host: &[u8]) -> bool {
        self.host.as_ref().is_none_or(|pattern| {
            [host, split_port(host).0].iter().any(|host| match pattern.strip_prefix('*') {
                Some(domain) => host.ends_with(domain.as_bytes()),
                None => *host == pattern.as_bytes(),
            })
        })
    }

    pub(super) fn includes(&self, other: &Self) -> bool {
        let host = other
            .host
            .as_ref()
            .map_or(self.host.is_none(), |host| self.takes_host(host.as_bytes()));
        let extensions = self.extensions.is_empty()
            || (!other.extensions.is_empty()
                && other.extensions.iter().all(|it| self.extensions.contains(it)));
        host && extensions && other.path.starts_with(&self.path)
    }
}

/// `css`, `.css` or `*.css`.
pub fn extension(text: &str) -> Result<String, ValueError> {
    let name = text.trim_start_matches('*').trim_start_matches('.');
    if name.is_empty() || !name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'.') {
        return Err(ValueError::unexpected(text, "one extension such as `css`"));
    }
    Ok(format!(".{}", name.to_ascii_lowercase()))
}

pub fn host_pattern(text: &str) -> Result<String, ValueError> {
    let (wildcard, host) = text.strip_prefix("*.").map_or(("", text), |domain| ("*.", domain));
    let host = canonical_host(host.as_bytes()).ok_or_else(|| {
        ValueError::unexpected(text, "a host such as `www.example.com` or `*.example.com`")
    })?;
    Ok(format!("{wildcard}{}", String::from_utf8_lossy(&host)))
}
