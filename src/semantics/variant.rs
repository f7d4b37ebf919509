//! The request's side of a variant: the header lines that select one of an object's copies.

use smallvec::SmallVec;
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use super::credentials::is_credential;
use super::fields::{Fields, Lines};

/// Header lines, spelled one way for each meaning. Sent to the origin, they select the copy again.
pub type Variant = SmallVec<[u8; 128]>;

/// Tells an object's variants apart in eight bytes. The lines alone would not: they are empty both
/// for a copy with no `Vary`, and for a request that lacks the field which a copy varies on.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct VariantId(pub u64);

impl VariantId {
    /// `vary` is the names in `Vary`.
    pub fn new(vary: &str, variant: &[u8]) -> Self {
        Self(xxh3_64_with_seed(variant, xxh3_64(vary.as_bytes())))
    }
}

/// Whether a background request could select this variant without a visitor's credentials.
pub fn is_impersonal(variant: &[u8]) -> bool {
    !Lines::over(variant).pairs().any(|(name, _)| is_credential(name))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn variants_that_hold_credentials_are_personal() {
        assert!(is_impersonal(b"accept-encoding: gzip\r\nuser-agent: x\r\n"));
        for name in ["cookie", "authorization", "x-api-key", "x-forwarded-user"] {
            assert!(!is_impersonal(format!("{name}: 1\r\n").as_bytes()), "{name}");
        }
    }
}
