//! A purge of one page in any dialect, and which of the page's addresses its sender means by it.

use fastrand::Rng;
use serde_json::json;

use super::address::{Address, Style};
use super::pick;

#[derive(Clone, Debug)]
pub enum Meaning {
    Page,
    /// This address, with its parameters in any order.
    Url(Address),
    /// The addresses that start so.
    Prefix(String),
    /// This address alone.
    Exactly(Address),
}

impl Meaning {
    pub fn covers(&self, read: &Address, ignores_trackers: bool) -> bool {
        match self {
            Self::Page => true,
            Self::Url(named) => ignores_trackers || named.has_tracker() == read.has_tracker(),
            Self::Prefix(start) => read.text().starts_with(start),
            Self::Exactly(named) => named == read,
        }
    }
}

#[derive(Clone, Debug)]
pub struct Purge {
    /// As for `wire`.
    pub request: String,
    pub is_for_admin: bool,
    pub meaning: Meaning,
}

impl Purge {
    /// `host` is the one by which the application knows its site.
    pub fn any(random: &mut Rng, page: &Address, tag: &str, host: &str) -> Self {
        let named = page.as_linked(random);
        let text = named.text();
        let start: String = text.chars().take(random.usize(1..=text.chars().count())).collect();
        let (style, usual) = (Style::any(random), Style::usual(random));
        let (url, prefix) = (style.spell(&text), style.spell(&start));
        let [url_regex, prefix_regex, host_regex] =
            [&usual.spell(&text), &usual.spell(&start), host].map(regex::escape);
        let site =
            pick(random, &[format!("http://{host}"), format!("https://{host}"), String::new()]);
        let api = |key: &str, value: String| {
            format!("POST /v1/purge\nContent-Type: application/json\n\n{}", json!({ key: [value] }))
        };
        let (by_url, by_prefix) = (Meaning::Url(named.clone()), Meaning::Prefix(start));
        let (is_for_admin, request, meaning) = match random.u8(..23) {
            0 | 1 => (true, api("urls", format!("{site}{url}")), by_url),
            2 => (true, api("urls", format!("{site}{prefix}*")), by_prefix),
            3 => (true, api("prefixes", format!("{site}{prefix}")), by_prefix),
            4 => (true, api("tags", tag.into()), Meaning::Page),
            5 => (true, format!("POST /purge/{host}{url}\nFastly-Key: any"), by_url),
            6 => (true, format!("POST /service/site/purge/{tag}\nFastly-Key: any"), Meaning::Page),
            7 | 8 => (false, format!("PURGE {url}\nHost: {host}"), by_url),
            9 => (false, format!("PURGE http://{host}{url}\nHost: {host}"), by_url),
            10 => (false, format!("PURGE {prefix}*\nHost: {host}"), by_prefix),
            11 => (false, format!("GET /purge{url}\nHost: {host}"), by_url),
            12 => (false, format!("GET /purge{prefix}*\nHost: {host}"), by_prefix),
            13 => (false, format!("POST {url}\n\nedit"), by_url),
            14 => (
                false,
                format!("BAN /\nX-Host: ^({host_regex})$\nX-Url: ^{url_regex}$"),
                Meaning::Exactly(named),
            ),
            15 => (false, format!("BAN /\nX-Host: .*\nX-Url: ^{prefix_regex}"), by_prefix),
            16 => {
                let path = usual.spell(page.path);
                (
                    false,
                    format!("PURGE {path}.*\nHost: {host}\nX-Purge-Method: regex"),
                    Meaning::Page,
                )
            }
            17 => (false, format!("PURGE /\nxkey: {tag}"), Meaning::Page),
            18 => (
                false,
                format!("BAN /\nX-Host: {host_regex}\nX-Cache-Tags: (^|,){tag}(,|$)"),
                Meaning::Page,
            ),
            19 => (
                false,
                format!("PURGE /\nX-Magento-Tags-Pattern: ((^|,){tag}(,|$))"),
                Meaning::Page,
            ),
            21 => (false, format!("POST /save{url}"), Meaning::Page),
            20 => (false, format!("BAN /\nCache-Tags: {tag}"), Meaning::Page),
            _ => (
                false,
                pick(random, &["PURGE /.*", "PURGE /purgeall", "BAN /"]).into(),
                Meaning::Page,
            ),
        };
        Self { request, is_for_admin, meaning }
    }
}
