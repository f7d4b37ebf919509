//! The pages that were once found outdated. An application's purges miss the same pages each time, so
//! under `stale_target` these are checked after the next purge on their host.

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};
use std::time::Duration;

use crate::clock::Moment;
use crate::semantics::key::{Key, host_name};
use crate::store::Object;

const MAX_SUSPECTS: usize = 512;
/// After this many purges in a row that did not change it, a page is cleared.
const ROUNDS: u8 = 8;
/// The purges of one save count as one.
const ROUND: Duration = Duration::from_secs(2);

struct Suspect {
    object: Weak<Object>,
    rounds_left: u8,
    next_round: Moment,
}

#[derive(Default)]
pub(super) struct Suspects(BTreeMap<Key, Suspect>);

impl Suspects {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn add(&mut self, object: &Arc<Object>) {
        if self.0.len() >= MAX_SUSPECTS && !self.0.contains_key(&object.key) {
            let least = self
                .0
                .iter()
                .min_by_key(|(_, suspect)| suspect.rounds_left)
                .map(|(key, _)| key.clone());
            least.map(|key| self.0.remove(&key));
        }
        let next_round = self.0.get(&object.key).map_or(Moment::ZERO, |known| known.next_round);
        self.0.insert(
            object.key.clone(),
            Suspect { object: Arc::downgrade(object), rounds_left: ROUNDS, next_round },
        );
    }

    /// Those to check after a purge for `hosts`, or with `None`, for any.
    pub fn on_purge(&mut self, hosts: Option<&[Vec<u8>]>, now: Moment) -> Vec<Arc<Object>> {
        let mut due = Vec::new();
        self.0.retain(|key, suspect| {
            if suspect.next_round <= now
                && hosts.is_none_or(|hosts| hosts.iter().any(|host| host == host_name(key.host())))
            {
                (suspect.rounds_left, suspect.next_round) = (suspect.rounds_left - 1, now + ROUND);
                due.extend(suspect.object.upgrade());
            }
            suspect.rounds_left > 0 && suspect.object.strong_count() > 0
        });
        due
    }
}
