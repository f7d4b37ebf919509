//! Loading a [`Source`], and placing an error at its line in the file.

use std::fmt;
use std::path::PathBuf;

use super::settings::Settings;
use super::source::Source;
use super::{document, read, text, yaml_hints};

impl Source {
    pub fn load(&self) -> Result<Settings, ConfigError> {
        let text = self.file.as_deref().map(text::read_file).transpose();
        let text = text.map_err(|cause| ConfigError {
            file: self.file.clone(),
            line: None,
            message: cause.to_string(),
        })?;
        self.parse(&text.unwrap_or_default())
    }

    /// Reads `text` in place of the file's contents.
    pub fn parse(&self, text: &str) -> Result<Settings, ConfigError> {
        let error = |line, message| {
            let hint = yaml_hints::near(text, line).map(|(line, message)| (Some(line), message));
            let (line, message) = hint.unwrap_or((line, message));
            ConfigError { file: self.file.clone(), line, message }
        };
        let root = document::parse(text).map_err(|cause| error(cause.line(), cause.to_string()))?;
        let line =
            |path: &[_]| document::line_of(text, path).filter(|_| root != document::Node::Empty);
        read::settings(&root, self).map_err(|problem| error(line(&problem.path), problem.message))
    }
}

/// What is wrong, where, and what to do.
#[derive(Debug)]
pub struct ConfigError {
    file: Option<PathBuf>,
    pub(super) line: Option<usize>,
    pub(super) message: String,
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
