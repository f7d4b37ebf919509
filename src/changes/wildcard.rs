//! Stars in a purge. Whoever writes `/news/*` or `article-*` means all that starts so, and would
//! take a 200 to mean that it has gone.

use super::change::Change;
use super::pattern::{BadExpression, Expression, Pattern};
use crate::semantics::key::Url;

/// Adds a URL. One with `*` or `.*` becomes the prefix before that, which covers the URL itself too.
pub fn add_url(change: &mut Change, mut url: Url) {
    let Some(star) = memchr::memchr(b'*', &url.target) else { return change.urls.push(url) };
    url.target.truncate(star);
    url.target.pop_if(|last| *last == b'.');
    change.prefixes.push(url);
}

/// Adds a tag. One with `*` or `.*` also covers the tags that it matches, and one with `|` each of
/// its parts.
pub fn add_tag(change: &mut Change, tag: &[u8]) -> Result<(), BadExpression> {
    if tag.contains(&b'|') {
        change.tags.push(tag.into());
    }
    for part in tag.split(|&byte| byte == b'|').filter(|part| !part.is_empty()) {
        change.tags.push(part.into());
        if part.contains(&b'*') {
            let fixed = part
                .split(|&byte| byte == b'*')
                .map(|text| literal(text.strip_suffix(b".").unwrap_or(text)));
            let tags = Expression::new(&format!("^{}$", fixed.collect::<Vec<_>>().join(".*")))?;
            change.patterns.push(Pattern { tags: Some(tags), ..Pattern::default() });
        }
    }
    Ok(())
}

/// The source of an expression that matches exactly `text`.
pub fn literal(text: &[u8]) -> String {
    let spell = |&byte: &u8| {
        if byte.is_ascii_alphanumeric() {
            char::from(byte).to_string()
        } else {
            format!("\\x{byte:02x}")
        }
    };
    text.iter().map(spell).collect()
}
