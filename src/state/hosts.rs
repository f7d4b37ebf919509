//! The hosts that readers use. A purge for any other covers nothing, which is how a plugin fails
//! when it sends the cache's own address as `Host`.

use std::collections::{BTreeMap, HashSet};

use parking_lot::{Mutex, RwLock};

use crate::changes::{Change, Expression};
use crate::config::values::shown;
use crate::semantics::key::host_name;

/// With this many, a host that is missing may have been read all the same, and none is reported.
const MAX_HOSTS: usize = 4096;
const MAX_REMEMBERED: usize = 8;

#[derive(Default)]
pub struct Hosts {
    /// Each with its port and without: a URL matches by its name, and a pattern by either.
    read: RwLock<HashSet<Box<[u8]>, ahash::RandomState>>,
    /// By its text, each host that was purged in vain, and how often.
    unknown: Mutex<BTreeMap<String, (Purged, u64)>>,
}

#[derive(Clone)]
enum Purged {
    Host(Vec<u8>),
    Pattern(Expression),
}

impl Hosts {
    pub fn note_read(&self, host: &[u8]) {
        let is_new = {
            let read = self.read.read();
            read.len() < MAX_HOSTS && !read.contains(host)
        };
        if is_new {
            self.read.write().extend([host.into(), host_name(host).into()]);
        }
    }

    /// Those that readers have used, in order.
    pub fn known(&self) -> Vec<Box<[u8]>> {
        let mut hosts: Vec<_> = self.read.read().iter().cloned().collect();
        hosts.sort();
        hosts
    }

    /// A warning, if a purge names a host that no reader has used.
    pub fn check(&self, change: &Change) -> Option<String> {
        let hosts = change.urls.iter().chain(&change.prefixes).filter_map(|url| url.host.clone());
        let patterns = change.patterns.iter().filter_map(|pattern| pattern.host.clone());
        let mut purged = hosts.map(Purged::Host).chain(patterns.map(Purged::Pattern));
        let purged = purged.find(|purged| self.is_unknown(purged))?;
        let text = match &purged {
            Purged::Host(host) => shown(&String::from_utf8_lossy(host)),
            Purged::Pattern(pattern) => shown(pattern.source().trim_start_matches("(?i)")),
        };
        let mut unknown = self.unknown.lock();
        if unknown.len() == MAX_REMEMBERED && !unknown.contains_key(&text) {
            let rarest =
                unknown.iter().min_by_key(|(_, (_, count))| *count).map(|(text, _)| text.clone());
            unknown.remove(&rarest.unwrap_or_default());
        }
        unknown.entry(text.clone()).or_insert((purged, 0)).1 += 1;
        Some(format!(
            "the purge names the host {text}, which no reader has used on this node; {ADVICE}"
        ))
    }

    /// A line for each host that was purged and still has no reader.
    pub fn warnings(&self) -> Vec<String> {
        let mut unknown = self.unknown.lock();
        unknown.retain(|_, (purged, _)| self.is_unknown(purged));
        let line = |(text, (_, count)): (&String, &(Purged, u64))| {
            let purges = if *count == 1 { "purge has" } else { "purges have" };
            format!(
                "{count} {purges} named the host {text}, which no reader has used on this node; {ADVICE}."
            )
        };
        unknown.iter().map(line).collect()
    }

    /// A node that has had no reader yet knows nothing of the hosts.
    fn is_unknown(&self, purged: &Purged) -> bool {
        let read = self.read.read();
        (1..MAX_HOSTS).contains(&read.len())
            && match purged {
                Purged::Host(host) => !read.contains(host_name(host)),
                Purged::Pattern(pattern) => !read.iter().any(|host| pattern.matches_host(host)),
            }
    }
}

const ADVICE: &str = "purge with the host that visitors see";
