//! The objects that may be pushed or polled, by URL and by tag. Only these need an index: the rest
//! learn of a change when they are next read.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use crate::changes::Subject;
use crate::clock::Moment;
use crate::store::Object;

const MAX_MEMBERS: usize = 1 << 15;
/// A member takes one link for each URL and tag, and one more for each 32 bytes of its key.
const MAX_LINKS: usize = 1 << 18;

/// An object's address, which is its own for as long as the index holds it.
type Id = usize;

struct Member {
    object: Arc<Object>,
    tags: Arc<[Subject]>,
    next_poll: Option<Moment>,
}

impl Member {
    fn subjects(&self) -> impl Iterator<Item = Subject> {
        self.object.urls.iter().chain(&*self.tags).copied()
    }

    fn cost(&self) -> usize {
        self.object.urls.len() + self.tags.len() + self.object.key.as_bytes().len() / 32
    }
}

#[derive(Default)]
pub(super) struct HotIndex {
    members: HashMap<Id, Member, ahash::RandomState>,
    links: BTreeSet<(Subject, Id)>,
    cost: usize,
}

fn id(object: &Arc<Object>) -> Id {
    Arc::as_ptr(object).addr()
}

impl HotIndex {
    /// Adds an object or updates its tags. False if there is no room.
    pub fn admit(&mut self, object: &Arc<Object>, tags: Arc<[Subject]>) -> bool {
        let known = self.members.get(&id(object));
        if known.is_some_and(|member| member.tags == tags) {
            return true;
        }
        let member = Member {
            object: object.clone(),
            tags,
            next_poll: known.and_then(|member| member.next_poll),
        };
        self.remove(object);
        if self.members.len() >= MAX_MEMBERS || self.cost + member.cost() > MAX_LINKS {
            return false;
        }
        self.cost += member.cost();
        self.links.extend(member.subjects().map(|subject| (subject, id(object))));
        self.members.insert(id(object), member);
        true
    }

    pub fn remove(&mut self, object: &Arc<Object>) {
        let Some(member) = self.members.remove(&id(object)) else { return };
        self.cost -= member.cost();
        member.subjects().for_each(|subject| _ = self.links.remove(&(subject, id(object))));
    }

    pub fn is_crowded(&self) -> bool {
        self.members.len() * 10 > MAX_MEMBERS * 9 || self.cost * 10 > MAX_LINKS * 9
    }

    fn linked<'a>(&'a self, subjects: &'a [Subject]) -> impl Iterator<Item = Id> + 'a {
        let links = |&subject| self.links.range((subject, Id::MIN)..=(subject, Id::MAX));
        subjects.iter().flat_map(links).map(|&(_, id)| id)
    }

    pub fn has_any(&self, subjects: &[Subject]) -> bool {
        self.linked(subjects).next().is_some()
    }

    /// The members with any of these subjects, or with `None`, all of them.
    pub fn matching(&self, subjects: Option<&[Subject]>) -> Vec<Arc<Object>> {
        let Some(subjects) = subjects else {
            return self.members.values().map(|member| member.object.clone()).collect();
        };
        let ids: BTreeSet<Id> = self.linked(subjects).collect();
        ids.iter()
            .filter_map(|id| self.members.get(id))
            .map(|member| member.object.clone())
            .collect()
    }

    /// When a member is polled next; `None` if it is no member.
    pub fn next_poll(&mut self, object: &Arc<Object>) -> Option<&mut Option<Moment>> {
        self.members.get_mut(&id(object)).map(|member| &mut member.next_poll)
    }
}
