//! The cache's part in a binary upgrade. Once a new process may acknowledge purges, this one
//! serves nothing from its cache, and acknowledges a change only when the new one has it too.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use parking_lot::Mutex;
use tokio::sync::{mpsc, oneshot};

use super::Cache;
use crate::changes::Change;

const MAX_WAITING_CHANGES: usize = 1024;

/// Is answered when the new process has dropped what a change may cover.
pub type HandedOn = oneshot::Sender<()>;

#[derive(Default)]
pub(super) struct Retirement {
    has_begun: AtomicBool,
    successor: Mutex<Option<mpsc::Sender<HandedOn>>>,
}

impl Cache {
    pub fn is_retired(&self) -> bool {
        self.retirement.has_begun.load(SeqCst)
    }

    pub fn retire(&self) -> mpsc::Receiver<HandedOn> {
        let (successor, changes) = mpsc::channel(MAX_WAITING_CHANGES);
        *self.retirement.successor.lock() = Some(successor);
        self.retirement.has_begun.store(true, SeqCst);
        changes
    }

    /// The new process has died, perhaps after acknowledging purges.
    pub fn resume(&self) {
        self.distrust_all();
        self.retirement.has_begun.store(false, SeqCst);
    }

    /// On this node alone. Two versions need agree on no format for this, and the cache of a new
    /// process is seconds old.
    pub fn distrust_all(&self) {
        self.shared.log.append(&Change::of_all(), crate::clock::now(), drop);
    }

    /// Whether a change that this process has applied is in force wherever visitors are served.
    pub async fn hand_on(&self) -> bool {
        let successor = self.is_retired().then(|| self.retirement.successor.lock().clone());
        let Some(successor) = successor.flatten() else { return true };
        let (handed_on, applied) = oneshot::channel();
        _ = successor.send(handed_on).await;
        applied.await.is_ok() || !self.is_retired()
    }
}
