//! The request's side of a variant: the header lines that select one of an object's copies.

use smallvec::SmallVec;

use super::fields::{Fields, Lines, contains_any, is};

/// Header lines, spelled one way for each meaning. Sent to the origin, they select the copy again.
pub type Variant = SmallVec<[u8; 128]>;

/// Whether a background request could select this variant without a visitor's credentials.
/// Applications invent their own credential headers, so this goes by the words in a name.
pub fn is_impersonal(variant: &[u8]) -> bool {
    const PERSONAL: &[&str] = &[
        "auth", "cert", "cookie", "csrf", "email", "jwt", "key", "password", "secret", "session",
        "token", "user",
    ];
    Lines::over(variant)
        .pairs()
        .all(|(name, _)| is(name, "user-agent") || !contains_any(name, PERSONAL))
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
