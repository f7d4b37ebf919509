//! A request that may be an edit under `purge.on_write`, from its head to its purge.

use std::net::IpAddr;
use std::sync::Arc;

use futures_util::future::join_all;

use crate::cache::Cache;
use crate::config::{Parameters, Settings, WriteRule};
use crate::origin::ResponseHead;
use crate::semantics::fields::{Fields, before, starts_with};
use crate::semantics::forwarding::forwarded_for;
use crate::semantics::request::Request;
use crate::state::NodeState;

/// Of a form, only the fields that a rule names are kept: this much of each, and of all.
const MAX_FIELD: usize = 256;
const MAX_KEPT: usize = 4096;

pub struct Write {
    rules: Arc<[WriteRule]>,
    /// Those that take its head.
    taken_by: Vec<usize>,
    writer: IpAddr,
    form: Option<FormFields>,
}

impl Write {
    /// `None` if no rule takes it.
    pub fn of(request: &Request, remote: IpAddr, settings: &Settings) -> Option<Self> {
        let (rules, fields) = (&settings.purge.on_write, &request.fields);
        let takes = |&index: &usize| {
            rules[index].takes(&request.method, &request.host, &request.target, fields)
        };
        let taken_by: Vec<_> = (0..rules.len()).filter(takes).collect();
        taken_by.first()?;
        let is_form = fields
            .first("content-type")
            .is_some_and(|kind| starts_with(kind, "application/x-www-form-urlencoded"));
        let wanted: Vec<_> =
            taken_by.iter().flat_map(|&index| rules[index].form.0.clone()).collect();
        let form = (is_form && !wanted.is_empty()).then(|| FormFields::new(Parameters(wanted)));
        // Each trusted proxy names the one before it.
        let mut hops = [remote].into_iter().chain(forwarded_for(fields).into_iter().rev());
        let writer = hops.find(|&hop| !settings.trusted_proxies.contains(hop)).unwrap_or(remote);
        Some(Self { rules: rules.clone(), taken_by, writer, form })
    }

    pub fn see_body(&mut self, part: &[u8]) {
        self.form.iter_mut().for_each(|form| form.push(part));
    }

    /// Returns once the write's purges are acknowledged. With no `answer` it may or may not have
    /// succeeded.
    pub async fn finish(self, answer: Option<&ResponseHead>, node: &NodeState, cache: &Cache) {
        let form = self.form.map(FormFields::finish).unwrap_or_default();
        let rules = self.taken_by.iter().map(|&index| (index, &self.rules[index]));
        let mut rules: Vec<_> = rules.filter(|(_, rule)| rule.form.match_encoded(&form)).collect();
        let was_taken = !rules.is_empty();
        rules.retain(|(_, rule)| {
            answer.is_none_or(|head| rule.is_success(head.status, &head.fields))
        });
        if was_taken && rules.is_empty() {
            node.metrics.writes.with_label_values(&["failed"]).inc();
        }
        // The first rule that purges everything leaves nothing for those after it.
        let purges_all =
            rules.iter().position(|(_, rule)| rule.prefixes.is_empty() && rule.tags.is_empty());
        rules.truncate(purges_all.map_or(usize::MAX, |first| first + 1));
        let writer = answer.map(|_| self.writer);
        join_all(
            rules
                .into_iter()
                .map(|(index, rule)| cache.invalidator.announce_write(index, rule, writer)),
        )
        .await;
    }
}

/// Picks some fields out of a form as it streams by.
struct FormFields {
    wanted: Parameters,
    /// The start of the field that is coming.
    field: Vec<u8>,
    kept: Vec<u8>,
}

impl FormFields {
    fn new(wanted: Parameters) -> Self {
        Self { wanted, field: Vec::new(), kept: Vec::new() }
    }

    fn push(&mut self, part: &[u8]) {
        for (index, piece) in part.split(|&byte| byte == b'&').enumerate() {
            if index > 0 {
                self.end_field();
            }
            self.field.extend(piece.iter().take(MAX_FIELD - self.field.len()));
        }
    }

    fn end_field(&mut self) {
        let mut name = form_urlencoded::parse(before(&self.field, b'='));
        if self.kept.len() <= MAX_KEPT
            && name.next().is_some_and(|(name, _)| self.wanted.names(name.trim()))
        {
            self.kept.extend(self.field.iter().chain(b"&"));
        }
        self.field.clear();
    }

    /// As a form. With too many it is empty, since those that were left out might not match.
    fn finish(mut self) -> Vec<u8> {
        self.end_field();
        if self.kept.len() <= MAX_KEPT { self.kept } else { Vec::new() }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::semantics::properties::seeded())]
        #[test]
        fn a_form_matches_in_pieces_as_it_does_whole(form in "(action|%61ction|\\+action|save|x|=|=|&|&|%){0,24}", size in 1..9_usize) {
            let wanted = Parameters(vec![("action".into(), "save".into())]);
            let mut fields = FormFields::new(wanted.clone());
            form.as_bytes().chunks(size).for_each(|part| fields.push(part));
            prop_assert_eq!(wanted.match_encoded(&fields.finish()), wanted.match_encoded(form.as_bytes()));
        }
    }
}
