//! Objects and their copies, in moka, bounded by bytes with the overhead included.
//!
//! Objects with a copy live in one cache, whose admission policy keeps a scan from evicting the hot
//! set. The others live in a small second one, so that reads and changes count whether or not a
//! copy is stored.

mod copy;
mod front;
mod object;
mod transit;

use std::sync::Arc;

use moka::notification::RemovalCause;
use moka::policy::EvictionPolicy;
use prometheus::IntCounter;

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

pub struct Store {
    stored: Objects,
    bare: Objects,
    front: Front,
    /// One object's variants may not fill the store between them.
    max_per_object: usize,
    pub transit: Arc<Transit>,
}

fn weigh(_: &Key, object: &Arc<Object>) -> u32 {
    u32::try_from(object.size()).unwrap_or(u32::MAX)
}

impl Store {
    pub fn new(memory: u64, largest_copy: u64, evictions: IntCounter) -> Self {
        let transit = Arc::new(Transit::new(memory, largest_copy));
        let bare = moka::sync::Cache::builder()
            .max_capacity(memory / STATISTICS_SHARE)
            .weigher(weigh)
            .eviction_policy(EvictionPolicy::lru())
            .build_with_hasher(ahash::RandomState::new());
        let on_removal = {
            let (bare, transit) = (bare.clone(), transit.clone());
            move |_, object: Arc<Object>, cause| {
                if object.leave_store(&transit) && cause == RemovalCause::Size {
                    evictions.inc();
                    bare.insert(object.key.clone(), object);
                }
            }
        };
        let stored = moka::sync::Cache::builder()
            .max_capacity(memory - memory / STATISTICS_SHARE)
            .weigher(weigh)
            .eviction_listener(on_removal)
            .build_with_hasher(ahash::RandomState::new());
        let max_per_object = usize::try_from(memory / 4).unwrap_or(usize::MAX).min(1 << 31);
        Self { stored, bare, front: Front::default(), max_per_object, transit }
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

    /// Stores a whole copy, unless its variant has one from a fill that was sent later.
    pub fn keep(&self, object: &Arc<Object>, copy: Arc<StoredCopy>) {
        let was_bare = object.enter_store();
        object.add(copy, self.max_per_object, &self.transit);
        if was_bare {
            self.bare.invalidate(&object.key);
        }
        self.stored.insert(object.key.clone(), object.clone());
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

/// What an allocation of this size really takes: allocators round up, by an eighth on average.
pub fn allocated(bytes: usize) -> usize {
    (bytes + bytes / 8).next_multiple_of(16)
}
