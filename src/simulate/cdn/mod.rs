//! Many nodes under random reads and changes. As in the papers, a transfer takes no time.

mod run;
mod sourcing;

use std::ops::Range;

use super::report::percent;
use super::topology::Topology;
use crate::consistency::source::SourceTuning;
use crate::consistency::tuning::{Mode, Rule, Tuning};

/// The nodes and their traffic. Every policy meets the same reads and changes in it.
pub struct World {
    pub seed: u64,
    pub topology: Topology,
    /// Each node's share of the reads, and of the time that clients stay connected.
    pub load: Vec<f64>,
    /// Each node's f_k and l_k (su-mobile); empty where no policy asks.
    pub fitness: Vec<(f64, f64)>,
    pub objects: usize,
    pub zipf: f64,
    pub reads_per_second: f64,
    /// Reads before the counting starts, and after.
    pub warm_up: u64,
    pub reads: u64,
    /// Each object's versions have a mean life from this range, in seconds, and this Weibull shape.
    pub lives: Range<f64>,
    pub shape: f64,
}

/// Shares that add up to 1, in proportion to 1 / rank^`skew`.
pub fn shares(nodes: usize, skew: f64) -> Vec<f64> {
    let weights = (1..=nodes).map(|rank| (rank as f64).powf(-skew));
    let total: f64 = weights.clone().sum();
    weights.map(|weight| weight / total).collect()
}

#[derive(Clone)]
pub enum Consistency {
    /// Nodes are told of each change, and `consistency/` says what they do.
    Notified(Tuning),
    /// Su's M-TTL baseline: nodes are told nothing, and poll at a period set for each group of
    /// objects that change about as often.
    Polling,
}

#[derive(Clone, Copy)]
pub enum Sourcing {
    /// Each node is a cache on its own, and knows nothing of the others.
    Alone,
    /// Nodes share their read rates, but only the origin sends copies.
    Origin,
    Peers(SourceTuning),
    Tree,
}

#[derive(Clone)]
pub struct Policy {
    pub name: String,
    pub consistency: Consistency,
    pub sourcing: Sourcing,
    /// The share of all objects that fits on one node.
    pub room: f64,
}

impl Policy {
    pub fn tuned(name: &str, tuning: Tuning, sourcing: Sourcing) -> Self {
        Self { name: name.into(), consistency: Consistency::Notified(tuning), sourcing, room: 1.0 }
    }

    pub fn by_rule(name: &str, rule: Rule, sourcing: Sourcing) -> Self {
        Self::tuned(name, Tuning { rule, ..Tuning::default() }, sourcing)
    }

    pub fn propagation(sourcing: Sourcing) -> Self {
        Self::tuned("propagation", Tuning { mode: Some(Mode::Push), ..Tuning::default() }, sourcing)
    }

    pub fn invalidation(sourcing: Sourcing) -> Self {
        let tuning = Tuning { mode: Some(Mode::Invalidate), ..Tuning::default() };
        Self::tuned("invalidation", tuning, sourcing)
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Tally {
    pub reads: u64,
    pub changes: u64,
    pub old_hits: u64,
    pub misses: u64,
    pub origin_fetches: u64,
    pub peer_fetches: u64,
    /// Transfers from one zone to another, the origin's among them.
    pub crossings: u64,
    /// In MB × hops: new versions, invalidations and polls. First copies do not count.
    pub traffic: f64,
    /// The sums of f_k and l_k over the peers that sent a copy.
    pub fitness: (f64, f64),
}

impl Tally {
    pub fn old_hit_percent(&self) -> f64 {
        percent(self.old_hits, self.reads)
    }
}

/// The counts so far at each eighth of a run.
pub type History = [Tally; 8];

impl World {
    pub fn history(&self, policy: &Policy) -> History {
        run::Run::new(self, policy).finish()
    }

    pub fn tally(&self, policy: &Policy) -> Tally {
        let [.., last] = self.history(policy);
        last
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Ten objects, each read twice for each change on each of six nodes.
    fn world() -> World {
        World {
            seed: 1,
            topology: Topology::zoned(6, 3, &mut fastrand::Rng::with_seed(1)),
            load: shares(6, 0.0),
            fitness: Vec::new(),
            objects: 10,
            zipf: 0.0,
            reads_per_second: 120.0,
            warm_up: 2000,
            reads: 24_000,
            lives: 1.0..1.0,
            shape: 1.0,
        }
    }

    #[test]
    fn invalidation_has_the_old_hits_that_theory_gives() {
        // A read is an old hit if the event before it was a change: U / (U + R) = 1/3.
        let tally = world().tally(&Policy::invalidation(Sourcing::Alone));
        assert!((tally.old_hit_percent() - 33.3).abs() < 1.5, "{tally:?}");
        assert_eq!(tally.origin_fetches, tally.old_hits);
    }

    #[test]
    fn a_pushed_change_costs_a_fetch_a_node_or_with_the_tree_one_in_all() {
        let [alone, tree] = [Sourcing::Alone, Sourcing::Tree]
            .map(|sourcing| world().tally(&Policy::propagation(sourcing)));
        let changes = alone.changes;
        assert_eq!((alone.origin_fetches, alone.crossings), (6 * changes, 4 * changes));
        assert_eq!((tree.origin_fetches, tree.crossings), (changes, 2 * changes));
        assert_eq!((alone.old_hits, tree.old_hits), (0, 0));
    }

    #[test]
    fn a_node_with_room_for_a_third_of_even_traffic_misses_the_rest() {
        let tally = world().tally(&Policy { room: 0.3, ..Policy::propagation(Sourcing::Alone) });
        assert!((percent(tally.misses, tally.reads) - 70.0).abs() < 1.5, "{tally:?}");
    }
}
