//! Holding a copy while a hit is written.

use std::ops::Deref;
use std::sync::Arc;

use arc_swap::Guard;

use super::copy::StoredCopy;
use super::object::Copies;

/// One of an object's copies, held without touching a reference count that threads share.
pub struct CopyGuard {
    copies: Guard<Arc<Copies>>,
    index: usize,
}

impl CopyGuard {
    /// `index` must be that of one of `copies`.
    pub fn new(copies: Guard<Arc<Copies>>, index: usize) -> Self {
        Self { copies, index }
    }
}

impl Deref for CopyGuard {
    type Target = Arc<StoredCopy>;

    fn deref(&self) -> &Arc<StoredCopy> {
        &self.copies[self.index]
    }
}
