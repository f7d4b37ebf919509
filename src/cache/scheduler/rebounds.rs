//! The second looks that are due some time after a purge.

use std::collections::BTreeMap;
use std::sync::Arc;

use crate::changes::{Event, Position, Reach};
use crate::clock::Moment;
use crate::consistency::Rate;

use crate::semantics::variant::VariantId;
use crate::store::Object;

/// After a prefix, a pattern or a purge of all, only this many of the hottest are checked again.
const AFTER_BROAD_PURGE: usize = 8;
const MAX_PENDING: usize = 8192;

pub(super) struct Rebound {
    pub object: Arc<Object>,
    pub variant: VariantId,

    pub heat: Rate,
}

#[derive(Default)]
pub(super) struct Rebounds {
    /// By when they are due, and by the purge that they follow.
    pending: BTreeMap<(Moment, Position), Vec<Rebound>>,
    count: usize,
}

impl Rebounds {
    /// False if there is no room.
    pub fn add(&mut self, rebound: Rebound, purge: Event, due: Moment) -> bool {
        if self.count >= MAX_PENDING {
            return false;
        }
        let rebounds = self.pending.entry((due, purge.position)).or_default();
        rebounds.push(rebound);
        if purge.reach != Reach::Named && rebounds.len() > AFTER_BROAD_PURGE {
            rebounds
                .sort_by(|left, right| right.heat.per_second().total_cmp(&left.heat.per_second()));
            rebounds.pop();
        } else {
            self.count += 1;
        }
        true
    }

    pub fn next_due(&self) -> Moment {
        self.pending.keys().next().map_or(Moment::NEVER, |(due, _)| *due)
    }

    /// Those of one purge that are due by `now`, and when they fell due.
    pub fn take_due(&mut self, now: Moment) -> Option<(Moment, Vec<Rebound>)> {
        let ((due, _), rebounds) =
            self.pending.first_entry().filter(|first| first.key().0 <= now)?.remove_entry();
        self.count -= rebounds.len();
        Some((due, rebounds))
    }
}
