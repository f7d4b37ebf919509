//! Whether two responses are the same version of a page. Real pages seldom render the same bytes
//! twice, so this compares their content.
//!
//! [`differences`] finds where two pages differ. [`Noise`] knows which of those spots change by
//! themselves, and a [`Trial`] finds that out from a few fetches in a row. None of them has any I/O.

mod comments;
mod decode;
mod diff;
mod document;
mod noise;
#[cfg(test)]
mod tests;
mod tokens;
mod trial;
mod verdict;

pub use diff::{Difference, Differences, SpotId, differences};
pub use document::{Ignored, Page};
pub use noise::{Judgement, Noise};
pub use trial::{Nature, Span, Trial};
pub use verdict::{Unverifiable, Verdict};
