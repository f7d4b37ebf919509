//! One node's reads and changes, played to several caches that differ only in `threshold`.

mod advice;
mod catalogue;
mod entry;
mod node;
mod options;
mod outcome;
mod script;
#[cfg(test)]
mod tests;
mod world;

use std::io;

pub use advice::advise;
pub use entry::{Entry, Visit};
pub use options::{ASSUMED_LIFETIME, ASSUMED_RENDER, Options, THRESHOLDS, WAIT};
pub use outcome::{Outcome, Totals};

use self::catalogue::{Catalogue, NO_HOST};
use self::node::Node;
use self::options::{Setting, TARGETS};
use self::script::{Script, Step};
use crate::changes::Change;
use crate::clock::{Moment, seconds};
use crate::semantics::key::Url;

pub struct Replay {
    options: Options,
    catalogue: Catalogue,
    /// Or why it could not be written.
    script: io::Result<Script>,
    started: Option<Moment>,
    now: Moment,
    totals: Totals,
}

impl Replay {
    pub fn new(mut options: Options) -> Self {
        options.thresholds.sort_by(|left, right| right.total_cmp(left));
        options.thresholds.dedup();
        Self {
            catalogue: Catalogue::new(&options),
            options,
            script: Ok(Script::new()),
            started: None,
            now: Moment::ZERO,
            totals: Totals::default(),
        }
    }

    /// An entry from before the last one is taken to come just after it.
    pub fn play(&mut self, at: Moment, entry: Entry) {
        self.totals.late += u64::from(at < self.now);
        self.now = self.now.max(at);
        self.started.get_or_insert(self.now);
        let step = match entry {
            Entry::Read(visit) => {
                self.catalogue.read(visit, self.now, &self.options, &mut self.totals)
            }
            // The log has it from when it was found, which is the nearest that is known.
            Entry::Change(change) if !change.cause.is_announced() => {
                self.totals.edits += 1;
                change.urls.first().and_then(|url| self.catalogue.find(url)).map(Step::Edit)
            }
            Entry::Change(change) => {
                self.totals.changes += 1;
                Some(Step::Change(covering_reads_without_host(*change).into()))
            }
        };
        if let (Ok(script), Some(step)) = (&mut self.script, step)
            && let Err(error) = script.add(self.now, &step)
        {
            self.script = Err(error);
        }
    }

    /// Runs a node for each setting. It fails only if a long script cannot be kept in a file.
    pub fn finish(self) -> io::Result<Outcome> {
        let mut script = self.script?;
        let mut run = |setting| {
            let mut node = Node::new(setting, &self.catalogue, &self.options);
            script.play(|at, step| node.play(at, step)).map(|()| node.finish())
        };
        let swept = self.options.thresholds.iter().copied().map(Setting::Threshold);
        let rows = [Setting::PurgesAlone]
            .into_iter()
            .chain(swept)
            .map(|setting| Ok((setting, run(setting)?)))
            .collect::<io::Result<_>>()?;
        let targets = [None].into_iter().chain(TARGETS.map(Some)).filter(|_| self.totals.edits > 0);
        let targets = targets
            .map(|target| Ok((target, run(Setting::Target(target))?)))
            .collect::<io::Result<_>>()?;
        let (render, samples) = self.catalogue.mean_render();
        Ok(Outcome {
            rows,
            targets,
            totals: self.totals,
            objects: self.catalogue.len(),
            span: self.now.since(self.started.unwrap_or(self.now)),
            logged_render: (samples > 0).then(|| seconds(render)),
            options: self.options,
        })
    }
}

/// Many logs name the host in their purges and not in their reads.
fn covering_reads_without_host(mut change: Change) -> Change {
    for urls in [&mut change.urls, &mut change.prefixes] {
        let with_host = urls.iter().filter(|url| url.host.is_some());
        let twins: Vec<_> =
            with_host.map(|url| Url { host: Some(NO_HOST.into()), ..url.clone() }).collect();
        urls.extend(twins);
    }
    change
}
