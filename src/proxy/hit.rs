//! The hit path, in front of pingora's parser: one read, one write, no global lock and no copy of
//! the body.
//!
//! Two parsers can disagree, and that is how requests are smuggled. So this takes only a plain
//! HTTP/1.1 GET or HEAD, with one `Host` and no framing, and leaves all else to the general path.

use std::mem::MaybeUninit;

use http::StatusCode;

use super::record::Served;
use super::reply::{CopyPart, Shape};
use super::{Proxy, dialect, redirect};
use crate::semantics::fields::{Fields, is, is_hop_by_hop};
use crate::semantics::forwarding::has_looped;
use crate::semantics::key::canonical_host;
use crate::semantics::read::{Read, bypass};
use crate::semantics::request::Framing;
use crate::store::CopyGuard;
use crate::wire::{
    Ends, Plain, Ready, Shortcut, end_head, has_no_body, is_plain_target, start_head,
};

/// A request with more fields takes the general path.
const MAX_FIELDS: usize = 64;

pub type HitBody = CopyPart<CopyGuard>;

/// The `Host` of a plain request, and whether its client keeps the connection.
fn plain(fields: &impl Fields) -> Option<(&[u8], bool)> {
    let (mut host, mut keep_alive) = (None, true);
    for (name, value) in fields.pairs() {
        if is(name, "host") {
            host.replace(value).is_none().then_some(())?;
        } else if is(name, "connection") && (is(value, "keep-alive") || is(value, "close")) {
            keep_alive &= is(value, "keep-alive");
        } else if is_hop_by_hop(name) {
            return None;
        }
    }
    Some((host?, keep_alive))
}

impl Proxy {
    pub(super) fn hit_path(
        &self,
        input: &[u8],
        ends: &Ends,
        may_keep_alive: bool,
        out: &mut Vec<u8>,
    ) -> Option<Shortcut<HitBody>> {
        let is_head = input.starts_with(b"HEAD /");
        if !is_head && !input.starts_with(b"GET /") {
            return None;
        }
        let mut storage = [const { MaybeUninit::uninit() }; MAX_FIELDS];
        let mut parsed = httparse::Request::new(&mut []);
        let httparse::Status::Complete(consumed) =
            parsed.parse_with_uninit_headers(input, &mut storage).ok()?
        else {
            return None;
        };
        let (target, fields) = (parsed.path?.as_bytes(), &*parsed.headers);
        let (host, keep_alive) =
            plain(&fields).filter(|_| parsed.version == Some(1) && is_plain_target(target))?;
        let Ready { length, body, .. } =
            self.hit(Plain { is_head, host, target, fields }, ends, out, start_head)?;
        let keep_alive = keep_alive && may_keep_alive;
        end_head(
            out,
            length.map_or(Framing::None, Framing::Length),
            (!keep_alive).then_some("close"),
        );
        Some(Shortcut { consumed, body, keep_alive })
    }

    /// The part that HTTP/1 and HTTP/2 share.
    pub(super) fn hit(
        &self,
        Plain { is_head, host, target, fields }: Plain<'_, impl Fields + Copy>,
        ends: &Ends,
        out: &mut Vec<u8>,
        start: impl FnOnce(&mut Vec<u8>, StatusCode),
    ) -> Option<Ready<HitBody>> {
        let host = canonical_host(host)?;
        let (cache, config) = (&self.cache, self.node.config.load());
        let (route, sender) =
            (config.route(&host, target), config.sender(ends.remote.ip(), ends.secure));
        if cache.invalidator.handover.is_retired()
            || bypass(&fields, target, &route.config.cache).is_some()
            || has_looped(&fields, &self.node.pseudonym)
            || dialect::purged_by_get(target, &config.settings.purge).is_some()
            || redirect::port(&config.settings, &fields, sender).is_some()
        {
            return None;
        }
        let read = Read::new(&host, target, fields, sender, &route.config.cache);
        let arrival = cache.arrival();
        let (status, hit) = cache.reader.hit(route, &read, arrival)?;

        let shape = Shape::of_copy(&hit.copy, &fields, is_head, hit.doubted_until);
        start(out, shape.status);
        shape.write_copy_fields(&hit.copy, &status, arrival.at, out);

        let method = if is_head { "HEAD" } else { "GET" };
        let served =
            Served { method, host: &host, target, client: ends.remote.ip(), arrived: arrival.at };
        self.record(route, &served, shape.status, &status, Some((&hit.copy, hit.is_first_use)));
        Some(Ready {
            status: shape.status,
            length: shape.length.filter(|_| !has_no_body(shape.status)),
            body: CopyPart(hit.copy, if is_head { 0..0 } else { shape.window() }),
        })
    }
}
