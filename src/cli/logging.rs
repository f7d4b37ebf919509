//! The process's log, on standard error. A thread of its own writes it, so no request waits.

use std::io::IsTerminal;

use tracing_appender::non_blocking::{NonBlockingBuilder, WorkerGuard};
use tracing_subscriber::EnvFilter;

/// Lines that wait to be written; more are dropped.
const MAX_QUEUED_LINES: usize = 4096;

/// Lines are written until the guard is dropped. `FRESHET_LOG` overrides `level`.
pub fn start(level: &str) -> WorkerGuard {
    let (writer, guard) = NonBlockingBuilder::default()
        .buffered_lines_limit(MAX_QUEUED_LINES)
        .thread_name("log")
        .finish(std::io::stderr());
    let level = std::env::var("FRESHET_LOG").unwrap_or_else(|_| level.into());
    // Below `error`, libraries log whole request heads, cookies included.
    let filter = EnvFilter::new(format!("error,pingora_core::connectors=off,freshet={level}"));
    let format = tracing_subscriber::fmt()
        .with_env_filter(filter)
        .with_target(false)
        .with_ansi(std::io::stderr().is_terminal());
    _ = format.with_writer(writer).try_init();
    guard
}
