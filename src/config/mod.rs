//! From a YAML file and the command line to validated [`Settings`].

mod cluster;
mod document;
mod keys;
mod origin_url;
mod pem;
mod read;
mod read_route;
mod restart;
mod routes;
mod section;
mod serving;
mod settings;
mod text;
pub mod values;
mod yaml_hints;

use std::fmt;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};

pub use cluster::{ClusterSettings, EtcdSettings, MAX_LEASE, TlsFiles};
pub use origin_url::OriginUrl;
pub use pem::{Certificate, cryptography};
pub use read::{DEFAULT_ADMIN, DEFAULT_LISTEN};
pub use serving::{HealthCheck, LogSettings, OriginTls, TlsSettings};
pub use settings::*;
pub use text::{decode, read_secret};

/// Where settings come from. Flags win over the file.
#[derive(Clone, Debug, Default)]
pub struct Source {
    pub file: Option<PathBuf>,
    pub origin: Option<OriginUrl>,
    pub listen: Vec<SocketAddr>,
    pub admin: Option<SocketAddr>,
}

impl Source {
    pub fn load(&self) -> Result<Settings, ConfigError> {
        let text = self.file.as_deref().map(text::read_text).transpose();
        let text =
            text.map_err(|message| ConfigError { file: self.file.clone(), line: None, message })?;
        self.parse(&text.unwrap_or_default())
    }

    /// Reads `text` in place of the file's contents.
    pub fn parse(&self, text: &str) -> Result<Settings, ConfigError> {
        let error = |line, message| {
            let hint = yaml_hints::near(text, line).map(|(line, message)| (Some(line), message));
            let (line, message) = hint.unwrap_or((line, message));
            ConfigError { file: self.file.clone(), line, message }
        };
        let root = document::parse(text).map_err(|(line, message)| error(line, message))?;
        let line =
            |path: &[_]| document::line_of(text, path).filter(|_| root != document::Node::Empty);
        read::settings(&root, self).map_err(|problem| error(line(&problem.path), problem.message))
    }

    /// Paths in the file are relative to its folder.
    fn resolve(&self, path: &str) -> PathBuf {
        self.file.as_deref().and_then(Path::parent).unwrap_or(Path::new("")).join(path)
    }
}

/// What is wrong, where, and what to do.
#[derive(Debug)]
pub struct ConfigError {
    file: Option<PathBuf>,
    line: Option<usize>,
    message: String,
}

impl fmt::Display for ConfigError {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (&self.file, self.line) {
            (Some(file), Some(line)) => write!(out, "{}:{line}: ", file.display())?,
            (Some(file), None) => write!(out, "{}: ", file.display())?,
            (None, _) => {}
        }
        out.write_str(&self.message)
    }
}

impl std::error::Error for ConfigError {}

#[cfg(test)]
mod reference;
#[cfg(test)]
mod tests;
