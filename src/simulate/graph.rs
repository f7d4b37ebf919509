//! The papers' networks, as graphs of routers.

use std::collections::VecDeque;

use fastrand::Rng;

use super::draw::uniform;
use crate::workload::Weighted;

/// No paper gives its links' bandwidth. In Mbit/s.
const BANDWIDTH: std::ops::Range<f64> = 10.0..100.0;

/// A shortest way between two routers.
#[derive(Clone, Copy, Debug, Default)]
pub struct Way {
    pub hops: u32,
    /// Su's C: the mean over its hops, in Mbit/s.
    pub bandwidth: f64,
}

impl Way {
    pub fn and_a_hop(self, bandwidth: f64) -> Self {
        let hops = self.hops + 1;
        let total = self.bandwidth * f64::from(self.hops) + bandwidth;
        Self { hops, bandwidth: total / f64::from(hops) }
    }
}

/// Each router's neighbours, with the bandwidth to them. Every graph here is connected.
#[derive(Default)]
pub struct Graph(Vec<Vec<(usize, f64)>>);

impl Graph {
    fn link(&mut self, from: usize, to: usize, random: &mut Rng) {
        if from != to && self.0[from].iter().all(|(known, _)| *known != to) {
            let bandwidth = uniform(random, &BANDWIDTH);
            self.0[from].push((to, bandwidth));
            self.0[to].push((from, bandwidth));
        }
    }

    /// Adds routers joined by a random tree, and then by up to `extra` more links. A router of rank
    /// r is chosen in proportion to 1 / r^`skew`. Returns the first.
    fn add_domain(&mut self, routers: usize, extra: usize, skew: f64, random: &mut Rng) -> usize {
        let first = self.0.len();
        self.0.resize(first + routers, Vec::new());
        for router in 1..routers {
            self.link(first + router, first + Weighted::zipf(router, skew).draw(random), random);
        }
        let ends = Weighted::zipf(routers, skew);
        for _ in 0..extra {
            self.link(first + ends.draw(random), first + ends.draw(random), random);
        }
        first
    }

    /// Su's: the router of rank r has neighbours in proportion to about 1 / r^0.8.
    pub fn power_law(routers: usize, random: &mut Rng) -> Self {
        let mut graph = Self::default();
        graph.add_domain(routers, routers / 2, 0.8, random);
        graph
    }

    /// Fei's 1,600 routers: 4 transit domains of 16, each router with 3 stub domains of 8. With it
    /// come the stub domains' routers, of which the first is the one next to the transit domain.
    pub fn transit_stub(random: &mut Rng) -> (Self, Vec<std::ops::Range<usize>>) {
        const TRANSIT: usize = 16;
        const STUB: usize = 8;
        let mut graph = Self::default();
        let transits = [(); 4].map(|()| graph.add_domain(TRANSIT, TRANSIT, 0.0, random));
        for (index, from) in transits.iter().enumerate() {
            for to in &transits[..index] {
                graph.link(from + random.usize(..TRANSIT), to + random.usize(..TRANSIT), random);
            }
        }
        let mut stubs = Vec::new();
        for router in (0..graph.0.len()).flat_map(|router| [router; 3]) {
            let first = graph.add_domain(STUB, STUB / 2, 0.0, random);
            graph.link(router, first, random);
            stubs.push(first..first + STUB);
        }
        (graph, stubs)
    }

    /// Radios at random on a square of side 1. Each reaches those within `reach`, and the nearest
    /// of those that were placed before it, so that none is cut off.
    pub fn radio(routers: usize, reach: f64, random: &mut Rng) -> Self {
        let places: Vec<_> = (0..routers).map(|_| (random.f64(), random.f64())).collect();
        let mut graph = Self(vec![Vec::new(); routers]);
        for (router, here) in places.iter().enumerate() {
            let away = |other: usize| (places[other].0 - here.0).hypot(places[other].1 - here.1);
            let nearest = (0..router).min_by(|&left, &right| away(left).total_cmp(&away(right)));
            for other in (0..router).filter(|&other| away(other) < reach).chain(nearest) {
                graph.link(router, other, random);
            }
        }
        graph
    }

    pub fn routers(&self) -> usize {
        self.0.len()
    }

    /// The way of fewest hops to each router.
    pub fn ways_from(&self, start: usize) -> Vec<Way> {
        let mut ways = vec![None; self.0.len()];
        let mut reached = VecDeque::from([(start, Way::default())]);
        while let Some((router, way)) = reached.pop_front() {
            if ways[router].is_none() {
                ways[router] = Some(way);
                let onward = self.0[router].iter();
                reached.extend(onward.map(|&(next, bandwidth)| (next, way.and_a_hop(bandwidth))));
            }
        }
        ways.into_iter().map(Option::unwrap_or_default).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_router_can_be_reached() {
        for seed in 0..5 {
            let random = &mut Rng::with_seed(seed);
            let (fei, stubs) = Graph::transit_stub(random);
            assert_eq!((fei.routers(), stubs.len()), (1600, 192));
            for graph in [fei, Graph::power_law(21, random), Graph::radio(30, 0.1, random)] {
                assert!(graph.ways_from(0)[1..].iter().all(|way| way.hops > 0));
            }
        }
    }
}
