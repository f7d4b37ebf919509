//! Those who follow the log with `freshet tail`. One that is slow loses lines, and holds up nobody.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use tokio::sync::mpsc;

use super::line::Line;

const MAX_QUEUED_LINES: usize = 1024;
/// A line for a change may name thousands of URLs.
const MAX_LINE: usize = 16 << 10;

/// Each part that is set must match.
#[derive(Debug, Default)]
pub struct Filter {
    /// Text in the host and the target, or in a change's tag.
    pub url: Option<String>,
    pub route: Option<String>,
    /// A request's result, or `change`.
    pub results: Vec<String>,
}

impl Filter {
    fn takes(&self, line: &Line) -> bool {
        let has_result = |result: &str| {
            self.results.is_empty() || self.results.iter().any(|wanted| wanted == result)
        };
        if let Some(request) = &line.request {
            return has_result(&request.result)
                && self.route.as_ref().is_none_or(|route| *route == request.route)
                && self.url.as_ref().is_none_or(|text| {
                    format!("{}{}", request.host, request.target).contains(text)
                });
        }
        // A change belongs to no route, and one that names no URL may cover any.
        line.change.as_ref().is_some_and(|change| {
            let may_cover = |text: &String| {
                let is_broad = change.all || change.patterns > 0 || !change.tags.is_empty();
                let in_prefix = |prefix: &String| {
                    prefix.contains(text)
                        || prefix.find('/').is_some_and(|at| text.contains(&prefix[at..]))
                };
                is_broad
                    || change.urls.iter().any(|url| {
                        url.contains(text) || (url.starts_with('/') && text.ends_with(url))
                    })
                    || change.prefixes.iter().any(in_prefix)
            };
            has_result("change") && self.url.as_ref().is_none_or(may_cover)
        })
    }
}

pub(super) struct Watcher {
    filter: Filter,
    queue: mpsc::Sender<String>,
    pub dropped: AtomicU64,
}

impl Watcher {
    pub fn new(filter: Filter) -> (Arc<Self>, mpsc::Receiver<String>) {
        let (queue, lines) = mpsc::channel(MAX_QUEUED_LINES);
        (Arc::new(Self { filter, queue, dropped: AtomicU64::new(0) }), lines)
    }

    pub fn offer(&self, line: &Line) {
        if !self.filter.takes(line) {
            return;
        }
        // The place first, so that a full queue costs no formatting.
        let place = self.queue.try_reserve().ok();
        match place
            .and_then(|place| Some((place, line.json().filter(|text| text.len() <= MAX_LINE)?)))
        {
            Some((place, text)) => place.send(text),
            None => _ = self.dropped.fetch_add(1, Relaxed),
        }
    }
}
