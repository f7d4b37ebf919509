//! Fetches that no reader waits for: pushes, refreshes, polls and rebound checks.
//!
//! The request path only posts a [`Notice`]. One task heeds the notices and fills a queue, and
//! another takes the hottest job from it as the limits allow.

mod dispatch;
mod hot;
mod queue;
mod schedule;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

use parking_lot::Mutex;
use tokio::sync::{Notify, mpsc};

use super::Cache;
use crate::changes::{Change, Event, Subject};
use crate::consistency::pace::Pace;
use crate::store::{Object, StoredCopy};

const MAX_NOTICES: usize = 8192;
/// A change that names more is treated as if it could cover any object.
const MAX_SUBJECTS_IN_NOTICE: usize = 256;
/// Of an object with several variants, one that this many pushes in a row found no reader for is
/// left to its next reader.
const MAX_UNREAD_PUSHES: u8 = 3;

pub(super) enum Notice {
    /// A change to these subjects, or with `None`, perhaps to anything.
    Changed(Option<Vec<Subject>>),
    /// The object may be hot, or has a new copy.
    Warm(Arc<Object>),
    /// A hit came late in this copy's lifetime.
    Late(Arc<Object>, Arc<StoredCopy>),
    /// This copy was served stale, on the understanding that it is fetched again.
    Stale(Arc<Object>, Arc<StoredCopy>),
    /// A fetch just after this purge brought the same content back for this variant.
    Rebound(Arc<Object>, Box<[u8]>, Event),
}

pub(super) struct Background {
    notices: mpsc::Sender<Notice>,
    /// A notice of a change was dropped, so every hot object must be looked at.
    missed_change: AtomicBool,
    hot: Mutex<hot::HotIndex>,
    queue: Mutex<queue::Queue>,
    job_queued: Notify,
    running: AtomicUsize,
    slot_freed: Notify,
    pace: Mutex<Pace>,
}

impl Background {
    pub fn new() -> (Self, mpsc::Receiver<Notice>) {
        let (notices, inbox) = mpsc::channel(MAX_NOTICES);
        let background = Self {
            notices,
            missed_change: AtomicBool::default(),
            hot: Mutex::default(),
            queue: Mutex::default(),
            job_queued: Notify::new(),
            running: AtomicUsize::default(),
            slot_freed: Notify::new(),
            pace: Mutex::default(),
        };
        (background, inbox)
    }

    pub fn queued(&self) -> usize {
        self.queue.lock().len()
    }
}

impl Cache {
    /// Never waits. Returns false if there was no room.
    pub(super) fn notify(&self, notice: Notice) -> bool {
        let Err(refused) = self.background.notices.try_send(notice) else { return true };
        if matches!(refused.into_inner(), Notice::Changed(_)) {
            self.background.missed_change.store(true, Relaxed);
        }
        self.shared.node.metrics.background_dropped.inc();
        false
    }

    /// Wakes the background only if the change may cover a hot object. It must be in force.
    pub(super) fn notify_of_change(&self, change: &Change) {
        let subjects: Vec<_> = change.subjects().take(MAX_SUBJECTS_IN_NOTICE + 1).collect();
        if change.broad_parts() > 0 || subjects.len() > MAX_SUBJECTS_IN_NOTICE {
            self.notify(Notice::Changed(None));
        } else if self.background.hot.try_lock().is_none_or(|hot| hot.has_any(&subjects)) {
            self.notify(Notice::Changed(Some(subjects)));
        }
    }

    pub(super) fn all_hot_objects(&self) -> Vec<Arc<Object>> {
        self.background.hot.lock().matching(None)
    }

    /// The hot objects that `change` may cover.
    pub(super) fn hot_objects(&self, change: &Change) -> Vec<Arc<Object>> {
        let subjects: Option<Vec<_>> =
            (change.broad_parts() == 0).then(|| change.subjects().collect());
        self.background.hot.lock().matching(subjects.as_deref())
    }
}

/// The copies of an object that a push or a poll fetches.
pub(super) fn worth_pushing(object: &Object) -> Vec<Arc<StoredCopy>> {
    let copies = object.copies();
    let least_unread = copies.iter().map(|copy| copy.meta.unread_streak()).min().unwrap_or(0);
    let is_read = |copy: &StoredCopy| {
        copy.meta.unread_streak() < MAX_UNREAD_PUSHES || copy.meta.unread_streak() == least_unread
    };
    copies.iter().filter(|copy| copy.meta.impersonal && is_read(copy)).cloned().collect()
}
