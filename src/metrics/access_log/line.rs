//! The access log: one JSON object a line, for each request and each change. `freshet simulate
//! --log` reads the same types back.

use std::borrow::Cow;
use std::fs::{File, OpenOptions};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::SystemTime;

use arc_swap::ArcSwapOption;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tracing_appender::non_blocking::{NonBlocking, NonBlockingBuilder, WorkerGuard};

use super::secrets::mask;

/// Lines that wait for the disk. Past this they are dropped, so that no request waits.
const MAX_QUEUED_LINES: usize = 8192;
/// A line's URL is cut here.
pub const MAX_URL: usize = 4096;

#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Line<'a> {
    /// RFC 3339, in UTC.
    pub time: Cow<'a, str>,
    #[serde(flatten, skip_serializing_if = "Option::is_none")]
    pub request: Option<RequestLine<'a>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub change: Option<ChangeLine>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct RequestLine<'a> {
    pub method: Cow<'a, str>,
    pub host: Cow<'a, str>,
    pub target: Cow<'a, str>,
    pub status: u16,
    #[serde(default)]
    pub client: Cow<'a, str>,
    #[serde(default)]
    pub route: Cow<'a, str>,
    #[serde(default)]
    pub result: Cow<'a, str>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub detail: Option<Cow<'a, str>>,
    /// Until the response's head.
    #[serde(default)]
    pub seconds: f64,
    /// The copy's whole lifetime in seconds.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub lifetime: Option<f64>,
    /// The copy's tags, on the first request that uses it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub tags: Option<Vec<Cow<'a, str>>>,
}

#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct ChangeLine {
    pub cause: String,
    /// Each is a host and a target, or a target alone.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub urls: Vec<String>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub tags: Vec<String>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub prefixes: Vec<String>,
    /// How many regular expressions it had.
    pub patterns: usize,
    pub all: bool,
    pub soft: bool,
}

#[derive(Debug, thiserror::Error)]
#[error("cannot open the access log {}: {cause}", path.display())]
pub struct OpenError {
    path: PathBuf,
    cause: io::Error,
}

pub struct AccessLog {
    file: Destination,
    is_on: AtomicBool,
    queue: NonBlocking,
    writer: Mutex<Option<WorkerGuard>>,
}

/// The queue outlives the file, so a rotation loses no line.
#[derive(Clone, Default)]
struct Destination(Arc<ArcSwapOption<File>>);

impl Write for Destination {
    fn write(&mut self, lines: &[u8]) -> io::Result<usize> {
        if let Some(Err(error)) = self.0.load_full().map(|file| (&*file).write_all(lines)) {
            tracing::warn!("cannot write the access log: {error}");
        }
        Ok(lines.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl AccessLog {
    pub fn open(path: Option<&Path>) -> Result<Self, OpenError> {
        let (file, builder) = (Destination::default(), NonBlockingBuilder::default());
        let builder = builder.buffered_lines_limit(MAX_QUEUED_LINES).thread_name("access-log");
        let (queue, guard) = builder.finish(io::BufWriter::new(file.clone()));
        let log =
            Self { file, is_on: AtomicBool::default(), queue, writer: Mutex::new(Some(guard)) };
        log.switch_to(path).map(|()| log)
    }

    /// Opens the file afresh, or with `None`, turns the log off.
    pub fn switch_to(&self, path: Option<&Path>) -> Result<(), OpenError> {
        if let Some(path) = path {
            let file = OpenOptions::new().create(true).append(true).open(path);
            let file = file.map_err(|cause| OpenError { path: path.into(), cause })?;
            self.file.0.store(Some(Arc::new(file)));
        } else {
            self.file.0.store(None);
        }
        self.is_on.store(path.is_some(), Relaxed);
        Ok(())
    }

    pub fn if_on(&self) -> Option<&Self> {
        self.is_on.load(Relaxed).then_some(self)
    }

    /// Writes out what is queued. Later lines are dropped.
    pub fn close(&self) {
        self.writer.lock().take();
    }

    pub fn write(&self, mut line: Line) {
        line.time = humantime::format_rfc3339_micros(SystemTime::now().max(SystemTime::UNIX_EPOCH))
            .to_string()
            .into();
        if let Some(request) = &mut line.request
            && let Cow::Owned(masked) = mask(&request.target)
        {
            request.target = masked.into();
        }
        if let Some(change) = &mut line.change {
            change
                .urls
                .iter_mut()
                .chain(&mut change.prefixes)
                .for_each(|url| *url = mask(url).into());
        }
        if let Ok(mut text) = serde_json::to_vec(&line) {
            text.push(b'\n');
            _ = self.queue.clone().write(&text);
        }
    }
}
