//! Each thread's own table of the objects that it served lately. With it, a hit on a hot object
//! writes to no memory that threads share.

use std::cell::RefCell;
use std::sync::Arc;
use std::time::Duration;

use thread_local::ThreadLocal;

use super::Object;
use crate::clock::Moment;

const SLOTS: usize = 1 << 14;
/// A slot keeps an evicted object's key alive, so long keys stay out.
const MAX_KEY: usize = 1024;

const WINDOW: Duration = Duration::from_secs(1);
/// In each window, moka is told of this many reads: enough to rank an object as hot.
const TOLD_TO_MOKA: u32 = 2;
/// In each window this many reads are recorded one by one, and the rest in batches of this size.
const BATCH: u32 = 64;

struct Slot {
    object: Arc<Object>,
    window_ends: Moment,
    reads: u32,
    unrecorded: u32,
}

#[derive(Default)]
pub struct Front {
    hasher: ahash::RandomState,
    tables: ThreadLocal<RefCell<Box<[Option<Slot>]>>>,
}

impl Front {
    /// `answer` gets the object, and the number of reads to record if it succeeds.
    pub fn hit<T>(
        &self,
        key: &[u8],
        now: Moment,
        look_up: impl Fn() -> Option<Arc<Object>>,
        mut answer: impl FnMut(&Arc<Object>, u32) -> Option<T>,
    ) -> Option<T> {
        let table = self.tables.get_or(|| RefCell::new((0..SLOTS).map(|_| None).collect()));
        let Some(mut table) = table.try_borrow_mut().ok().filter(|_| key.len() <= MAX_KEY) else {
            return answer(&look_up()?, 1);
        };
        let entry = &mut table[self.hasher.hash_one(key) as usize % SLOTS];
        let slot = match entry {
            Some(slot) if slot.object.key.as_bytes() == key && slot.object.is_stored() => {
                if now >= slot.window_ends {
                    (slot.window_ends, slot.reads) = (now + WINDOW, 0);
                }
                if slot.reads < TOLD_TO_MOKA {
                    look_up();
                }
                slot
            }
            _ => entry.insert(Slot {
                object: look_up()?,
                window_ends: now + WINDOW,
                reads: 0,
                unrecorded: 0,
            }),
        };
        let due = slot.unrecorded + 1;
        let recorded = if slot.reads < BATCH || due == BATCH { due } else { 0 };
        let answer = answer(&slot.object, recorded)?;
        (slot.reads, slot.unrecorded) = (slot.reads.saturating_add(1), due - recorded);
        Some(answer)
    }
}
