//! Telling the operator what was read, what was left out and what was assumed.

use std::time::Duration;

use humantime::format_duration;
use serde_json::json;

use super::lines::InputError;
use crate::config::values::shown;
use crate::simulate::replay::{ASSUMED_LIFETIME, ASSUMED_RENDER, Outcome, Totals};
use crate::simulate::report::{Report, percent};

/// With more of the entries than this played late, the result would mean nothing.
const MAX_LATE_PERCENT: f64 = 5.0;

#[derive(Default)]
pub struct ReadStats {
    pub lines: u64,
    pub ignored: u64,
    pub incomplete: u64,
    pub coarse: u64,
    pub unreadable: u64,
    /// Its number, its cause and its start.
    pub first_unreadable: Option<String>,
    /// Why the input ended before it should have.
    pub cut_short: Option<InputError>,
}

impl ReadStats {
    pub fn note_unreadable(&mut self, number: u64, cause: &str, line: &str) {
        self.unreadable += 1;
        self.first_unreadable
            .get_or_insert_with(|| format!("line {number}, as {cause}: {}", shown(line)));
    }
}

fn rounded(span: Duration) -> humantime::FormattedDuration {
    format_duration(match span.as_secs() {
        0..10 => Duration::from_millis((span.as_secs_f64() * 1000.0).round() as u64),
        seconds => Duration::from_secs(seconds),
    })
}

fn counted(count: u64, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

/// Why a log gives nothing to count.
#[derive(Debug, thiserror::Error)]
pub enum UnusableLog {
    #[error("cannot keep a temporary file for the replay: {0}; TMPDIR names its folder")]
    Scratch(std::io::Error),
    #[error(transparent)]
    Input(#[from] InputError),
    #[error("the log is empty")]
    Empty,
    #[error(
        "no read was found, and {} could not be read. The first is {first}\nA log must be in the \
         combined or common format, or be Freshet's JSON",
        counted(*lines, "line")
    )]
    Unreadable { lines: u64, first: String },
    #[error("the log has no GET or HEAD that a cache could answer")]
    NoReads,
    #[error(
        "{} came long after later ones; give rotated logs oldest first, and merge the logs of \
         several servers by time",
        counted(*.0, "line")
    )]
    OutOfOrder(u64),
    #[error(
        "the log covers {}, and has no read after the --warm-up of {}",
        rounded(*span),
        format_duration(*warm_up)
    )]
    OnlyWarmUp { span: Duration, warm_up: Duration },
}

/// Gives `stats` back, unless the log gives nothing to count.
pub fn check(stats: ReadStats, outcome: &Outcome) -> Result<ReadStats, UnusableLog> {
    let Totals { reads, changes, late, .. } = outcome.totals;
    if reads == 0 {
        return Err(match (stats.cut_short, stats.first_unreadable) {
            (Some(cause), _) => cause.into(),
            (None, _) if stats.lines == 0 => UnusableLog::Empty,
            (None, Some(first)) => UnusableLog::Unreadable { lines: stats.unreadable, first },
            (None, None) => UnusableLog::NoReads,
        });
    }
    if percent(late, reads + changes) > MAX_LATE_PERCENT {
        return Err(UnusableLog::OutOfOrder(late));
    }
    if outcome.purges_alone().reads == 0 {
        return Err(UnusableLog::OnlyWarmUp {
            span: outcome.span,
            warm_up: outcome.options.warm_up,
        });
    }
    Ok(stats)
}

pub fn describe(name: &str, stats: &ReadStats, outcome: &Outcome) -> Report {
    let Outcome { totals, objects, span, .. } = outcome;
    let mut report = Report::new(format!(
        "{name}: {} of {}, and {}, over {}.",
        counted(totals.reads, "read"),
        counted(*objects as u64, "object"),
        counted(totals.changes, "change"),
        rounded(*span)
    ));
    let log = json!({
        "lines": stats.lines,
        "reads": totals.reads,
        "changes": totals.changes,
        "objects": objects,
        "seconds": span.as_secs_f64(),
        "ignored": stats.ignored + totals.bypassed,
        "unreadable": stats.unreadable,
        "first_unreadable": stats.first_unreadable,
        "cut_short": stats.cut_short.as_ref().map(ToString::to_string),
    });
    report.facts.insert("log".into(), log);
    report.notes.extend(omissions(stats, totals));
    report.notes.push(assumptions(stats, outcome));
    report
}

fn omissions(stats: &ReadStats, totals: &Totals) -> impl Iterator<Item = String> {
    let cut_short = stats.cut_short.as_ref().map(|cause| {
        format!("Only the first {} could be replayed: {cause}.", counted(stats.lines, "line"))
    });
    let unreadable = stats.first_unreadable.as_ref().map(|first| {
        format!("{} could not be read. The first is {first}", counted(stats.unreadable, "line"))
    });
    let counts = [
        (stats.ignored + totals.bypassed, "Requests that are not cacheable, and left out"),
        (stats.incomplete, "Changes that may name patterns or tags which the log does not show"),
        (totals.late, "Lines too far out of order to sort, and played where they stand"),
        (totals.without_room, "Reads whose object or tags are past the replay's limits"),
    ];
    let counts = counts.into_iter().filter(|(count, _)| *count > 0);
    cut_short
        .into_iter()
        .chain(unreadable)
        .chain(counts.map(|(count, what)| format!("{what}: {count}.")))
}

fn assumptions(stats: &ReadStats, outcome: &Outcome) -> String {
    let Outcome { options, totals, .. } = outcome;
    let mut text = format!("A read of over {} is a wait. ", format_duration(options.wait));
    text += &match (options.render, outcome.logged_render) {
        (Some(render), _) => format!("A page takes {} to render.", format_duration(render)),
        (None, Some(mean)) => format!("Render times are the log's, {} on average.", rounded(mean)),
        (None, None) => format!(
            "The log has no render times, so {} is assumed (--render).",
            format_duration(ASSUMED_RENDER)
        ),
    };
    if totals.without_lifetime > 0 {
        let lifetime = format_duration(ASSUMED_LIFETIME);
        text += &format!(" Where it has no lifetime, {lifetime} is assumed (--lifetime).");
    }
    if stats.coarse > 0 {
        text += " Lines stamped with the same whole second are spread evenly over it.";
    }
    text
}
