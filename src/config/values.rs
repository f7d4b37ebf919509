//! Single values, as people write them. Each error says what was found and what would do.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::ops::RangeInclusive;
use std::time::Duration;

use bytesize::ByteSize;
use ipnet::IpNet;

use super::suggest::{closest, quoted};

pub type Parsed<T> = Result<T, String>;

/// The user's text for a message: on one line, and not too long.
pub fn shown(text: &str) -> String {
    let start: String = text
        .chars()
        .take(80)
        .flat_map(|letter| {
            if letter.is_control() { letter.escape_default().collect() } else { vec![letter] }
        })
        .collect();
    format!("`{start}{}`", if text.chars().nth(80).is_some() { "…" } else { "" })
}

const LONGEST: Duration = Duration::from_secs(366 * 24 * 3600);

/// `90s`, `1m30s`, `1.5h`, or `0`.
pub fn duration(text: &str) -> Parsed<Duration> {
    if text.parse::<f64>().is_ok_and(|number| number > 0.0) {
        return Err(format!("{} needs a unit, as in `{text}s` or `{text}ms`", shown(text)));
    }
    // In lower case, because `5M` would otherwise mean months.
    match humantime::parse_duration(&text.to_lowercase()) {
        Ok(duration) if duration <= LONGEST => Ok(duration),
        Ok(_) => Err(format!("{} is longer than the limit of a year", shown(text))),
        Err(_) => {
            Err(format!("{} is not a duration such as `500ms`, `90s` or `1m30s`", shown(text)))
        }
    }
}

pub fn positive_duration(text: &str) -> Parsed<Duration> {
    duration_from(Duration::from_millis(1))(text)
}

pub fn duration_from(least: Duration) -> impl Fn(&str) -> Parsed<Duration> {
    move |text| match duration(text)? {
        duration if duration >= least => Ok(duration),
        _ => Err(format!(
            "{} is too short; the least is {}",
            shown(text),
            humantime::format_duration(least)
        )),
    }
}

/// A duration for which `off` means none.
pub fn duration_or_zero(text: &str) -> Parsed<Duration> {
    or_off(duration)(text).map(Option::unwrap_or_default)
}

pub fn or_off<T>(parse: impl Fn(&str) -> Parsed<T>) -> impl Fn(&str) -> Parsed<Option<T>> {
    move |text| if switch(text) == Ok(false) { Ok(None) } else { parse(text).map(Some) }
}

pub fn switch(text: &str) -> Parsed<bool> {
    match text.to_lowercase().as_str() {
        "true" | "on" | "yes" => Ok(true),
        "false" | "off" | "no" => Ok(false),
        _ => Err(format!("{} is neither `true` nor `false`", shown(text))),
    }
}

/// `512MiB`, `512MB` or `512m`. A lone letter is a power of two, as in nginx and Varnish.
pub fn size(range: RangeInclusive<u64>) -> impl Fn(&str) -> Parsed<u64> {
    move |text| {
        // `16` is far more likely to mean mebibytes than bytes.
        if text.parse::<f64>().is_ok_and(|number| number > 0.0 && number <= 1024.0) {
            return Err(format!("{} needs a unit, as in `{text}MiB` or `{text}B`", shown(text)));
        }
        let suffix =
            if text.ends_with(['k', 'K', 'm', 'M', 'g', 'G', 't', 'T']) { "iB" } else { "" };
        match format!("{text}{suffix}").parse::<ByteSize>() {
            Ok(size) if range.contains(&size.0) => Ok(size.0),
            Ok(_) => Err(format!(
                "{} is not between {} and {}",
                shown(text),
                ByteSize(*range.start()),
                ByteSize(*range.end())
            )),
            Err(_) => Err(format!("{} is not a size such as `512MiB` or `2GB`", shown(text))),
        }
    }
}

pub fn number(range: RangeInclusive<f64>) -> impl Fn(&str) -> Parsed<f64> {
    move |text| match text.replace('−', "-").parse() {
        Ok(number) if range.contains(&number) => Ok(number),
        Ok(_) => {
            Err(format!("{} is not between {} and {}", shown(text), range.start(), range.end()))
        }
        Err(_) => Err(format!("{} is not a number such as `2` or `0.5`", shown(text))),
    }
}

pub fn count(range: RangeInclusive<usize>) -> impl Fn(&str) -> Parsed<usize> {
    move |text| {
        let count = text.parse().ok().filter(|count| range.contains(count));
        count.ok_or_else(|| {
            format!(
                "{} is not a whole number between {} and {}",
                shown(text),
                range.start(),
                range.end()
            )
        })
    }
}

/// One of a closed set of words, in any case.
pub fn choice<T: Copy>(
    options: impl IntoIterator<Item = (&'static str, T)>,
) -> impl Fn(&str) -> Parsed<T> {
    let options: Vec<_> = options.into_iter().collect();
    move |text| {
        let names = || options.iter().map(|(name, _)| *name);
        let found = options.iter().find(|(name, _)| name.eq_ignore_ascii_case(text));
        found.map(|(_, value)| *value).ok_or_else(|| {
            let guess = closest(text, names())
                .map(|name| format!("; did you mean `{name}`?"))
                .unwrap_or_default();
            format!("{} is not one of {}{guess}", shown(text), quoted(names()))
        })
    }
}

/// `127.0.0.1:8080`, `[::1]:8080`, `localhost:8080`, or `:8080` for every IPv4 interface.
pub fn address(text: &str) -> Parsed<SocketAddr> {
    let bare = text.trim_start_matches("http://").trim_end_matches('/');
    let named = bare.rsplit_once(':').and_then(|(host, port)| {
        let ip = match host.to_lowercase().as_str() {
            "" | "*" => Ipv4Addr::UNSPECIFIED,
            "localhost" => Ipv4Addr::LOCALHOST,
            _ => return None,
        };
        Some(SocketAddr::from((ip, port.parse().ok()?)))
    });
    named.or_else(|| bare.parse().ok()).ok_or_else(|| match text.parse::<u16>() {
        Ok(port) => format!(
            "`{port}` is only a port; write `127.0.0.1:{port}`, or `:{port}` for every interface"
        ),
        Err(_) => format!(
            "{} is not an IP address and a port, such as `127.0.0.1:8080` or `:8080`",
            shown(text)
        ),
    })
}

/// A CIDR block, or one address.
pub fn network(text: &str) -> Parsed<IpNet> {
    text.parse().or_else(|_| text.parse::<IpAddr>().map(IpNet::from)).map_err(|_| {
        format!(
            "{} is not an address or a network, such as `127.0.0.1` or `10.0.0.0/8`",
            shown(text)
        )
    })
}

pub fn path_prefix(text: &str) -> Parsed<String> {
    let prefix = text.strip_suffix('*').unwrap_or(text);
    if !prefix.starts_with('/') || prefix.contains(['?', '#', '*']) {
        return Err(format!(
            "{} is not a path prefix such as `/news/`: no host, query or pattern",
            shown(text)
        ));
    }
    Ok(String::from_utf8_lossy(&crate::semantics::key::resolved_path(prefix.as_bytes()))
        .into_owned())
}

pub fn header_name(text: &str) -> Parsed<String> {
    let name = text.parse::<http::HeaderName>();
    name.map(|name| name.as_str().to_owned())
        .map_err(|_| format!("{} is not a header's name", shown(text)))
}

pub fn header_value(text: &str) -> Parsed<String> {
    let fits = !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_graphic() || byte == b' ');
    if fits {
        Ok(text.into())
    } else {
        Err(format!("{} is not one line of printable ASCII", shown(text)))
    }
}

/// The name of a cookie or a query parameter, perhaps with `*`.
pub fn name_pattern(text: &str) -> Parsed<String> {
    let fits = !text.is_empty()
        && text.bytes().all(|byte| byte.is_ascii_graphic() && !b";=&,^|".contains(&byte));
    if fits {
        Ok(text.into())
    } else {
        Err(format!("{} is not one name such as `session` or `utm_*`", shown(text)))
    }
}

/// A name that becomes a metric's label.
pub fn label(text: &str) -> Parsed<String> {
    let fits = (1..=64).contains(&text.len())
        && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"._-".contains(&byte));
    if fits {
        Ok(text.into())
    } else {
        Err(format!("{} must be 1 to 64 ASCII letters, digits, `.`, `_` or `-`", shown(text)))
    }
}
