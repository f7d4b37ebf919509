//! All that a simulated node gives its lookup and its scheduler.

use std::cell::RefCell;

use super::catalogue::route_index;
use crate::cache::lookup::{Arrival, Lookup};
use crate::cache::policy::{Policies, Policy, Traffic};
use crate::cache::scheduler::{Event, Events};
use crate::changes::ChangeLog;
use crate::clock::Moment;
use crate::config::Route;
use crate::consistency::target::Steering;
use crate::semantics::fields::Lines;
use crate::semantics::forwarding::Sender;
use crate::semantics::key::Key;
use crate::semantics::read::Read;
use crate::store::{ConfigGeneration, Object};

pub struct World {
    pub routes: Vec<Route>,
    /// By route.
    pub steering: Vec<Steering>,
    pub log: ChangeLog,
    pub traffic: Traffic,
    pub posted: RefCell<Vec<Event>>,
    /// Every reader is alike.
    read: Read,
}

impl World {
    pub fn new(routes: Vec<Route>) -> Self {
        let read = Read::new(b"", b"", Lines::default(), Sender::SELF, &Default::default());
        let (log, traffic, posted) = Default::default();
        Self {
            steering: routes.iter().map(|_| Steering::default()).collect(),
            routes,
            log,
            traffic,
            posted,
            read,
        }
    }

    pub fn route_index(&self, key: &Key) -> usize {
        route_index(&self.routes, key.host(), key.target())
    }

    pub fn lookup<'a>(&'a self, object: &'a Object, now: Moment) -> Lookup<'a, Lines> {
        let arrival = Arrival { position: self.log.head(), at: now, lapse: None };
        Lookup { policy: self.policy_for(&object.key), object, read: &self.read, arrival }
    }
}

impl Policies for World {
    fn policy_for(&self, key: &Key) -> Policy<'_> {
        let (index, generation) = (self.route_index(key), ConfigGeneration::default());
        Policy {
            route: &self.routes[index],
            generation,
            log: &self.log,
            traffic: &self.traffic,
            steering: &self.steering[index],
        }
    }
}

impl Events for World {
    fn post(&self, event: Event) -> bool {
        self.posted.borrow_mut().push(event);
        true
    }
}
