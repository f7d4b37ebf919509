//! The readers' fields that hot objects keep. Browsers send much the same, so equal ones are held once.

use std::collections::HashMap;
use std::sync::Arc;

use crate::semantics::reader_fields::ReaderFields;

const MAX_BYTES: usize = 8 << 20;

#[derive(Default)]
pub(super) struct ReaderPool {
    /// Each with the number of its users.
    lines: HashMap<Arc<[u8]>, usize, ahash::RandomState>,
    bytes: usize,
}

impl ReaderPool {
    /// `None` if there is no room. Otherwise [`Self::release`] must follow.
    pub fn hold(&mut self, reader: ReaderFields) -> Option<ReaderFields> {
        let lines = match self.lines.get_key_value(&reader.lines) {
            Some((held, _)) => held.clone(),
            None if self.bytes + reader.lines.len() > MAX_BYTES => return None,
            None => {
                self.bytes += reader.lines.len();
                reader.lines
            }
        };
        *self.lines.entry(lines.clone()).or_default() += 1;
        Some(ReaderFields { lines, ..reader })
    }

    pub fn release(&mut self, reader: &ReaderFields) {
        let Some(users) = self.lines.get_mut(&reader.lines) else { return };
        *users -= 1;
        if *users == 0 {
            self.lines.remove(&reader.lines);
            self.bytes -= reader.lines.len();
        }
    }

    pub fn is_crowded(&self) -> bool {
        self.bytes * 10 > MAX_BYTES * 9
    }
}
