//! Objects and their copies, in moka, bounded by bytes with the overhead included.
//!
//! Objects with a copy live in one cache. The others live in a small second one, so that reads and
//! changes count whether or not a copy is stored. Both drop what has gone longest unread.
//!
//! A full store takes no copy of an object that is wanted for the first time, which keeps a scan
//! from evicting the hot set. moka's TinyLFU is not used for that: it sizes its sketch once, for a
//! quarter of the entries, and never admits a large object in place of many small ones.

mod body;
mod copy;
mod front;
mod object;
mod transit;

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use moka::notification::RemovalCause;
use moka::policy::EvictionPolicy;
use prometheus::IntCounter;

pub use body::{BodyFiles, StoredBody};
pub use copy::{Edition, Provenance, StoredCopy};
pub use object::{Held, Object, State};
pub use transit::{Charge, Transit};

use crate::changes::Position;
use crate::clock::Moment;
use crate::semantics::key::Key;
use front::Front;

type Objects = moka::sync::Cache<Key, Arc<Object>, ahash::RandomState>;

/// The part of `cache.memory` for objects with no copy.
const STATISTICS_SHARE: u64 = 16;
/// moka evicts after 64 writes of any size. It is made to after this many bytes, or fewer in a
/// small store.
const MAX_UNSETTLED: usize = 1 << 20;

pub struct Store {
    stored: Objects,
    bare: Objects,
    front: Front,
    /// One object's variants may not fill the store between them.
    max_per_object: usize,
    capacity: u64,
    /// The bytes that were stored since the last eviction.
    unsettled: AtomicUsize,
    evictions: IntCounter,
    pub transit: Arc<Transit>,
    pub files: BodyFiles,
}

fn weigh(_: &Key, object: &Arc<Object>) -> u32 {
    u32::try_from(object.size()).unwrap_or(u32::MAX)
}

impl Store {
    pub fn new(memory: u64, largest_copy: u64, files: BodyFiles, evictions: IntCounter) -> Self {
        let transit = Arc::new(Transit::new(memory, largest_copy));
        let holding = |bytes| {
            let builder = moka::sync::Cache::builder().max_capacity(bytes);
            builder.weigher(weigh).eviction_policy(EvictionPolicy::lru())
        };
        let bare = holding(memory / STATISTICS_SHARE).build_with_hasher(ahash::RandomState::new());
        let on_removal = {
            let (bare, transit, evictions) = (bare.clone(), transit.clone(), evictions.clone());
            move |_, object: Arc<Object>, cause| {
                if object.leave_store(&transit) && cause == RemovalCause::Size {
                    evictions.inc();
                    bare.insert(object.key.clone(), object);
                }
            }
        };
        let capacity = memory - memory / STATISTICS_SHARE;
        let stored = holding(capacity)
            .eviction_listener(on_removal)
            .build_with_hasher(ahash::RandomState::new());
        let max_per_object = usize::try_from(memory / 4).unwrap_or(usize::MAX).min(1 << 31);
        let (front, unsettled) = Default::default();
        Self { stored, bare, front, max_per_object, capacity, unsettled, evictions, transit, files }
    }

    /// The hit path. If `key` has copies and `answer` makes something of them, also returns how
    /// many reads to record now: a very hot object's are recorded in batches.
    pub fn hit<T>(
        &self,
        key: &[u8],
        now: Moment,
        answer: impl FnMut(&Arc<Object>, u32) -> Option<T>,
    ) -> Option<T> {
        self.front.hit(key, now, || self.stored.get(key), answer)
    }

    pub fn find(&self, key: &[u8]) -> Option<Arc<Object>> {
        self.stored.get(key).or_else(|| self.bare.get(key))
    }

    /// The object for `key`. A new one starts its statistics at `position` and `now`.
    pub fn object(&self, key: &[u8], position: Position, now: Moment) -> Arc<Object> {
        self.find(key).unwrap_or_else(|| {
            let key = Key::new(key);
            self.bare.get_with(key.clone(), || Arc::new(Object::new(key, position, now)))
        })
    }

    /// Stores a whole copy, unless its variant has one from a fill that was sent later, or it is
    /// not worth an eviction.
    pub fn keep(&self, object: &Arc<Object>, copy: Arc<StoredCopy>) {
        let size = copy.size();
        if !object.is_stored() && !self.has_room(size + object.size()) && !object.is_wanted_again()
        {
            self.evictions.inc();
            return copy.drop_from_store(&self.transit);
        }
        let was_bare = object.enter_store();
        object.add(copy, self.max_per_object, &self.transit);
        if was_bare {
            self.bare.invalidate(&object.key);
        }
        self.stored.insert(object.key.clone(), object.clone());
        if self.unsettled.fetch_add(size, Relaxed) + size > self.max_unsettled() {
            self.settle();
        }
    }

    fn max_unsettled(&self) -> usize {
        MAX_UNSETTLED.min(self.max_per_object / 16)
    }

    fn has_room(&self, bytes: usize) -> bool {
        let more = (self.unsettled.load(Relaxed) + bytes) as u64;
        self.stored.weighted_size() + more <= self.capacity
    }

    /// Drops the copies that `unwanted` picks.
    pub fn discard(&self, object: &Arc<Object>, unwanted: impl Fn(&StoredCopy) -> bool) {
        if object.remove(unwanted, &self.transit) {
            // moka weighs an entry only when it is inserted.
            object.enter_store();
            self.stored.insert(object.key.clone(), object.clone());
        }
    }

    /// Every object that has had a copy since it was last evicted, in no order.
    pub fn objects(&self) -> impl Iterator<Item = Arc<Object>> {
        self.stored.iter().map(|(_, object)| object)
    }

    /// Applies the evictions that moka has put off.
    pub fn settle(&self) {
        self.unsettled.store(0, Relaxed);
        self.stored.run_pending_tasks();
        self.bare.run_pending_tasks();
    }

    pub fn object_count(&self) -> u64 {
        self.stored.entry_count()
    }

    /// The bytes in objects with copies, and in those without.
    pub fn memory(&self) -> (u64, u64) {
        (self.stored.weighted_size(), self.bare.weighted_size())
    }
}

/// What an allocation of this size really takes: allocators have four sizes to each doubling.
pub fn allocated(bytes: usize) -> usize {
    bytes.next_multiple_of((bytes.next_power_of_two() / 8).max(16))
}

#[cfg(test)]
mod tests;
