//! The body of `POST /v1/purge`.

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::changes::Change;
use crate::config::values::shown;
use crate::semantics::key::Url;
use crate::semantics::tags::split_tags;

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

pub fn json_object<T: DeserializeOwned>(body: &[u8]) -> Result<T, String> {
    let text = crate::config::decode(body).map_err(|_| "the body is not UTF-8")?;
    // serde would fill a struct from an array too.
    if !text.trim_start().starts_with('{') {
        return Err(r#"the body must be a JSON object, such as {"tags": ["news"]}"#.into());
    }
    serde_json::from_str(&text)
        .map_err(|error| format!("the body is not valid: {:.300}", error.to_string()))
}

pub fn change(body: &[u8]) -> Result<Change, String> {
    json_object::<PurgeRequest>(body)?.change()
}

impl PurgeRequest {
    pub fn change(&self) -> Result<Change, String> {
        if self.prefixes.len() > MAX_PREFIXES {
            return Err(format!("a purge may have at most {MAX_PREFIXES} prefixes"));
        }
        if self.tags.iter().any(|tag| split_tags(tag.as_bytes()).next().is_none()) {
            return Err("a tag is empty".into());
        }
        if let Some(prefix) = self.prefixes.iter().find(|prefix| prefix.ends_with('*')) {
            return Err(format!(
                "the prefix {} takes no `*`; write `%2A` for the character",
                shown(prefix)
            ));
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
        if change.is_empty() {
            Err("there is nothing to purge; give `urls`, `tags`, `prefixes` or `all`".into())
        } else {
            Ok(change)
        }
    }
}

fn urls(kind: &str, texts: &[String]) -> Result<Vec<Url>, String> {
    let url = |text: &String| {
        Url::parse(text.as_bytes())
            .map_err(|error| format!("the {kind} {} is not valid: {error}", shown(text)))
    };
    texts.iter().map(url).collect()
}
