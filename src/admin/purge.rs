//! The body of `POST /v1/purge`.

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::changes::Change;
use crate::config::values::shown;
use crate::semantics::key::{BadUrl, Url};
use crate::semantics::tags::split_tags;
use crate::wire::Refusal;

/// Every copy is tested against every prefix once, so a purge may have only so many.
const MAX_PREFIXES: usize = 1024;

#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct PurgeRequest {
    pub urls: Vec<String>,
    pub tags: Vec<String>,
    pub prefixes: Vec<String>,
    pub all: bool,
    pub soft: bool,
}

#[derive(Debug, thiserror::Error)]
pub enum BadPurge {
    #[error("the body is not UTF-8")]
    NotText,
    #[error(r#"the body must be a JSON object, such as {{"tags": ["news"]}}"#)]
    NotAnObject,
    #[error("the body is not valid: {:.300}", .0.to_string())]
    Json(#[from] serde_json::Error),
    #[error("a purge may have at most {MAX_PREFIXES} prefixes")]
    TooManyPrefixes,
    #[error("a tag is empty")]
    EmptyTag,
    #[error("the prefix {} takes no `*`; write `%2A` for the character", shown(.0))]
    StarredPrefix(String),
    #[error("the {kind} {} is not valid: {cause}", shown(.text))]
    Url { kind: &'static str, text: String, cause: BadUrl },
    #[error("there is nothing to purge; give `urls`, `tags`, `prefixes` or `all`")]
    Empty,
}

impl From<BadPurge> for Refusal {
    fn from(error: BadPurge) -> Self {
        Self::bad_request(error.to_string())
    }
}

pub fn json_object<T: DeserializeOwned>(body: &[u8]) -> Result<T, BadPurge> {
    let text = crate::config::decode(body).map_err(|_| BadPurge::NotText)?;
    // serde would fill a struct from an array too.
    if !text.trim_start().starts_with('{') {
        return Err(BadPurge::NotAnObject);
    }
    Ok(serde_json::from_str(&text)?)
}

pub fn change(body: &[u8]) -> Result<Change, BadPurge> {
    json_object::<PurgeRequest>(body)?.change()
}

impl PurgeRequest {
    pub fn change(&self) -> Result<Change, BadPurge> {
        if self.prefixes.len() > MAX_PREFIXES {
            return Err(BadPurge::TooManyPrefixes);
        }
        if self.tags.iter().any(|tag| split_tags(tag.as_bytes()).next().is_none()) {
            return Err(BadPurge::EmptyTag);
        }
        if let Some(prefix) = self.prefixes.iter().find(|prefix| prefix.ends_with('*')) {
            return Err(BadPurge::StarredPrefix(prefix.clone()));
        }
        let change = Change {
            urls: urls("URL", &self.urls)?,
            tags: self
                .tags
                .iter()
                .flat_map(|tag| split_tags(tag.as_bytes()))
                .map(<[u8]>::to_vec)
                .collect(),
            prefixes: urls("prefix", &self.prefixes)?,
            all: self.all,
            soft: self.soft,
            ..Change::default()
        };
        if change.is_empty() { Err(BadPurge::Empty) } else { Ok(change) }
    }
}

fn urls(kind: &'static str, texts: &[String]) -> Result<Vec<Url>, BadPurge> {
    let url = |text: &String| {
        Url::parse(text.as_bytes()).map_err(|cause| BadPurge::Url {
            kind,
            text: text.clone(),
            cause,
        })
    };
    texts.iter().map(url).collect()
}
