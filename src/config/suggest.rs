//! The "did you mean" and the list of choices in an error message.

/// The name that `word` is most likely a misspelling of.
pub fn closest<'a>(word: &str, names: impl Iterator<Item = &'a str>) -> Option<&'a str> {
    let word: String = word.chars().take(64).collect::<String>().to_lowercase();
    let similarity = |name: &str| {
        let shares_a_word = word
            .split(['_', '-'])
            .any(|part| part.len() > 3 && name.split('_').any(|own| own == part));
        strsim::normalized_damerau_levenshtein(&word, name) + if shares_a_word { 0.4 } else { 0.0 }
    };
    let scored = names.map(|name| (similarity(name), name)).filter(|(score, _)| *score >= 0.6);
    scored.max_by(|left, right| left.0.total_cmp(&right.0)).map(|(_, name)| name)
}

pub fn quoted<'a>(names: impl Iterator<Item = &'a str>) -> String {
    names.map(|name| format!("`{name}`")).collect::<Vec<_>>().join(", ")
}
