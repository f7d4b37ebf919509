//! The closed sets that labels come from.

/// Why a fetch was made.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    /// A reader waits for it.
    Reader,
    /// The request does not use the cache.
    Pass,
    Push,
    /// A hit found the copy near its end, past it, or softly purged.
    Refresh,
    Swap,
    Rebound,
    Watch,
    Audit,
}

impl Purpose {
    pub const ALL: [Self; 8] = [
        Self::Reader,
        Self::Pass,
        Self::Push,
        Self::Refresh,
        Self::Swap,
        Self::Rebound,
        Self::Watch,
        Self::Audit,
    ];

    pub fn label(self) -> &'static str {
        match self {
            Self::Reader => "reader",
            Self::Pass => "pass",
            Self::Push => "push",
            Self::Refresh => "refresh",
            Self::Swap => "swap",
            Self::Rebound => "rebound",
            Self::Watch => "watch",
            Self::Audit => "audit",
        }
    }
}

/// Where a fetch went.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Source {
    Origin,
}

impl Source {
    pub const ALL: [Self; 1] = [Self::Origin];

    pub fn label(self) -> &'static str {
        match self {
            Self::Origin => "origin",
        }
    }
}

/// What an audit found of the version that a hit was served.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Finding {
    Current,
    Stale,
    Unverifiable,
}

impl Finding {
    pub const ALL: [Self; 3] = [Self::Current, Self::Stale, Self::Unverifiable];

    pub fn label(self) -> &'static str {
        match self {
            Self::Current => "current",
            Self::Stale => "stale",
            Self::Unverifiable => "unverifiable",
        }
    }
}
