//! Replaying an access log, in one pass and in bounded memory.

mod combined;
mod json;
mod lines;
mod notes;
mod order;

use std::io::Read;

use self::lines::Lines;
use self::order::Sorter;
use super::replay::{Entry, Options, Replay, advise};
use super::report::Report;
use crate::clock::Moment;
use crate::config::values::shown;

/// The statuses that RFC 9110 §15.1 lets a cache store by default, and 304 for a stored 200.
fn is_cacheable(method: &str, status: u16) -> bool {
    matches!(method, "GET" | "HEAD")
        && matches!(status, 200 | 203 | 204 | 206 | 300 | 301 | 304 | 308 | 404 | 405 | 410 | 414)
}

#[derive(Clone, Copy, Debug, PartialEq)]
struct Time {
    at: Moment,
    /// The log gave no fraction of a second.
    is_coarse: bool,
}

impl Time {
    /// RFC 3339, with or without the offset's colon, or the
    /// common log format's `10/Oct/2025:13:55:36 -0700`.
    fn parse(text: &str) -> Result<Self, &'static str> {
        let time = chrono::DateTime::parse_from_rfc3339(text)
            .or_else(|_| chrono::DateTime::parse_from_str(text, "%d/%b/%Y:%H:%M:%S%.f %z"))
            .or_else(|_| chrono::DateTime::parse_from_str(text, "%Y-%m-%dT%H:%M:%S%.f%z"));
        let micros = time.ok().and_then(|time| u64::try_from(time.timestamp_micros()).ok());
        let micros = micros
            .ok_or("its time is not like `10/Oct/2025:13:55:36 -0700` or `2025-10-10T20:55:36Z`")?;
        let at = Moment::ZERO + std::time::Duration::from_micros(micros);
        Ok(Self { at, is_coarse: !text.contains('.') })
    }
}

/// What one line that can be read says.
#[derive(Debug, Default, PartialEq)]
struct Parsed {
    /// `None` for a request that no cache would answer.
    entry: Option<(Time, Entry)>,
    /// It is a change, and what it covers is not all in the line.
    is_incomplete: bool,
}

/// Each line is judged alone, so formats may be mixed.
fn parse(line: &str) -> Result<Parsed, &'static str> {
    if line.starts_with('{') { json::parse(line) } else { combined::parse(line) }
}

#[derive(Default)]
struct ReadStats {
    lines: u64,
    ignored: u64,
    incomplete: u64,
    coarse: u64,
    unreadable: u64,
    /// Its number, its cause and its start.
    first_unreadable: Option<String>,
    /// Why the input ended before it should have.
    cut_short: Option<String>,
}

impl ReadStats {
    fn note_unreadable(&mut self, number: u64, cause: &str, line: &str) {
        self.unreadable += 1;
        self.first_unreadable
            .get_or_insert_with(|| format!("line {number}, as {cause}: {}", shown(line)));
    }
}

/// `name` is for messages. `budget` is as for [`advise`].
pub fn replay(
    name: &str,
    input: impl Read,
    options: Options,
    budget: f64,
) -> Result<Report, String> {
    let mut lines = Lines::open(input).map_err(|cause| format!("{name}: {cause}"))?;
    let (mut replay, mut sorter, mut stats) =
        (Replay::new(options), Sorter::new(order::WINDOW_BYTES), ReadStats::default());
    let mut play = |at, entry| replay.play(at, entry);
    loop {
        let line = match lines.next_line() {
            Ok(Some(line)) => line,
            Ok(None) => break,
            Err(cause) => {
                stats.cut_short = Some(cause);
                break;
            }
        };
        stats.lines += 1;
        match if line.is_whole { parse(&line.text) } else { Err(lines::TOO_LONG) } {
            Ok(Parsed { entry, is_incomplete }) => {
                stats.incomplete += u64::from(is_incomplete);
                stats.ignored += u64::from(entry.is_none() && !is_incomplete);
                if let Some((time, entry)) = entry {
                    stats.coarse += u64::from(time.is_coarse);
                    sorter.add(time, entry, line.text.len(), &mut play);
                }
            }
            Err(cause) => stats.note_unreadable(line.number, cause, &line.text),
        }
    }
    sorter.finish(&mut play);

    let outcome = replay.finish();
    notes::check(&stats, &outcome).map_err(|cause| format!("{name}: {cause}"))?;
    let mut report = notes::describe(name, &stats, &outcome);
    outcome.tabulate(&format!("Waits against origin fetches for {name}"), &mut report);
    advise(&outcome, budget, &mut report);
    Ok(report)
}

#[cfg(test)]
mod tests;
