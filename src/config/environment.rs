//! `${env:NAME}` and `${env:NAME:-default}` in a value.

use std::borrow::Cow;

use super::value_error::shown;

pub const OPENING: &str = "${env:";
const MAX_EXPANDED: usize = 64 << 10;

#[derive(Debug, PartialEq, thiserror::Error)]
pub enum EnvironmentError {
    #[error("the environment variable {} is not set; set it, or write `${{env:NAME:-default}}`", shown(.0))]
    Unset(String),
    #[error("write a variable as `${{env:NAME}}` or `${{env:NAME:-default}}`")]
    Malformed,
    #[error("its variables expand to more than 64 KiB")]
    TooLong,
}

/// A variable's value is not expanded again. As in a shell, the default also replaces an empty one.
pub fn expand(
    text: &str,
    variable: impl Fn(&str) -> Option<String>,
) -> Result<Cow<'_, str>, EnvironmentError> {
    let Some((start, rest)) = text.split_once(OPENING) else { return Ok(text.into()) };
    let mut expanded = start.to_owned();
    for part in rest.split(OPENING) {
        let (inside, after) = part.split_once('}').ok_or(EnvironmentError::Malformed)?;
        let (name, default) =
            inside.split_once(":-").map_or((inside, None), |(name, default)| (name, Some(default)));
        if name.is_empty() || !name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_')
        {
            return Err(EnvironmentError::Malformed);
        }
        let value = variable(name).filter(|value| !value.is_empty() || default.is_none());
        expanded +=
            value.as_deref().or(default).ok_or_else(|| EnvironmentError::Unset(name.into()))?;
        expanded += after;
        if expanded.len() > MAX_EXPANDED {
            return Err(EnvironmentError::TooLong);
        }
    }
    Ok(expanded.into())
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::semantics::properties::seeded())]
        #[test]
        fn a_value_goes_in_as_it_is(value in "(\\$\\{env:|\\}|A|é|:-){0,6}", around in "[a-z$}{:é]{0,3}") {
            let variable = |name: &str| (name == "A").then(|| value.clone());
            let text = format!("{around}${{env:A}}/${{env:B:-x:1}}{around}");
            prop_assert_eq!(expand(&text, variable), Ok(format!("{around}{value}/x:1{around}").into()));
            prop_assert_eq!(expand("${env:B}", variable), Err(EnvironmentError::Unset("B".into())));
            prop_assert_eq!(expand(&value, |_| None).is_ok_and(|same| same == value), !value.contains(OPENING));
        }
    }
}
