//! A URL as a person means it, and the ways in which programs spell it.

use fastrand::Rng;

use super::pick;

pub const TRACKER: (&str, &str) = ("utm_source", "news letter");

/// Nothing in it is escaped.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Address {
    pub path: &'static str,
    pub parameters: Vec<(&'static str, &'static str)>,
}

/// How a program escapes.
#[derive(Clone, Copy, Debug)]
pub struct Style {
    space: &'static str,
    lower_case: bool,
    /// A character that needs no escape, and gets one.
    needless: Option<u8>,
}

impl Style {
    pub fn any(random: &mut Rng) -> Self {
        let needless = pick(random, &[None, None, Some(b'~'), Some(b'e')]);
        Self { lower_case: random.bool(), needless, ..Self::usual(random) }
    }

    /// As libraries do it.
    pub fn usual(random: &mut Rng) -> Self {
        Self { space: pick(random, &["+", "%20"]), lower_case: false, needless: None }
    }

    /// `text` is a target, or the start of one.
    pub fn spell(self, text: &str) -> String {
        let query = text.find('?').unwrap_or(text.len());
        let spell = |(at, byte): (usize, u8)| match byte {
            b' ' if at > query => self.space.into(),
            _ if byte.is_ascii_graphic() && Some(byte) != self.needless => char::from(byte).into(),
            _ if self.lower_case => format!("%{byte:02x}"),
            _ => format!("%{byte:02X}"),
        };
        text.bytes().enumerate().map(spell).collect()
    }
}

impl Address {
    /// The same page, with its parameters in another order and perhaps with a tracker's.
    pub fn as_linked(&self, random: &mut Rng) -> Self {
        let mut linked = self.clone();
        linked.parameters.extend((random.u8(..3) == 0).then_some(TRACKER));
        random.shuffle(&mut linked.parameters);
        linked
    }

    pub fn text(&self) -> String {
        let pairs: Vec<_> =
            self.parameters.iter().map(|(name, value)| format!("{name}={value}")).collect();
        format!("{}{}{}", self.path, if pairs.is_empty() { "" } else { "?" }, pairs.join("&"))
    }

    pub fn has_tracker(&self) -> bool {
        self.parameters.contains(&TRACKER)
    }

    /// Whether an application would answer `target` with this page.
    pub fn is_named_by(&self, target: &str) -> bool {
        let (path, query) = target.split_once('?').unwrap_or((target, ""));
        let path = form_urlencoded::parse(path.as_bytes()).next().unwrap().0;
        let given: Vec<_> = form_urlencoded::parse(query.as_bytes()).collect();
        let is_given = |&(name, value): &(&str, &str)| given.contains(&(name.into(), value.into()));
        path == self.path && self.parameters.iter().all(is_given)
    }
}
