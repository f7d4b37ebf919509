//! A response's body, or a part of it, as the writers take it.

use std::fs::File;

use bytes::Bytes;

/// A body that is written without being copied first.
pub trait Payload: Send + Sync {
    fn bytes(&self) -> &[u8];

    /// The same bytes, for HTTP/2 to queue.
    fn shared(&self) -> Bytes {
        Bytes::copy_from_slice(self.bytes())
    }

    /// A file that holds the same bytes and never changes, and where in it they start.
    fn file(&self) -> Option<(&File, usize)> {
        None
    }

    /// Whether its reader must be cut off. Asked only once that reader has been slow with it.
    fn must_be_released(&self) -> bool {
        false
    }
}

impl Payload for Bytes {
    fn bytes(&self) -> &[u8] {
        self
    }

    fn shared(&self) -> Bytes {
        self.clone()
    }
}

impl Payload for &[u8] {
    fn bytes(&self) -> &[u8] {
        self
    }
}
