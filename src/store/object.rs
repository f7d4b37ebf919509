//! What one URL names. An object outlives its copies, and carries the read and change rates.

use std::ops::Deref;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed, Ordering::SeqCst};
use std::time::Duration;

use arc_swap::{ArcSwap, Guard};
use parking_lot::{Mutex, MutexGuard};
use smallvec::SmallVec;

use super::{StoredCopy, Transit, allocated};
use crate::changes::{About, ChangeLog, Position, Reach, Subject};
use crate::clock::{self, Moment};
use crate::consistency::Rate;
use crate::consistency::activity::Activity;
use crate::consistency::mode::READS_TO_JUDGE;
use crate::semantics::date;
use crate::semantics::key::Key;
use crate::semantics::pass_reason::PassReason;
use crate::semantics::vary::Vary;

/// Past this, the variant that has gone longest unused is dropped.
const MAX_VARIANTS: usize = 32;
/// Threads' tables keep evicted objects alive, uncounted, so those must be small.
const MAX_TAGS_WITHOUT_COPY: usize = 32;
/// What moka allocates for each entry, with its share of the table.
const MOKA_ENTRY: usize = 256;

/// The most recently stored first.
pub type Copies = SmallVec<[Arc<StoredCopy>; 1]>;

pub struct Object {
    pub key: Key,
    pub urls: [Subject; 2],
    copies: ArcSwap<Copies>,
    /// How many entries in moka are this object: one, or two while one replaces another.
    entries: AtomicU32,
    /// Seconds since 1970.
    doubted_until: AtomicU32,
    state: Mutex<State>,
}

/// What changes with reads, changes and fetches.
pub struct State {
    pub activity: Activity,
    /// Changes up to here are in `activity`.
    counted: Position,
    /// The tags of all its copies, which it keeps when they are evicted, if they are few.
    pub tags: Option<Arc<[Subject]>>,
    /// From the last response: a guess at which readers a fill will suit, before its head comes.
    pub vary: Vary,
    pub lifetime: Option<Duration>,
    pub last_pass: Option<PassReason>,
    /// A full store refused its last copy.
    pub lacked_room: bool,
    /// At this many reads it asks to be watched as a hot object.
    pub applies_at: u32,
    extras: Option<Box<Extras>>,
}

/// What an object does not need until it changes, is passed, or is read on other nodes.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct Extras {
    pub reads_elsewhere: Rate,
    /// When the last change that it knows of came.
    changed_at: Option<Moment>,
    /// Until then its answers are expected to suit nobody else, so readers do not wait for each
    /// other: anonymous readers first, then those with credentials.
    pub hit_for_miss_until: [Moment; 2],
}

impl State {
    pub fn extras(&self) -> Extras {
        self.extras.as_deref().copied().unwrap_or_default()
    }

    pub fn edit_extras(&mut self, edit: impl FnOnce(&mut Extras)) {
        let mut extras = self.extras();
        edit(&mut extras);
        if extras != self.extras() {
            **self.extras.get_or_insert_default() = extras;
        }
    }
}

impl Object {
    pub fn new(key: Key, position: Position, now: Moment) -> Self {
        let state = State {
            activity: Activity::new(now),
            counted: position,
            tags: None,
            vary: Vary::default(),
            lifetime: None,
            last_pass: None,
            lacked_room: false,
            applies_at: READS_TO_JUDGE,
            extras: None,
        };
        Self {
            urls: Subject::of_key(&key),
            key,
            copies: ArcSwap::default(),
            entries: AtomicU32::new(0),
            doubted_until: AtomicU32::new(0),
            state: Mutex::new(state),
        }
    }

    pub fn copies(&self) -> Guard<Arc<Copies>> {
        self.copies.load()
    }

    pub fn copy_of(&self, variant: &[u8]) -> Option<Arc<StoredCopy>> {
        self.copies().iter().find(|copy| *copy.variant == *variant).cloned()
    }

    /// Dates up to this one may belong to more than one version.
    pub fn doubted_until(&self) -> u64 {
        match self.doubted_until.load(Relaxed) {
            u32::MAX => u64::MAX,
            seconds => seconds.into(),
        }
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock()
    }

    /// The state, with every change so far counted. Changes do not visit objects, so this is how
    /// an object learns of them.
    pub fn caught_up(&self, log: &ChangeLog) -> MutexGuard<'_, State> {
        let mut state = self.state();
        let (mut events, through, copies) = (SmallVec::<[_; 4]>::new(), log.head(), self.copies());
        let about = About { head: copies.first().map(|copy| &copy.head), ..self.about(&state) };
        log.events(&about, state.counted, through, |event| events.push(event));
        state.counted = through;
        let latest = events.iter().map(|event| event.at).max();
        state.edit_extras(|extras| extras.changed_at = extras.changed_at.max(latest));
        // A purge of everything says nothing of how often this object changes.
        events.retain(|event| matches!(event.reach, Reach::Named | Reach::Broad));
        events.sort_unstable_by_key(|event| event.position);
        events.dedup_by_key(|event| event.position);
        events.iter().for_each(|event| state.activity.record_change(event.at));
        state
    }

    /// What is known of a fill before its head comes.
    pub fn about<'a>(&'a self, state: &'a State) -> About<'a> {
        About {
            key: &self.key,
            urls: &self.urls,
            tags: state.tags.as_deref().unwrap_or_default(),
            head: None,
        }
    }

    /// Learns from a response's head, before any reader gets it.
    pub fn learn_from(&self, copy: &StoredCopy, log: &ChangeLog) {
        let mut state = self.caught_up(log);
        self.doubt_dates(&state, copy, log);
        state.vary.clone_from(&copy.vary);
        state.lifetime = Some(copy.lifetime.fresh);
        let copies = self.copies();
        let mut others = copies
            .iter()
            .filter(|other| other.variant != copy.variant && other.tags != copy.tags)
            .peekable();
        state.tags = Some(match others.peek() {
            None => copy.tags.clone(),
            Some(_) => {
                let all = others.flat_map(|other| other.tags.iter()).chain(copy.tags.iter());
                all.copied().collect::<std::collections::BTreeSet<_>>().into_iter().collect()
            }
        });
    }

    /// `Last-Modified` cannot tell two edits in one second apart, and some edits leave it alone.
    /// A visitor may hold any version from before the last change, even one that was never stored
    /// here, so no date up to that change proves which version they have.
    fn doubt_dates(&self, state: &State, copy: &StoredCopy, log: &ChangeLog) {
        let (copies, head) = (self.copies(), log.head());
        let abouts = copies
            .iter()
            .map(|old| (old.about(self), old.checked()))
            .chain([(copy.about(self), Position::default())]);
        let on_record = abouts
            .filter_map(|(about, after)| log.missed(&about, after, head))
            .map(|missed| missed.last.at);
        let Some(changed_at) = on_record.chain(state.extras().changed_at).max() else { return };
        // By our clock or the origin's, whichever is ahead. `Date` is rounded down.
        let origins_now =
            date::field(&copy.head.fields(), "date").map(|date| Duration::from_secs(date + 1));
        let now = clock::wall().max(origins_now.unwrap_or_default());
        let seconds = now.saturating_sub(clock::now().since(changed_at)).as_secs();
        self.doubted_until.fetch_max(seconds.try_into().unwrap_or(u32::MAX), Relaxed);
    }

    pub(super) fn is_stored(&self) -> bool {
        self.entries.load(Relaxed) > 0
    }

    pub(super) fn was_read_again(&self) -> bool {
        self.state().activity.total_reads() > 1
    }

    /// Returns whether it was not in the store.
    pub(super) fn enter_store(&self) -> bool {
        self.entries.fetch_add(1, SeqCst) == 0
    }

    /// Returns whether it is now out of the store, in which case its copies go.
    pub(super) fn leave_store(&self, transit: &Arc<Transit>) -> bool {
        let left = self.entries.fetch_sub(1, SeqCst) == 1;
        if left {
            self.remove(|_| !self.is_stored(), transit);
            self.state()
                .tags
                .take_if(|tags| tags.len() > MAX_TAGS_WITHOUT_COPY && !self.is_stored());
        }
        left
    }

    pub(super) fn add(&self, copy: Arc<StoredCopy>, max_size: usize, transit: &Arc<Transit>) {
        let mut writing = self.state();
        writing.lacked_room = false;
        let mut copies = Copies::clone(&self.copies());
        if let Some(index) =
            copies.iter().position(|old| old.variant == copy.variant && old.vary == copy.vary)
        {
            if copies[index].sent.get() > copy.sent.get() {
                return copy.drop_from_store(transit);
            }
            copies.remove(index).drop_from_store(transit);
        }
        let is_full = |copies: &Copies| {
            copies.len() >= MAX_VARIANTS
                || copies.iter().chain([&copy]).map(|copy| copy.size()).sum::<usize>() > max_size
        };
        while let Some(index) = (0..copies.len())
            .min_by_key(|&index| copies[index].last_wanted())
            .filter(|_| is_full(&copies))
        {
            copies.remove(index).drop_from_store(transit);
        }
        let later = copies.iter().take_while(|other| other.sent.get() > copy.sent.get()).count();
        copies.insert(later, copy);
        // A large body takes a while to free, so the lock goes first.
        drop((writing, self.copies.swap(Arc::new(copies))));
    }

    /// Returns whether any went.
    pub(super) fn remove(
        &self,
        unwanted: impl Fn(&StoredCopy) -> bool,
        transit: &Arc<Transit>,
    ) -> bool {
        let writing = self.state();
        let (gone, kept): (Copies, Copies) =
            self.copies().iter().cloned().partition(|copy| unwanted(copy));
        if !gone.is_empty() {
            gone.iter().for_each(|copy| copy.drop_from_store(transit));
            self.copies.store(Arc::new(kept));
        }
        drop(writing);
        !gone.is_empty()
    }

    pub(super) fn size(&self) -> usize {
        let copies = self.copies();
        let state = self.state();
        let is_own = |tags: &&Arc<_>| !copies.iter().any(|copy| Arc::ptr_eq(tags, &copy.tags));
        let parts = [
            size_of::<Self>() + 16,
            size_of::<Copies>() + 16,
            self.key.as_bytes().len() + 16,
            state.tags.as_ref().filter(is_own).map_or(0, |tags| size_of_val(&**tags) + 16),
            state.vary.size(),
            state.activity.size(),
            // moka does not weigh an object again when a pass gives it these.
            if copies.is_empty() || state.extras.is_some() { size_of::<Extras>() } else { 0 },
        ];
        MOKA_ENTRY
            + parts.into_iter().map(allocated).sum::<usize>()
            + copies.iter().map(|copy| copy.size()).sum::<usize>()
    }
}

/// One of an object's copies, held without touching a reference count that threads share.
pub struct CopyGuard {
    copies: Guard<Arc<Copies>>,
    index: usize,
}

impl CopyGuard {
    /// The first of `copies` that is `wanted`.
    pub fn find(
        copies: Guard<Arc<Copies>>,
        wanted: impl FnMut(&Arc<StoredCopy>) -> bool,
    ) -> Option<Self> {
        copies.iter().position(wanted).map(|index| Self { copies, index })
    }
}

impl Deref for CopyGuard {
    type Target = Arc<StoredCopy>;

    fn deref(&self) -> &Arc<StoredCopy> {
        &self.copies[self.index]
    }
}
