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
    let url = without_login(url);
    let (path, query) = url.split_at(url.find('?').map_or(url.len(), |at| at + 1));
    // Java puts its session in the path: `/page;jsessionid=…`.
    let (path, in_path) = path.split_at(path.find(';').unwrap_or(path.len()));
    if !in_path.split(';').chain(query.split('&')).any(|part| secret(part).is_some()) {
        return url;
    }
    format!("{path}{}{}", masked(in_path, &[';', '?']), masked(query, &['&'])).into()
}

fn masked(parameters: &str, separators: &[char]) -> String {
    let parts = parameters.split_inclusive(separators).map(|part| {
        let parameter = part.trim_end_matches(separators);
        match secret(parameter) {
            Some((name, value)) => {
                let digest = std::hash::BuildHasher::hash_one(&*HASHER, value);
                format!("{name}=~{digest:016x}{}", &part[parameter.len()..])
            }
            None => part.into(),
        }
    });
    parts.collect()
}

/// A referrer may be `https://user:password@host/`.
fn without_login(url: &str) -> Cow<'_, str> {
    let Some((scheme, rest)) = url.split_once("://").filter(|(scheme, _)| !scheme.contains('/'))
    else {
        return url.into();
    };
    let authority = rest.split(['/', '?']).next().unwrap_or_default();
    authority.rfind('@').map_or(url.into(), |at| format!("{scheme}://{}", &rest[at + 1..]).into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_secret_is_hidden_wherever_the_url_has_it() {
        for (url, start, end) in [
            ("/a?token=x;HIDE&b=1", "/a?token=~", "&b=1"),
            ("/a;jsessionid=HIDE?b=1", "/a;jsessionid=~", "?b=1"),
            ("https://me:HIDE@site.test/a@b", "https://site.test", "/a@b"),
        ] {
            let masked = mask(url);
            assert!(
                masked.starts_with(start) && masked.ends_with(end) && !masked.contains("HIDE"),
                "{masked}"
            );
        }
        assert_eq!(mask("/key=1?a=b;c"), "/key=1?a=b;c");
    }
}
