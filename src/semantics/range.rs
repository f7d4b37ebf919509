//! Byte ranges (RFC 9110 §14).

use std::ops::Range;

use super::fields::{is, number, split_once, split_unquoted};

#[derive(Debug, PartialEq, Eq)]
pub enum Ranged {
    /// Invalid, in another unit, or several parts with gaps: the whole body answers it (§14.2).
    Ignored,
    Part(Range<u64>),
    Unsatisfiable,
}

/// More ranges than this are answered with the whole body.
const MAX_RANGES: usize = 32;

/// What a `Range` value asks of a body of `length` bytes.
pub fn resolve(value: &[u8], length: u64) -> Ranged {
    let Some(mut parts) = parse(value, length).filter(|_| length > 0) else {
        return Ranged::Ignored;
    };
    parts.retain(|part| !part.is_empty());
    parts.sort_unstable_by_key(|part| part.start);
    let mut parts = parts.into_iter();
    let Some(first) = parts.next() else { return Ranged::Unsatisfiable };
    parts
        .try_fold(first, |joined, part| {
            (part.start <= joined.end).then(|| joined.start..joined.end.max(part.end))
        })
        .map_or(Ranged::Ignored, Ranged::Part)
}

fn parse(value: &[u8], length: u64) -> Option<Vec<Range<u64>>> {
    let (_, specs) = split_once(value, b'=').filter(|(unit, _)| is(unit, "bytes"))?;
    let part = |spec| match split_once(spec, b'-')? {
        (b"", suffix) => Some(length.saturating_sub(number(suffix)?)..length),
        (first, b"") => Some(number(first)?..length),
        (first, last) => {
            let (first, last) = (number(first)?, number(last)?);
            (first <= last).then(|| first..last.saturating_add(1).min(length))
        }
    };
    let parts: Vec<_> =
        split_unquoted(specs, b',').take(MAX_RANGES + 1).map(part).collect::<Option<_>>()?;
    (1..=MAX_RANGES).contains(&parts.len()).then_some(parts)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ranges_of_a_ten_byte_body() {
        for (value, expected) in [
            ("bytes=0-1", Ranged::Part(0..2)),
            ("Bytes=8-", Ranged::Part(8..10)),
            ("bytes=-3", Ranged::Part(7..10)),
            ("bytes=-30", Ranged::Part(0..10)),
            ("bytes=5-99999999999999999999999", Ranged::Part(5..10)),
            ("bytes=3-5, 0-2, 40-", Ranged::Part(0..6)),
            ("bytes=10-", Ranged::Unsatisfiable),
            ("bytes=-0", Ranged::Unsatisfiable),
            ("bytes=0-1,5-6", Ranged::Ignored),
            ("bytes=5-2", Ranged::Ignored),
            ("bytes=", Ranged::Ignored),
            ("lines=0-1", Ranged::Ignored),
        ] {
            assert_eq!(resolve(value.as_bytes(), 10), expected, "{value}");
        }
    }
}
