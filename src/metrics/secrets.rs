//! Keeping credentials that travel in a URL out of the access log.

use std::borrow::Cow;
use std::sync::LazyLock;

use crate::semantics::fields::{contains_any, is_any};

const WORDS: &[&str] = &[
    "auth",
    "credential",
    "jwt",
    "key",
    "nonce",
    "pass",
    "secret",
    "session",
    "signature",
    "token",
];
const NAMES: &[&str] = &["code", "otp", "pwd", "sid", "sig"];

/// Random for each process, so that a digest cannot be tested against guesses.
static HASHER: LazyLock<std::hash::RandomState> = LazyLock::new(Default::default);

fn secret(parameter: &str) -> Option<(&str, &str)> {
    parameter
        .split_once('=')
        .filter(|(name, _)| contains_any(name.as_bytes(), WORDS) || is_any(name.as_bytes(), NAMES))
}

/// Replaces the value of each parameter whose name hints at a secret. A digest stands in, so that
/// a replay of the log can still tell URLs apart.
pub fn mask(url: &str) -> Cow<'_, str> {
    let has_secret =
        |(_, query): &(&str, &str)| query.split('&').any(|part| secret(part).is_some());
    let Some((path, query)) = url.split_once('?').filter(has_secret) else { return url.into() };
    let masked = query.split('&').map(|parameter| match secret(parameter) {
        Some((name, value)) => {
            format!("{name}=~{:016x}", std::hash::BuildHasher::hash_one(&*HASHER, value))
        }
        None => parameter.into(),
    });
    format!("{path}?{}", masked.collect::<Vec<_>>().join("&")).into()
}
