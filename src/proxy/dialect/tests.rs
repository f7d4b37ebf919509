use proptest::prelude::*;

use super::*;
use crate::semantics::fields::lines;
use crate::semantics::properties::seeded;

fn translated(method: &str, target: &str, fields: &str) -> Result<Vec<Change>, DialectError> {
    let request =
        Request::new(method.parse().unwrap(), b"site.test", target.as_bytes(), lines(fields));
    translate(&request, &PurgeSettings::default())
}

/// As PHP's `preg_quote`.
fn quoted(tag: &str) -> String {
    tag.chars()
        .flat_map(|letter| {
            ".\\+*?[^]$(){}=!<>|:-#/".contains(letter).then_some('\\').into_iter().chain([letter])
        })
        .collect()
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn each_clients_regex_gives_back_exactly_its_tags(tags in prop::collection::btree_set("[!-+\\--~]{1,12}", 1..20)) {
        let each = |spell: fn(String) -> String| tags.iter().map(|tag| spell(quoted(tag))).collect::<Vec<_>>().join("|");
        let expected = vec![Change { tags: tags.iter().map(|tag| tag.clone().into_bytes()).collect(), ..Change::default() }];
        for fields in [
            format!("X-Magento-Tags-Pattern: {}", each(|tag| format!("((^|,){tag}(,|$))"))),
            format!("X-Host: .*\nX-Url: .*\nX-Content-Type: .*\nX-Cache-Tags: (^|,)({})(,|$)", each(|tag| tag)),
            format!("ApiPlatform-Ban-Regex: ({})($|\\,)", each(|tag| tag)),
            format!("X-Purge-Method: tags\nX-Cache-Tags-Pattern: {}", each(|tag| tag)),
        ] {
            prop_assert_eq!(translated("BAN", "/", &fields), Ok(expected.clone()), "{}", fields);
        }
    }

    #[test]
    fn no_header_value_purges_nothing_or_everything_by_mistake(
        name in prop::sample::select([&TAG_PATTERN_FIELDS[..], &BAN_FIELDS, &["xkey", "xkey-purge", "Cache-Tags"]].concat()),
        value in "[ab,|()^$*?+.\\\\\\[\\]{}1 é]{0,10}",
    ) {
        for change in translated("BAN", "/", &format!("{name}: {value}")).unwrap_or_default() {
            prop_assert!(!change.is_empty());
            prop_assert!(!change.all || value.contains(".*"));
        }
    }
}

#[test]
fn a_regex_that_expands_without_bound_stays_a_regex() {
    let changes =
        translated("PURGE", "/", &format!("X-Magento-Tags-Pattern: {}", "[a-z]".repeat(40)))
            .unwrap();
    assert_eq!((changes[0].tags.len(), changes[0].patterns.len()), (0, 1));
}

#[test]
fn a_long_list_of_tags_is_not_held_to_the_limit_for_regexes() {
    let pattern: Vec<_> = (0..2000).map(|product| format!("((^|,)cat_p_{product}(,|$))")).collect();
    let changes =
        translated("PURGE", "/", &format!("X-Magento-Tags-Pattern: {}", pattern.join("|")))
            .unwrap();
    assert_eq!(changes[0].tags.len(), 2000);
}
