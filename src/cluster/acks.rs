//! Who may hold a lease, and so whom a change must wait for. No I/O, and time is an argument.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use crate::clock::Moment;

const LEASES_UNTIL_DEAD: u32 = 5;

/// A process's last record, as this node saw it.
#[derive(Clone, Debug, PartialEq)]
pub struct Member {
    pub node: String,
    pub zone: String,
    pub address: String,
    /// The revisions at which its key was made, and last written.
    pub created: i64,
    pub written: i64,
    pub applied: i64,
    pub lease: Duration,
    pub seen: Moment,
    /// The latest at which it may have renewed its lease.
    pub renewed: Moment,
}

/// The lease ran from when the record was sent, which was before we saw it. The margin is for two
/// clocks that run at different speeds.
pub fn with_margin(lease: Duration) -> Duration {
    lease + lease / 100 + Duration::from_millis(50)
}

impl Member {
    pub fn lease_ends(&self) -> Moment {
        self.renewed + with_margin(self.lease)
    }

    /// Whether its key may be deleted.
    pub fn is_dead(&self, now: Moment) -> bool {
        now > self.lease_ends().max(self.seen + with_margin(self.lease) * LEASES_UNTIL_DEAD)
    }
}

/// Holds each reply back until no other process can serve the version before its change.
pub struct AckTracker<T> {
    /// By their keys in etcd.
    pub members: BTreeMap<String, Member>,
    waiting: VecDeque<Waiting<T>>,
    /// Nothing is acknowledged before this.
    held_until: Moment,
}

struct Waiting<T> {
    revision: i64,
    /// Each other process, with the end of the lease that it had before the change. A later record
    /// proves nothing, unless it reports the change applied.
    on: Vec<(String, Moment)>,
    replies: Vec<T>,
}

impl<T> Default for AckTracker<T> {
    fn default() -> Self {
        Self { members: BTreeMap::new(), waiting: VecDeque::new(), held_until: Moment::ZERO }
    }
}

impl<T> AckTracker<T> {
    /// Call this on applying `revision`, before any later record is seen.
    pub fn wait(&mut self, revision: i64, own_key: &str, replies: Vec<T>, now: Moment) {
        let others = self
            .members
            .iter()
            .filter(|(key, member)| *key != own_key && member.lease_ends() > now);
        let on = others.map(|(key, member)| (key.clone(), member.lease_ends())).collect();
        self.waiting.push_back(Waiting { revision, on, replies });
    }

    /// After a restore, leases may be running that etcd no longer knows of.
    pub fn hold(&mut self, own_lease: Duration, now: Moment) {
        let longest =
            self.members.values().map(|member| member.lease).fold(own_lease, Duration::max);
        self.held_until = self.held_until.max(now + with_margin(longest));
    }

    /// For a new connection to etcd. A restore may have wiped out any process's last renewals, and
    /// left no trace of itself here.
    pub fn assume_renewed(&mut self, now: Moment) {
        self.members.values_mut().for_each(|member| member.renewed = now);
    }

    /// Takes the replies that wait for revisions which may have ceased to exist.
    pub fn abandon(&mut self) -> Vec<T> {
        self.waiting.drain(..).flat_map(|waiting| waiting.replies).collect()
    }

    /// Takes the replies that may be acknowledged now. A process whose key is gone has given up
    /// its lease, or lost it long ago.
    pub fn release(&mut self, now: Moment) -> Vec<T> {
        let mut released = Vec::new();
        while let Some(first) = self.waiting.front_mut().filter(|_| now >= self.held_until) {
            let lags = |key: &String| {
                self.members.get(key).is_some_and(|member| member.applied < first.revision)
            };
            first.on.retain(|(key, lease_ends)| *lease_ends > now && lags(key));
            if !first.on.is_empty() {
                break;
            }
            released.append(&mut first.replies);
            self.waiting.pop_front();
        }
        released
    }

    /// When the next lease that a reply waits for runs out.
    pub fn next_release(&self) -> Moment {
        let ends = |first: &Waiting<T>| {
            first.on.iter().map(|(_, ends)| *ends).min().unwrap_or_default().max(self.held_until)
        };
        self.waiting.front().map_or(Moment::NEVER, ends)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const LEASE: Duration = Duration::from_secs(3);

    fn at(millis: u64) -> Moment {
        Moment::ZERO + Duration::from_millis(millis)
    }

    fn see(acks: &mut AckTracker<u8>, key: &str, applied: i64, seen: Moment) {
        let (node, zone, address) = Default::default();
        acks.members.insert(
            key.into(),
            Member {
                node,
                zone,
                address,
                created: 1,
                written: 1,
                applied,
                lease: LEASE,
                seen,
                renewed: seen,
            },
        );
    }

    fn waiting_for_b_and_c() -> AckTracker<u8> {
        let mut acks = AckTracker::default();
        ["a", "b", "c"].iter().for_each(|key| see(&mut acks, key, 5, at(0)));
        acks.wait(10, "a", vec![1], at(1000));
        acks
    }

    #[test]
    fn a_change_waits_until_every_other_process_has_applied_it_or_left() {
        let mut acks = waiting_for_b_and_c();
        see(&mut acks, "b", 10, at(1001));
        assert!(acks.release(at(1001)).is_empty());
        acks.members.remove("c");
        assert_eq!(acks.release(at(1002)), [1]);
    }

    #[test]
    fn a_later_marker_neither_proves_anything_nor_prolongs_the_wait() {
        let mut acks = waiting_for_b_and_c();
        see(&mut acks, "b", 9, at(2900));
        assert!(acks.release(at(3050)).is_empty());
        assert_eq!(acks.next_release(), at(3080));
        assert_eq!(acks.release(at(3080)), [1]);
    }

    #[test]
    fn a_new_connection_puts_off_a_silent_members_death_by_one_lease_only() {
        let mut acks = waiting_for_b_and_c();
        acks.assume_renewed(at(15_000));
        assert_eq!([18_080, 18_081].map(|now| acks.members["b"].is_dead(at(now))), [false, true]);
    }

    #[test]
    fn after_a_restore_nothing_is_acknowledged_for_a_lease() {
        let mut acks = AckTracker::default();
        acks.hold(LEASE, at(0));
        acks.wait(10, "a", vec![1], at(1));
        assert!(acks.release(at(3000)).is_empty());
        assert_eq!(acks.release(acks.next_release()), [1]);
    }
}
