//! Replaying an access log, in one pass and in bounded memory.

mod combined;
mod json;
mod lines;
mod notes;
mod order;
mod parsed;

use std::io::Read;

pub use notes::UnusableLog;

use self::lines::Lines;
use self::notes::ReadStats;
use self::order::Sorter;
use self::parsed::Parsed;
use super::replay::{Options, Replay, advise};
use super::report::Report;

/// Each line is judged alone, so formats may be mixed.
fn parse(line: &str) -> Result<Parsed, &'static str> {
    if line.starts_with('{') { json::parse(line) } else { combined::parse(line) }
}

/// `name` is for the report. `budget` is as for [`advise`].
pub fn replay(
    name: &str,
    input: impl Read,
    options: Options,
    budget: f64,
) -> Result<Report, UnusableLog> {
    let mut lines = Lines::open(input)?;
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

    let outcome = replay.finish().map_err(UnusableLog::Scratch)?;
    let stats = notes::check(stats, &outcome)?;
    let mut report = notes::describe(name, &stats, &outcome);
    outcome.tabulate(&format!("Waits against origin fetches for {name}"), &mut report);
    outcome.tabulate_targets(&mut report);
    advise(&outcome, budget, &mut report);
    Ok(report)
}

#[cfg(test)]
mod tests;
