//! Where a simulated cluster's nodes are, and what they would measure of the ways between them.

use std::time::Duration;

use fastrand::Rng;

use super::graph::{Graph, Way};
use crate::clock::seconds;
use crate::consistency::source::PathCost;
use crate::consistency::tree::{Seat, Tree};

/// The papers' sizes of an object and of an invalidation.
pub const OBJECT_KB: f64 = 10.0;
pub const MESSAGE_KB: f64 = 0.1;
pub const ROUND_TRIP_PER_HOP: Duration = Duration::from_millis(10);
/// From a zone's router to a node or an origin in that zone, in Mbit/s.
const LOCAL_BANDWIDTH: f64 = 100.0;

pub struct Topology {
    pub zone_of: Vec<usize>,
    /// Between the zones' routers.
    ways: Vec<Vec<Way>>,
    /// Whether the objects' origins are spread over the zones. If not, all are in zone 0.
    many_origins: bool,
}

impl Topology {
    /// A node at each router, and each object's origin one hop behind one of them.
    pub fn of_graph(graph: &Graph) -> Self {
        let ways = (0..graph.routers()).map(|router| graph.ways_from(router)).collect();
        Self { zone_of: (0..graph.routers()).collect(), ways, many_origins: true }
    }

    /// Nodes dealt out to zones that lie several hops apart, with one origin.
    pub fn zoned(nodes: usize, zones: usize, random: &mut Rng) -> Self {
        const HOPS_FOR_EACH_LINK: u32 = 4;
        let Self { mut ways, .. } = Self::of_graph(&Graph::power_law(zones, random));
        ways.iter_mut().flatten().for_each(|way| way.hops *= HOPS_FOR_EACH_LINK);
        Self { zone_of: (0..nodes).map(|node| node % zones).collect(), ways, many_origins: false }
    }

    pub fn nodes(&self) -> usize {
        self.zone_of.len()
    }

    pub fn home_of(&self, object: usize) -> usize {
        if self.many_origins { object % self.ways.len() } else { 0 }
    }

    pub fn to_origin(&self, node: usize, object: usize) -> Way {
        self.ways[self.zone_of[node]][self.home_of(object)].and_a_hop(LOCAL_BANDWIDTH)
    }

    pub fn to_peer(&self, node: usize, peer: usize) -> Way {
        let way = self.ways[self.zone_of[node]][self.zone_of[peer]];
        if way.hops == 0 { way.and_a_hop(LOCAL_BANDWIDTH) } else { way }
    }

    pub fn tree(&self) -> Tree {
        let hops = |from: usize, to: usize| f64::from(self.ways[from][to].hops);
        Tree::new(seats(&self.zone_of), |zone| hops(zone, 0), hops)
    }
}

pub fn seats(zone_of: &[usize]) -> Vec<Seat> {
    zone_of.iter().zip(0..).map(|(&zone, id)| Seat { id, zone }).collect()
}

/// The cost is Su's D / C (su-selective-update, Eq. 11), for one object.
pub fn measured(way: Way) -> PathCost {
    let cost = seconds(f64::from(way.hops) * OBJECT_KB * 0.008 / way.bandwidth);
    PathCost { cost, round_trip: ROUND_TRIP_PER_HOP * way.hops, ..PathCost::default() }
}
