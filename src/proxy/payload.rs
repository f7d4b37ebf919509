//! The bytes of a response as the wire takes them, and when a slow reader of them is cut off.

use std::fs::File;
use std::ops::Range;
use std::sync::OnceLock;

use bytes::Bytes;

use crate::clock;
use crate::store::{CopyGuard, Stall, Store, StoredCopy};
use crate::wire::Payload;

/// A window on the body of a copy.
pub struct CopyPart(pub CopyGuard, pub Range<usize>);

impl Payload for CopyPart {
    fn bytes(&self) -> &[u8] {
        let Self(copy, window) = self;
        copy.body()
            .and_then(|body| body.get(window.start..window.end.min(body.len())))
            .unwrap_or_default()
    }

    fn shared(&self) -> Bytes {
        self.0.shared_body().slice_ref(self.bytes())
    }

    fn file(&self) -> Option<(&File, usize)> {
        Some((self.0.body()?.file()?, self.1.start))
    }

    fn must_be_released(&self) -> bool {
        self.0.must_be_released(clock::now())
    }
}

/// Sends a body on as it comes.
#[derive(Clone, Copy)]
pub struct Relay<'a> {
    pub store: &'a Store,
    /// Where the body goes, if it is a fill's.
    pub copy: Option<&'a StoredCopy>,
}

impl<'a> Relay<'a> {
    pub fn part(self, bytes: Bytes) -> impl Payload + 'a {
        RelayedPart { relay: self, bytes, stall: OnceLock::new() }
    }
}

struct RelayedPart<'a> {
    relay: Relay<'a>,
    bytes: Bytes,
    stall: OnceLock<Stall<'a>>,
}

impl Payload for RelayedPart<'_> {
    fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    fn shared(&self) -> Bytes {
        self.bytes.clone()
    }

    fn must_be_released(&self) -> bool {
        // Once a fill has ended, its readers hold the copy and no fetch.
        if let Some(copy) = self.relay.copy.filter(|copy| copy.body().is_some()) {
            return copy.must_be_released(clock::now());
        }
        let must_end = self.stall.get_or_init(|| self.relay.store.stall()).must_end();
        if must_end {
            tracing::warn!("out of memory, so cutting off a slow reader; raise `cache.memory`");
        }
        must_end
    }
}
