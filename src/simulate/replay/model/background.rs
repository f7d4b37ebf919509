//! Fetches that no reader waits for: hottest first, merged, and within the `background` limits.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use super::Model;
use crate::clock::Moment;
use crate::config::BackgroundLimits;
use crate::consistency::mode::longest_lead;
use crate::consistency::pace::Pace;
use crate::simulate::agenda::Agenda;
use crate::simulate::replay::catalogue::{Catalogue, Id, Page};

/// A page has one background job at most. What is asked for while it runs becomes one more run.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Job {
    #[default]
    None,
    Queued,
    Running,
    RunningAndWanted,
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Step {
    Finish(Id),
    /// The rate limit lets the job go.
    Send(Id),
}

pub struct Background {
    limits: BackgroundLimits,
    /// Hottest first, by the bits of the read rate.
    queue: BinaryHeap<(u64, Reverse<Id>)>,
    steps: Agenda<Step>,
    running: usize,
    pace: Pace,
    is_pacing: bool,
    worked_until: Moment,
}

impl Background {
    pub fn new(limits: BackgroundLimits) -> Self {
        Self {
            limits,
            queue: BinaryHeap::new(),
            steps: Agenda::new(),
            running: 0,
            pace: Pace::default(),
            is_pacing: false,
            worked_until: Moment::ZERO,
        }
    }
}

impl Model {
    pub(super) fn enqueue(&mut self, id: Id, page: &Page, now: Moment) {
        let job = &mut self.held[id].job;
        match job {
            Job::None => {
                *job = Job::Queued;
                self.background
                    .queue
                    .push((page.activity.read_rate(now).per_second().to_bits(), Reverse(id)));
            }
            Job::Running => *job = Job::RunningAndWanted,
            Job::Queued | Job::RunningAndWanted => {}
        }
    }

    /// Does the background work that falls between the last entry and `end`.
    pub fn work_until(&mut self, end: Moment, catalogue: &Catalogue) {
        let since = std::mem::replace(&mut self.background.worked_until, end);
        self.dispatch(since);
        while let Some((now, step)) = self.background.steps.due(end) {
            match step {
                Step::Send(id) => self.send(id, &catalogue.pages()[id], now),
                Step::Finish(id) => {
                    self.background.running -= 1;
                    if std::mem::take(&mut self.held[id].job) == Job::RunningAndWanted {
                        self.enqueue(id, &catalogue.pages()[id], now);
                    }
                }
            }
            self.dispatch(now);
        }
    }

    /// A reader has often fetched it in the meantime.
    fn needs_fetch(&self, id: Id, now: Moment) -> bool {
        self.held[id].copies.newest().is_some_and(|fetch| {
            let late = fetch.expires - longest_lead(fetch.expires.since(fetch.ready));
            !fetch.is_current() || now >= late.max(fetch.ready)
        })
    }

    fn dispatch(&mut self, now: Moment) {
        let BackgroundLimits { max_per_second, max_concurrent } = self.background.limits;
        while !self.background.is_pacing && self.background.running < max_concurrent {
            let Some((_, Reverse(id))) = self.background.queue.pop() else { return };
            self.held[id].job = Job::None;
            if self.needs_fetch(id, now) {
                (self.held[id].job, self.background.is_pacing) = (Job::Running, true);
                self.background.running += 1;
                let wait = self.background.pace.book(max_per_second, max_concurrent, now);
                self.background.steps.add(now + wait, Step::Send(id));
            }
        }
    }

    fn send(&mut self, id: Id, page: &Page, now: Moment) {
        self.background.is_pacing = false;
        let mut done = now;
        if self.needs_fetch(id, now) {
            self.count(now, |tally| &mut tally.background_fetches);
            self.held[id].copies.settle(now);
            done = self.held[id].copies.fetch(page, now);
        }
        self.background.steps.add(done, Step::Finish(id));
    }
}
