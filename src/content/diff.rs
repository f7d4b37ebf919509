//! Where two pages differ. A spot is named by what comes before it, so it keeps its name from one
//! fetch to the next, and through edits elsewhere on the page.

use std::collections::HashMap;
use std::ops::Range;
use std::time::{Duration, Instant};

use similar::{Algorithm, DiffTag, capture_diff_slices_deadline};
use xxhash_rust::xxh3::{Xxh3, xxh3_64, xxh3_64_with_seed};

use super::document::{Document, Ignored, Page, check_time, content};
use super::tokens::{Class, has_digit};
use super::verdict::Unverifiable;

const TIME_LIMIT: Duration = Duration::from_secs(1);
/// Past this the diff makes do with coarse hunks.
const DIFF_TIME: Duration = Duration::from_millis(250);
/// The tokens before a spot that name it.
const CONTEXT: usize = 12;
/// A larger hunk is a difference in layout.
const MAX_HUNK: usize = 8;
pub const MAX_SPOTS: usize = 512;
const EXCERPT: usize = 32;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct SpotId(u64);

impl SpotId {
    /// Stands for all differences that are too large or too many to be noise.
    pub const LAYOUT: Self = Self(0);
}

#[derive(Clone, Debug, PartialEq)]
pub struct Difference {
    pub spot: SpotId,
    /// Hashes of what each page has there.
    pub old: u64,
    pub new: u64,
    /// It may be a clock.
    pub has_digit: bool,
    /// It may be a counter.
    pub is_number: bool,
    /// By how much its last digit that differs has moved, up or down, from 0 to 5.
    pub step: u8,
    /// The end of the text before it, for people.
    pub after: String,
}

#[derive(Debug, Default, PartialEq)]
pub struct Differences {
    pub all: Vec<Difference>,
    /// The words on the newer page.
    pub words: usize,
}

/// Tokens of the old page, and those that the new one has in their place.
type Hunk = (Range<usize>, Range<usize>);

/// It may take a second, so call it where blocking does no harm.
pub fn differences(old: Page, new: Page, ignored: &[Ignored]) -> Result<Differences, Unverifiable> {
    let deadline = Instant::now() + TIME_LIMIT;
    if old.head.status != new.head.status {
        let [old, new] = [old, new].map(|page| page.head.status.as_u16().into());
        return Ok(layout(old, new, false));
    }
    let (old, new) = (content(old, ignored, deadline)?, content(new, ignored, deadline)?);
    if old == new {
        return Ok(Differences::default());
    }
    let (old, new) = (Document::new(&old)?, Document::new(&new)?);
    check_time(deadline)?;
    let hunks = hunks(&old, &new);
    if hunks.len() > MAX_SPOTS {
        let [old, new] = [old, new].map(|page| xxh3_64(page.text_of(0..page.shapes.len())));
        return Ok(layout(old, new, true));
    }
    if hunks.iter().any(|(old, new)| old.len().max(new.len()) > MAX_HUNK) {
        return Ok(layout(hash_of(&old.shapes), hash_of(&new.shapes), false));
    }
    let places = places(&new, &hunks);
    let difference = |((was, is), place): (Hunk, u64)| Difference {
        // An insertion at a clock's place is not the clock.
        spot: SpotId(xxh3_64_with_seed(&place.to_le_bytes(), u64::from(was.len() == is.len()))),
        step: step(old.text_of(was.clone()), new.text_of(is.clone())),
        is_number: new.text_of(is.clone()).iter().all(u8::is_ascii_digit),
        old: xxh3_64(old.text_of(was)),
        new: xxh3_64(new.text_of(is.clone())),
        has_digit: is.clone().any(|at| has_digit(new.classes[at], new.text_of(at..at + 1))),
        after: excerpt(new.text_of(0..is.start)),
    };
    Ok(Differences {
        all: hunks.into_iter().zip(places).map(difference).collect(),
        words: new.classes.iter().filter(|&&class| class != Class::Marks).count(),
    })
}

fn layout(old: u64, new: u64, has_digit: bool) -> Differences {
    let all = vec![Difference {
        spot: SpotId::LAYOUT,
        old,
        new,
        has_digit,
        is_number: false,
        step: 0,
        after: String::new(),
    }];
    Differences { all, words: 0 }
}

/// In order, and one more than [`MAX_SPOTS`] at most. Runs of equal length are compared token by token.
fn hunks(old: &Document, new: &Document) -> Vec<Hunk> {
    let deadline = Some(Instant::now() + DIFF_TIME);
    let mut hunks = Vec::new();
    for operation in
        capture_diff_slices_deadline(Algorithm::Myers, &old.shapes, &new.shapes, deadline)
    {
        let (tag, was, is) = operation.as_tag_tuple();
        if tag == DiffTag::Equal || (was.len() == is.len() && is.len() <= MAX_HUNK) {
            let pairs = was.zip(is).map(|(was, is)| (was..was + 1, is..is + 1));
            let differing =
                pairs.filter(|(was, is)| old.text_of(was.clone()) != new.text_of(is.clone()));
            hunks.extend(differing.take(MAX_SPOTS + 1));
        } else {
            hunks.push((was, is));
        }
        if hunks.len() > MAX_SPOTS {
            break;
        }
    }
    hunks
}

/// For each hunk, a hash of the shapes before it, and of how often those have come before.
fn places(new: &Document, hunks: &[Hunk]) -> Vec<u64> {
    let context = |at: usize| &new.shapes[at.saturating_sub(CONTEXT)..at];
    let mut seen: HashMap<_, u64, ahash::RandomState> =
        hunks.iter().map(|(_, is)| (context(is.start), 0)).collect();
    let mut scanned = 0;
    let place = |(_, is): &Hunk| {
        for at in scanned..is.start {
            seen.get_mut(context(at)).into_iter().for_each(|count| *count += 1);
        }
        scanned = is.start;
        hash_of(context(is.start)).wrapping_add(seen.get(context(is.start)).copied().unwrap_or(0))
    };
    hunks.iter().map(place).collect()
}

/// In any script the digits follow each other, and so do the last bytes of their UTF-8.
fn step(old: &[u8], new: &[u8]) -> u8 {
    let differing = old.iter().rev().zip(new.iter().rev()).find(|(old, new)| old != new);
    let step = differing.map_or(0, |(old, new)| old.abs_diff(*new) % 10);
    step.min(10 - step)
}

fn hash_of(shapes: &[u32]) -> u64 {
    let mut hasher = Xxh3::new();
    shapes.iter().for_each(|shape| hasher.update(&shape.to_le_bytes()));
    hasher.digest()
}

fn excerpt(before: &[u8]) -> String {
    let text = String::from_utf8_lossy(&before[before.len().saturating_sub(EXCERPT)..]);
    text.trim_start_matches(char::REPLACEMENT_CHARACTER)
        .split_whitespace()
        .collect::<Vec<_>>()
        .join(" ")
}
