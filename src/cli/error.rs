//! Why a command failed. `main` prints it.

use std::io;
use std::path::PathBuf;

use crate::config::{ConfigError, FileError};
use crate::simulate::log::UnusableLog;

#[derive(Debug, thiserror::Error)]
pub enum CliError {
    #[error("cannot start: {0}")]
    Runtime(io::Error),
    #[error("cannot listen for signals: {0}")]
    Signals(io::Error),
    #[error(transparent)]
    Config(#[from] ConfigError),
    #[error(transparent)]
    TokenFile(#[from] FileError),
    #[error("cannot make the man page: {0}")]
    Manual(io::Error),
    #[error("--thresholds takes {0} at most")]
    TooManyThresholds(usize),
    #[error("{}: cannot read the file: {cause}", file.display())]
    OpenLog { file: PathBuf, cause: io::Error },
    #[error("{name}: {cause}")]
    Replay { name: String, cause: UnusableLog },
    #[error("{}: cannot make the folder: {cause}", folder.display())]
    PlotFolder { folder: PathBuf, cause: io::Error },
    #[error("{}: cannot write the plot: {cause}", file.display())]
    WritePlot { file: PathBuf, cause: io::Error },
    /// From the node, the demo and the admin API's client.
    #[error("{0}")]
    Message(String),
}

impl From<String> for CliError {
    fn from(message: String) -> Self {
        Self::Message(message)
    }
}
