//! Word that objects changed.

use std::collections::HashSet;

use super::pattern::Pattern;
use super::subject::{About, Subject};
use crate::semantics::key::{Url, decoded};

/// How Freshet came to know of a change.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Cause {
    #[default]
    Purge,
    /// A visitor's POST, PUT or the like (RFC 9111 §4.4).
    UnsafeRequest,
    /// Freshet asked the origin, and got something else than its copy.
    Rebound,
    Watch,
    Audit,
}

impl Cause {
    pub const ALL: [Self; 5] =
        [Self::Purge, Self::UnsafeRequest, Self::Rebound, Self::Watch, Self::Audit];

    pub fn is_announced(self) -> bool {
        matches!(self, Self::Purge | Self::UnsafeRequest)
    }

    pub fn label(self) -> &'static str {
        match self {
            Self::Purge => "purge",
            Self::UnsafeRequest => "unsafe_request",
            Self::Rebound => "rebound",
            Self::Watch => "watch",
            Self::Audit => "audit",
        }
    }
}

/// It covers an object if any of its parts does.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Change {
    pub urls: Vec<Url>,
    pub tags: Vec<Vec<u8>>,
    /// Cache groups, each with its host.
    pub groups: Vec<(Vec<u8>, String)>,
    pub prefixes: Vec<Url>,
    pub patterns: Vec<Pattern>,
    pub all: bool,
    /// The old copy may be served for a bounded time while the new one is fetched.
    pub soft: bool,
    pub cause: Cause,
}

impl Change {
    pub fn of_url(url: Url) -> Self {
        Self { urls: vec![url], ..Self::default() }
    }

    pub fn of_all() -> Self {
        Self { all: true, ..Self::default() }
    }

    /// The parts that are stamped, and so cost the same for one object or a million.
    pub fn subjects(&self) -> impl Iterator<Item = Subject> {
        let urls = self.urls.iter().map(|url| Subject::url(url.host.as_deref(), &url.target));
        let groups = self.groups.iter().map(|(host, name)| Subject::group(host, name));
        urls.chain(self.tags.iter().map(|tag| Subject::tag(tag))).chain(groups)
    }

    /// The number of parts that each copy must be tested against.
    pub fn broad_parts(&self) -> usize {
        self.prefixes.len() + self.patterns.len() + usize::from(self.all)
    }

    pub fn is_empty(&self) -> bool {
        self.broad_parts() == 0 && self.subjects().next().is_none()
    }

    /// `subjects` is [`Self::subjects`], collected once for many calls.
    pub fn covers(&self, subjects: &HashSet<Subject>, about: &About) -> bool {
        about.subjects().any(|subject| subjects.contains(&subject)) || self.covers_broadly(about)
    }

    pub(super) fn covers_broadly(&self, about: &About) -> bool {
        let has_prefix = |prefix: &Url| {
            prefix.host.as_ref().is_none_or(|host| host == about.key.host())
                && decoded(about.key.target()).starts_with(&decoded(&prefix.target))
        };
        self.all
            || self.prefixes.iter().any(has_prefix)
            || self.patterns.iter().any(|pattern| pattern.covers(about))
    }

    /// The same change without its stamped parts.
    pub(super) fn only_broad(&self) -> Self {
        let (prefixes, patterns) = (self.prefixes.clone(), self.patterns.clone());
        Self {
            prefixes,
            patterns,
            all: self.all,
            soft: self.soft,
            cause: self.cause,
            ..Self::default()
        }
    }
}
