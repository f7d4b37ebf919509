//! One policy's run through a world: its reads, changes and polls, in order of time.

use std::collections::BTreeSet;
use std::time::Duration;

use fastrand::Rng;

use super::{Consistency, History, Policy, Sourcing, Tally, World};
use crate::clock::{Moment, seconds};
use crate::consistency::Rate;
use crate::consistency::activity::Activity;
use crate::consistency::mode::Situation;
use crate::consistency::rules::Surroundings;
use crate::consistency::tree::Tree;
use crate::consistency::tuning::{Mode, Tuning};
use crate::simulate::agenda::Agenda;
use crate::simulate::draw::{uniform, weibull};
use crate::simulate::topology::MESSAGE_KB;
use crate::workload::{Weighted, exponential};

/// M-TTL's groups are equal parts of the range of lives, each polled twice in its middle life.
const TTL_GROUPS: f64 = 4.0;

#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Event {
    Change(usize),
    Poll(usize),
}

/// One object on one node.
#[derive(Clone, Default)]
pub(super) struct Replica {
    /// From its first read there.
    activity: Option<Activity>,
    pub version: Option<u32>,
    last_used: u64,
}

pub(super) struct Object {
    pub version: u32,
    mean_life: f64,
    /// By node.
    pub replicas: Vec<Replica>,
}

pub(super) struct Run<'a> {
    pub world: &'a World,
    pub policy: &'a Policy,
    pub tree: Tree,
    pub objects: Vec<Object>,
    pub tally: Tally,
    /// Each node's objects, least recently used first.
    recency: Vec<BTreeSet<(u64, usize)>>,
    uses: u64,
    agenda: Agenda<Event>,
    random: Rng,
}

impl<'a> Run<'a> {
    pub fn new(world: &'a World, policy: &'a Policy) -> Self {
        let (mut random, nodes) = (Rng::with_seed(world.seed), world.topology.nodes());
        let object = |_| Object {
            version: 0,
            mean_life: uniform(&mut random, &world.lives),
            replicas: vec![Replica::default(); nodes],
        };
        Self {
            world,
            policy,
            tree: world.topology.tree(),
            objects: (0..world.objects).map(object).collect(),
            tally: Tally::default(),
            recency: vec![BTreeSet::new(); nodes],
            uses: 0,
            agenda: Agenda::new(),
            random,
        }
    }

    pub fn finish(mut self) -> History {
        let world = self.world;
        for object in 0..world.objects {
            self.plan_change(object, Moment::ZERO);
            if matches!(self.policy.consistency, Consistency::Polling) {
                self.plan_poll(object, Moment::ZERO);
            }
        }
        let popularity = Weighted::zipf(world.objects, world.zipf);
        let (load, mut now) = (Weighted::new(world.load.iter().copied()), Moment::ZERO);
        let mut play = |run: &mut Self, reads| {
            for _ in 0..reads {
                now = now + exponential(&mut run.random, world.reads_per_second.recip());
                run.catch_up(now);
                let (node, object) = (load.draw(&mut run.random), popularity.draw(&mut run.random));
                run.read(node, object, now);
            }
        };
        play(&mut self, world.warm_up);
        self.tally = Tally::default();
        let parts = History::default();
        parts.map(|_| {
            play(&mut self, world.reads / parts.len() as u64);
            self.tally
        })
    }

    fn plan_change(&mut self, object: usize, now: Moment) {
        let life = weibull(&mut self.random, self.objects[object].mean_life, self.world.shape);
        self.agenda.add(now + life, Event::Change(object));
    }

    fn plan_poll(&mut self, object: usize, now: Moment) {
        let lives = &self.world.lives;
        let width = (lives.end - lives.start) / TTL_GROUPS;
        let group = ((self.objects[object].mean_life - lives.start) / width).floor();
        let period = seconds((lives.start + width * (group + 0.5)) / 2.0);
        self.agenda.add(now + period.max(Duration::from_secs(1)), Event::Poll(object));
    }

    fn catch_up(&mut self, now: Moment) {
        while let Some((at, event)) = self.agenda.due(now) {
            match event {
                Event::Change(object) => {
                    self.objects[object].version += 1;
                    self.tally.changes += 1;
                    if let Consistency::Notified(tuning) = &self.policy.consistency {
                        self.announce(object, tuning, at);
                    }
                    self.plan_change(object, at);
                }
                Event::Poll(object) => {
                    for node in 0..self.world.topology.nodes() {
                        if self.objects[object].replicas[node].version.is_some() {
                            self.send_message(node, object);
                            self.bring_up_to_date(node, object);
                        }
                    }
                    self.plan_poll(object, at);
                }
            }
        }
    }

    fn read(&mut self, node: usize, object: usize, now: Moment) {
        let Object { version, replicas, .. } = &mut self.objects[object];
        let replica = &mut replicas[node];
        replica.activity.get_or_insert_with(|| Activity::new(now)).record_reads(1, now);
        self.tally.reads += 1;
        self.tally.misses += u64::from(replica.version.is_none());
        self.tally.old_hits += u64::from(replica.version.is_some_and(|held| held != *version));
        // A node that only polls does not know that its copy is old, and serves it.
        if replica.version.is_none() || matches!(self.policy.consistency, Consistency::Notified(_))
        {
            self.bring_up_to_date(node, object);
        }
        self.mark_used(node, object);
    }

    fn announce(&mut self, object: usize, tuning: &Tuning, now: Moment) {
        let (mut all_reads, mut pushed) = (Rate::default(), Vec::new());
        let replicas = self.objects[object].replicas.iter_mut();
        for activity in replicas.filter_map(|replica| replica.activity.as_mut()) {
            activity.record_change(now);
            all_reads = all_reads + activity.read_rate(now);
        }
        for node in 0..self.world.topology.nodes() {
            let Replica { activity: Some(activity), version: Some(_), .. } =
                &mut self.objects[object].replicas[node]
            else {
                continue;
            };
            let elsewhere = all_reads.per_second() - activity.read_rate(now).per_second();
            let around = &surroundings(self.world, self.policy, node, Rate::new(elsewhere));
            let decision = Situation { tuning, activity, lifetime: None, around, now }.decide();
            activity.pushed_last = decision.mode == Mode::Push;
            if decision.refetches() { pushed.push(node) } else { self.send_message(node, object) }
        }
        // Word reaches the nodes near the origin first, so those further off can copy from them.
        pushed.sort_by_key(|&node| self.world.topology.to_origin(node, object).hops);
        pushed.into_iter().for_each(|node| self.bring_up_to_date(node, object));
    }

    fn send_message(&mut self, node: usize, object: usize) {
        let hops = self.world.topology.to_origin(node, object).hops;
        self.tally.traffic += MESSAGE_KB * f64::from(hops) / 1000.0;
    }

    /// Evicts the least recently used copy if this one leaves no room for it.
    fn mark_used(&mut self, node: usize, object: usize) {
        let room = (self.policy.room * self.world.objects as f64).round() as usize;
        if room >= self.world.objects {
            return;
        }
        self.uses += 1;
        let (recency, replica) =
            (&mut self.recency[node], &mut self.objects[object].replicas[node]);
        recency.remove(&(std::mem::replace(&mut replica.last_used, self.uses), object));
        recency.insert((self.uses, object));
        if recency.len() > room
            && let Some((_, evicted)) = recency.pop_first()
        {
            self.objects[evicted].replicas[node].version = None;
        }
    }
}

fn surroundings(world: &World, policy: &Policy, node: usize, elsewhere: Rate) -> Surroundings {
    let node_reads = Rate::new(world.reads_per_second * world.load[node]);
    match policy.sourcing {
        Sourcing::Alone => Surroundings::alone(node_reads),
        _ => Surroundings {
            nodes: world.topology.nodes() as u32,
            reads_elsewhere: elsewhere,
            node_reads,
            cluster_reads: Rate::new(world.reads_per_second),
            residence: world.load[node],
        },
    }
}
