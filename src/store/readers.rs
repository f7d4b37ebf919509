//! Each copy keeps the fields of the request that made it. Most come from a few kinds of browser,
//! so copies share them.

use std::sync::Arc;

use parking_lot::Mutex;
use xxhash_rust::xxh3::xxh3_64;

use crate::semantics::reader_fields::ReaderFields;

const SLOTS: usize = 256;

/// The fields that were seen lately, by their hash.
pub struct ReaderPool(Box<[Mutex<Arc<ReaderFields>>]>);

impl Default for ReaderPool {
    fn default() -> Self {
        Self((0..SLOTS).map(|_| Mutex::default()).collect())
    }
}

impl ReaderPool {
    pub fn share(&self, reader: ReaderFields) -> Arc<ReaderFields> {
        let mut slot = self.0[xxh3_64(&reader.lines) as usize % SLOTS].lock();
        if **slot != reader {
            *slot = Arc::new(reader);
        }
        slot.clone()
    }
}
