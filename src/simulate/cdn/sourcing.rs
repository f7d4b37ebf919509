//! Getting the current version to a node, and what that costs.

use super::Sourcing;
use super::run::Run;
use crate::consistency::source::{PathCost, SourceTuning};
use crate::simulate::topology::{OBJECT_KB, measured};

impl Run<'_> {
    pub(super) fn bring_up_to_date(&mut self, node: usize, object: usize) {
        let (topology, version) = (&self.world.topology, self.objects[object].version);
        let held = self.objects[object].replicas[node].version;
        if held == Some(version) {
            return;
        }
        let peer = match self.policy.sourcing {
            Sourcing::Alone | Sourcing::Origin => None,
            Sourcing::Peers(tuning) => self.best_peer(&tuning, node, object),
            Sourcing::Tree => self.tree.upstream(node, object as u64, |_| true).map(|up| up.node),
        };
        let (way, from_zone) = match peer {
            Some(peer) => {
                self.bring_up_to_date(peer, object);
                let ((free, quality), tally) = (self.fitness(peer), &mut self.tally);
                tally.peer_fetches += 1;
                tally.fitness = (tally.fitness.0 + free, tally.fitness.1 + quality);
                (topology.to_peer(node, peer), topology.zone_of[peer])
            }
            None => {
                self.tally.origin_fetches += 1;
                (topology.to_origin(node, object), topology.home_of(object))
            }
        };
        self.tally.crossings += u64::from(from_zone != topology.zone_of[node]);
        if held.is_some() {
            self.tally.traffic += OBJECT_KB * f64::from(way.hops) / 1000.0;
        }
        self.objects[object].replicas[node].version = Some(version);
    }

    fn fitness(&self, node: usize) -> (f64, f64) {
        self.world.fitness.get(node).copied().unwrap_or_default()
    }

    /// Of the peers that hold the current version, if any beats the origin.
    fn best_peer(&self, tuning: &SourceTuning, node: usize, object: usize) -> Option<usize> {
        let (topology, wanted) = (&self.world.topology, &self.objects[object]);
        let holders = (0..topology.nodes())
            .filter(|&peer| wanted.replicas[peer].version == Some(wanted.version));
        let candidates = holders.map(|peer| {
            let (free, quality) = self.fitness(peer);
            (peer, PathCost { free, quality, ..measured(topology.to_peer(node, peer)) })
        });
        let origin = measured(topology.to_origin(node, object));
        tuning.rank(self.world.load[node], &origin, candidates).first().map(|(peer, _)| *peer)
    }
}
