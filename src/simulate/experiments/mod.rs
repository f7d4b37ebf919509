//! The built-in experiments. `docs/papers.md` has their assumptions and results.

mod fei;
mod liu;
mod live;
mod mobile;
mod rules;
mod scale;
mod su;

use serde_json::json;

use super::cdn::{Policy, Tally};
use super::report::{Column, Plot, Report, Table};

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Experiment {
    /// One node in front of a live site: waits and origin fetches at each threshold
    Live,
    /// Su's selective update: 21 surrogates, five policies, and a sweep of the cache size
    Su,
    /// Su's short paper: push by share of the reads, from the nearest copy
    SuShort,
    /// Su's mobile rule: push by residence, from the peer with most capacity
    Mobile,
    /// Fei's hybrid: traffic and freshness against the time between updates
    Fei,
    /// Liu's live content: 850 servers under push, invalidation, TTL and HAT
    Liu,
    /// Every `rule`, by its old hits for the same traffic
    Rules,
    /// What a change costs at 10, 100 and 850 nodes, with the tree and without
    Scale,
}

#[derive(Clone, Copy, Debug)]
pub struct Setup {
    pub seed: u64,
    pub quick: bool,
}

impl Setup {
    /// The size of something, in a full run or a quick one.
    fn size<T>(self, full: T, quick: T) -> T {
        if self.quick { quick } else { full }
    }

    /// For laying out a network, apart from the draws that make its traffic.
    fn layout(self) -> fastrand::Rng {
        fastrand::Rng::with_seed(!self.seed)
    }
}

impl Experiment {
    pub fn run(self, setup: Setup) -> Report {
        match self {
            Self::Live => live::run(setup),
            Self::Su => su::selective_update(setup),
            Self::SuShort => su::short_paper(setup),
            Self::Mobile => mobile::run(setup),
            Self::Fei => fei::run(setup),
            Self::Liu => liu::run(setup),
            Self::Rules => rules::run(setup),
            Self::Scale => scale::run(setup),
        }
    }
}

const POLICY: Column = Column("policy", "policy", 0);
const OLD_HITS: Column = Column("old_hits_percent", "old hits %", 2);
const TRAFFIC: Column = Column("traffic", "traffic, MB × hops", 0);

/// Su's two measures for each policy, as a table and a plot.
fn compare(report: &mut Report, policies: &[Policy], tallies: impl IntoIterator<Item = Tally>) {
    let rows = policies.iter().zip(tallies).map(|(policy, tally)| {
        let Tally { traffic, origin_fetches, peer_fetches, .. } = tally;
        json!([policy.name, tally.old_hit_percent(), traffic, origin_fetches, peer_fetches])
    });
    let columns = [
        POLICY,
        OLD_HITS,
        TRAFFIC,
        Column("origin_fetches", "origin fetches", 0),
        Column("peer_fetches", "peer fetches", 0),
    ];
    let table = Table::new("policies", "Old hits and traffic", &columns, rows);
    report.plots.push(Plot::grouped(&table, POLICY, [TRAFFIC, OLD_HITS], None));
    report.tables.push(table);
}
