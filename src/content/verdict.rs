//! What a comparison of two responses comes to.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    Same,
    Changed,
    Unverifiable(Unverifiable),
}

/// Why nothing can be said of whether a copy is current.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Unverifiable {
    Personal,
    Origin,
    Encoding,
    TooLarge,
    TooSlow,
    Unsteady,
    MostlyNoise,
    Busy,
}

impl Unverifiable {
    pub const ALL: [Self; 8] = [
        Self::Personal,
        Self::Origin,
        Self::Encoding,
        Self::TooLarge,
        Self::TooSlow,
        Self::Unsteady,
        Self::MostlyNoise,
        Self::Busy,
    ];

    /// A metric's label, and the same in words.
    pub fn describe(self) -> (&'static str, &'static str) {
        match self {
            Self::Personal => ("personal", "it depends on a visitor's cookies or credentials"),
            Self::Origin => {
                ("origin", "the origin failed, or answered otherwise than it would a reader")
            }
            Self::Encoding => {
                ("encoding", "its `Content-Encoding` is unknown, or its body is damaged")
            }
            Self::TooLarge => ("too_large", "its text is over 4 MiB or a million words and marks"),
            Self::TooSlow => ("too_slow", "comparing it takes over a second"),
            Self::Unsteady => (
                "unsteady",
                "whole parts of it differ with each fetch; name them in `consistency.ignore_in_body`",
            ),
            Self::MostlyNoise => ("mostly_noise", "over half of it is noise"),
            Self::Busy => ("busy", "too many comparisons were under way"),
        }
    }
}
