//! Rules as people write them from nginx, VCL and other habits. Taken to the letter they would match
//! nothing, and a bypass rule that matches nothing leaks private pages.

use regex_syntax::ParserBuilder;
use regex_syntax::hir::{Class, Hir, HirKind};

use super::routes::host_pattern;
use super::section::Reading;
use super::value_error::{ValueError, shown};
use super::values::{header_name, name_pattern, path_prefix};

const MAX_EXPANSIONS: usize = 64;
/// Names that applications use only with a suffix. VCL matches them anywhere in the header.
const ONLY_PREFIXES: [&str; 8] = [
    "wordpress_logged_in",
    "wordpress_sec",
    "wp-postpass",
    "wp-settings",
    "comment_author",
    "wp_woocommerce_session",
    "SESS",
    "SSESS",
];

/// `a, b` or `a b` without its brackets, and without the `;` that ends a line in nginx.
fn items(text: &str) -> impl Iterator<Item = &str> {
    text.split([',', ' ', ';']).filter(|item| !item.is_empty())
}

/// Reads each of `items`, and joins the results.
fn each<'a, T>(
    items: impl Iterator<Item = &'a str>,
    read: impl Fn(&str) -> Result<Reading<T>, ValueError>,
) -> Result<Reading<T>, ValueError> {
    let mut all = Reading::all([]);
    for item in items {
        let Reading { values, doubt } = read(item)?;
        all.values.extend(values);
        all.doubt = all.doubt.or(doubt);
    }
    Ok(all)
}

/// If the looser reading fails where the literal one does not, the file must still load.
fn or_literal(
    text: &str,
    reading: Result<Reading<String>, ValueError>,
    literal: fn(&str) -> Result<String, ValueError>,
) -> Result<Reading<String>, ValueError> {
    reading.or_else(|error| {
        let value = literal(text).map_err(|_| error)?;
        Ok(Reading::of(value)
            .doubted(format!("{} is taken to the letter, and may match nothing", shown(text))))
    })
}

/// What a regular expression matches, as patterns with `*`, and whether they match no more than it.
fn patterns_of(source: &str) -> Option<(Vec<String>, bool)> {
    let parsed = ParserBuilder::new()
        .unicode(false)
        .utf8(false)
        .nest_limit(16)
        .build()
        .parse(source)
        .ok()?;
    let mut is_exact = true;
    Some((expand(&parsed, &mut is_exact)?, is_exact))
}

fn expand(expression: &Hir, is_exact: &mut bool) -> Option<Vec<String>> {
    let patterns = match expression.kind() {
        HirKind::Empty | HirKind::Look(_) => vec![String::new()],
        HirKind::Literal(text) => vec![String::from_utf8(text.0.to_vec()).ok()?],
        // Nobody means an unescaped dot as any character.
        HirKind::Class(Class::Bytes(class))
            if class.iter().map(|range| range.len()).sum::<usize>() >= 255 =>
        {
            vec![".".into()]
        }
        HirKind::Class(Class::Bytes(class))
            if class.iter().map(|range| range.len()).sum::<usize>() <= 8 =>
        {
            class
                .iter()
                .flat_map(|range| range.start()..=range.end())
                .map(|byte| char::from(byte).into())
                .collect()
        }
        HirKind::Capture(group) => expand(&group.sub, is_exact)?,
        HirKind::Repetition(repeated) if repeated.max == Some(1) => {
            [vec![String::new()], expand(&repeated.sub, is_exact)?].concat()
        }
        HirKind::Repetition(repeated) => {
            *is_exact &= expand(&repeated.sub, &mut true).is_some_and(|any| any == ["."]);
            vec!["*".into()]
        }
        HirKind::Class(_) => {
            *is_exact = false;
            vec!["*".into()]
        }
        HirKind::Alternation(branches) => branches
            .iter()
            .map(|branch| expand(branch, is_exact))
            .collect::<Option<Vec<_>>>()?
            .concat(),
        HirKind::Concat(parts) => parts.iter().try_fold(vec![String::new()], |starts, part| {
            let ends = expand(part, is_exact)
                .filter(|ends| ends.len() * starts.len() <= MAX_EXPANSIONS)?;
            Some(
                starts
                    .iter()
                    .flat_map(|start| ends.iter().map(move |end| format!("{start}{end}")))
                    .collect(),
            )
        })?,
    };
    (patterns.len() <= MAX_EXPANSIONS).then_some(patterns)
}

fn looks_like_regex(text: &str) -> bool {
    text.starts_with('^')
        || text.ends_with('$')
        || text.contains(['|', '\\'])
        || ["(.*", ".+", "]+", "]*", "]{", ")?", "(?"].iter().any(|mark| text.contains(mark))
}

/// What it costs if a list matches more than was meant.
#[derive(Clone, Copy, PartialEq)]
pub enum Widening {
    /// A few hits. So a doubtful item is read widely.
    Safe,
    /// Wrong pages. So a doubtful item is read to the letter, with a warning.
    Unsafe,
}

/// Names of cookies or of parameters.
pub fn names(widening: Widening) -> impl Fn(&str) -> Result<Reading<String>, ValueError> {
    move |text| match text.to_ascii_lowercase().as_str() {
        "all" => Ok(Reading::of("*".into())),
        "none" => Ok(Reading::all([])),
        "" => name_pattern(text).map(Reading::of),
        "true" | "false" | "on" | "off" | "yes" | "no" => Ok(Reading::of(text.into())
            .doubted(format!("{} is taken as a name; write `all`, or `[]` for none", shown(text)))),
        _ => or_literal(text, each(items(text), |item| name(item, widening)), name_pattern),
    }
}

fn name(text: &str, widening: Widening) -> Result<Reading<String>, ValueError> {
    let variable =
        ["$cookie_", "$arg_", "?", "~*", "~"].iter().find_map(|start| text.strip_prefix(start));
    let text = variable.unwrap_or(text);
    let text = text.strip_suffix('=').unwrap_or(text);
    // `_pk_id\.*` says that the dot is one.
    if let Some(start) = text.strip_suffix("\\.*").filter(|start| !looks_like_regex(start)) {
        return name_pattern(&format!("{start}.*")).map(Reading::of);
    }
    let has_any_text = text.contains(".*");
    let is_regex = looks_like_regex(text)
        || ["_.*", "-.*"].iter().any(|mark| text.contains(mark))
        || text.starts_with(".*")
        || (has_any_text && widening == Widening::Safe);
    if is_regex {
        return match patterns_of(text) {
            Some((patterns, is_exact)) if is_exact || widening == Widening::Safe => {
                // `^utm_` has no end.
                let is_open = text.starts_with('^') && !text.ends_with('$');
                let open = |pattern: &String| if is_open && !pattern.ends_with('*') { format!("{pattern}*") } else { pattern.clone() };
                each(patterns.iter().map(open).collect::<Vec<_>>().iter().map(String::as_str), |pattern| plain_name(pattern, widening))
            }
            _ => Ok(Reading::of(name_pattern(text)?).doubted(format!("{} is taken to the letter, and not as a regular expression; only `*` is a wildcard", shown(text)))),
        };
    }
    let reading = plain_name(text, widening)?;
    Ok(match text.split_once(".*") {
        Some((before, after)) => reading.doubted(format!("{} needs a dot in the name; write `{before}*{after}` for any text, or `{before}\\.*{after}` if the dot is meant", shown(text))),
        None => reading,
    })
}

fn plain_name(text: &str, widening: Widening) -> Result<Reading<String>, ValueError> {
    let name = name_pattern(text)?;
    let is_only_a_start = ONLY_PREFIXES.contains(&text)
        || (text.ends_with(['_', '-']) && text.contains(char::is_alphanumeric));
    Ok(match widening {
        _ if !is_only_a_start => Reading::of(name),
        Widening::Safe => Reading::of(name + "*"),
        Widening::Unsafe => Reading::of(name).doubted(format!(
            "{} must be the whole name; for all that start so, write `{text}*`",
            shown(text)
        )),
    })
}

/// Names of request headers.
pub fn header_names(text: &str) -> Result<Reading<String>, ValueError> {
    let header = |item: &str| {
        let item = item.trim_end_matches(':');
        let name = match item.strip_prefix("$http_") {
            Some(variable) => variable.replace('_', "-"),
            None => item.strip_prefix("req.http.").unwrap_or(item).into(),
        };
        let reading = Reading::of(header_name(&name)?);
        Ok(if name.contains(['*', '$', '|', '^']) {
            reading
                .doubted(format!("{} must be a header's whole name, and matches none", shown(item)))
        } else {
            reading
        })
    };
    // `Name: value` is one item, and a wrong one.
    let is_one = text.is_empty() || text.contains(": ");
    or_literal(text, if is_one { header(text) } else { each(items(text), header) }, header_name)
}

/// Path prefixes.
pub fn paths(text: &str) -> Result<Reading<String>, ValueError> {
    let modifiers = ["^~ ", "~* ", "~ ", "= "];
    let bare = modifiers
        .iter()
        .find_map(|modifier| text.strip_prefix(modifier))
        .unwrap_or(text)
        .trim_end_matches([';', ','])
        .trim();
    // A path may have a space or a comma, but hardly just before a slash.
    let is_list = items(bare).count() > 1 && items(bare).all(|item| item.starts_with(['/', '^']));
    or_literal(text, if is_list { each(items(bare), path) } else { path(bare) }, path_prefix)
}

fn path(text: &str) -> Result<Reading<String>, ValueError> {
    let is_regex = looks_like_regex(text) || text.contains(".*");
    let patterns = match is_regex.then(|| patterns_of(text)) {
        Some(Some((patterns, _))) => patterns,
        Some(None) => {
            return Ok(Reading::of(path_prefix(text)?)
                .doubted(format!("{} is taken to the letter, as a prefix", shown(text))));
        }
        None => vec![text.into()],
    };
    let prefix_of = |pattern: &str| {
        // As in `/users/:id` and `/users/{id}`.
        let variable = ["/:", "/{", "/<", "/["]
            .iter()
            .filter_map(|mark| pattern.find(mark))
            .min()
            .map(|at| at + 1);
        let (start, rest) = pattern
            .split_at(variable.into_iter().chain(pattern.find('*')).min().unwrap_or(pattern.len()));
        if rest.trim_matches('*').is_empty() {
            return path_prefix(start).map(Reading::of).map_err(|_| {
                path_prefix(text)
                    .err()
                    .unwrap_or(ValueError::unexpected(text, "a path prefix such as `/news/`"))
            });
        }
        Ok(match path_prefix(start).ok().filter(|start| start != "/") {
            Some(start) if variable.is_none() => Reading::of(start.clone())
                .doubted(format!("a path is a prefix, so {} is read as `{start}`", shown(text))),
            _ => Reading::of(path_prefix(text)?).doubted(format!(
                "{} is taken to the letter; a path is a prefix, with no variables or patterns",
                shown(text)
            )),
        })
    };
    each(patterns.iter().map(String::as_str), prefix_of)
}

/// Hosts of a route. `*` stands for any.
pub fn hosts(text: &str) -> Result<Reading<String>, ValueError> {
    let host = |item: &str| {
        let bare = item.split_once("://").map_or(item, |(_, rest)| rest).trim_end_matches('/');
        Ok(match bare.strip_prefix('.') {
            _ if ["_", "*", "default_server"].contains(&bare) => Reading::of("*".into()),
            // In nginx, the domain and all below it.
            Some(domain) => {
                Reading::all([host_pattern(domain)?, host_pattern(&format!("*.{domain}"))?])
            }
            None if bare.ends_with('.') => {
                Reading::all([host_pattern(bare.trim_end_matches('.'))?, host_pattern(bare)?])
            }
            None if bare.starts_with('~') => Reading::of(host_pattern(bare)?)
                .doubted(format!("{} is no regular expression here; list the hosts", shown(item))),
            None => Reading::of(host_pattern(bare)?),
        })
    };
    or_literal(
        text,
        if text.is_empty() { host(text) } else { each(items(text), host) },
        host_pattern,
    )
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    /// The values, and then `?` if there is a warning.
    fn read(reading: Result<Reading<String>, ValueError>) -> String {
        reading.map_or("refused".into(), |reading| {
            reading.values.join(" ") + if reading.doubt.is_some() { " ?" } else { "" }
        })
    }

    #[test]
    fn a_name_is_read_as_it_was_meant_or_with_a_warning() {
        for (text, in_bypass, elsewhere) in [
            ("session", "session", "session"),
            ("wordpress_logged_in_.*", "wordpress_logged_in_*", "wordpress_logged_in_*"),
            ("wordpress_logged_in_", "wordpress_logged_in_*", "wordpress_logged_in_ ?"),
            ("SESS.*", "SESS*", "SESS.* ?"),
            ("S?SESS[a-z0-9]+", "SESS* SSESS*", "S?SESS[a-z0-9]+ ?"),
            (r"_pk_id\.*", "_pk_id.*", "_pk_id.*"),
            ("^(utm_|fbclid)", "utm_* fbclid*", "utm_* fbclid*"),
            ("^(cart|connect.sid)$", "cart connect.sid", "cart connect.sid"),
            ("a, b c;", "a b c", "a b c"),
            ("$cookie_token", "token", "token"),
            ("filter[tag]", "filter[tag]", "filter[tag]"),
            ("_", "_", "_"),
            ("all", "*", "*"),
            ("off", "off ?", "off ?"),
            ("a=1", "refused", "refused"),
        ] {
            assert_eq!(
                [Widening::Safe, Widening::Unsafe].map(|widening| read(names(widening)(text))),
                [in_bypass, elsewhere],
                "{text}"
            );
        }
    }

    #[test]
    fn a_path_is_read_as_it_was_meant_or_with_a_warning() {
        for (text, expected) in [
            ("/admin, /cart", "/admin /cart"),
            ("/admin /cart;", "/admin /cart"),
            ("/(cart|checkout)", "/cart /checkout"),
            ("~* ^/wp-(admin|login.php)", "/wp-admin /wp-login.php"),
            ("/admin.*", "/admin"),
            ("^/admin(/.*)?$", "/admin /admin/"),
            ("/admin/**", "/admin/"),
            ("/my page", "/my page"),
            ("/wiki/Rust_(fungus)", "/wiki/Rust_(fungus)"),
            ("/users/[0-9]+/edit", "/users/ ?"),
            ("/users/:id", "/users/:id ?"),
            (r"/.+\.php$", r"/.+\.php$ ?"),
            ("*.php", "refused"),
            ("admin", "refused"),
        ] {
            assert_eq!(read(paths(text)), expected, "{text}");
        }
    }

    #[test]
    fn hosts_and_headers_are_read_as_in_nginx() {
        assert_eq!(
            read(hosts(".Example.com https://b.test/ _")),
            "example.com *.example.com b.test *"
        );
        assert_eq!(
            read(header_names("$http_x_api_key, req.http.Authorization")),
            "x-api-key authorization"
        );
        assert_eq!([read(header_names("X-*")), read(header_names("X-A: b"))], ["x-* ?", "refused"]);
    }

    proptest! {
        #![proptest_config(crate::semantics::properties::seeded())]
        #[test]
        fn whatever_the_first_release_took_is_still_taken(text in r"/?(a|b|/|\.|\*|\(|\)|\||\[|\]|\+|\$|\^|\\|:|,| |_|~|\?|\{|é){1,10}") {
            let text = text.trim();
            prop_assert!(path_prefix(text).is_err() || paths(text).is_ok());
            prop_assert!(host_pattern(text).is_err() || hosts(text).is_ok());
            prop_assert!(header_name(text).is_err() || header_names(text).is_ok());
            for widening in [Widening::Safe, Widening::Unsafe] {
                prop_assert!(name_pattern(text).is_err() || names(widening)(text).is_ok());
            }
        }
    }
}
