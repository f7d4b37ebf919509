//! The status, the fields and the part of the body that answer a request. Both paths use this.

use std::fs::File;
use std::ops::{Deref, Range};
use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use http::StatusCode;

use crate::clock::Moment;
use crate::origin::ResponseHead;
use crate::semantics::cache_status::CacheStatus;
use crate::semantics::conditional::{Representation, Selection};
use crate::semantics::fields::{Fields, Lines, is, is_any, push_line, starts_with};
use crate::store::{Stall, Store, StoredCopy};
use crate::wire::{Payload, has_no_body};

/// A window on the body of a copy that `C` holds.
pub struct CopyPart<C>(pub C, pub Range<usize>);

impl<C: Deref<Target = Arc<StoredCopy>> + Send + Sync> Payload for CopyPart<C> {
    fn bytes(&self) -> &[u8] {
        let Self(copy, window) = self;
        copy.body()
            .and_then(|body| body.get(window.start..window.end.min(body.len())))
            .unwrap_or_default()
    }

    fn shared(&self) -> Bytes {
        self.0.shared_body().slice_ref(self.bytes())
    }

    fn file(&self) -> Option<(&File, usize)> {
        Some((self.0.body()?.file()?, self.1.start))
    }

    fn must_be_released(&self) -> bool {
        self.0.must_be_released(crate::clock::now())
    }
}

/// Sends a body on as it comes.
#[derive(Clone, Copy)]
pub struct Relay<'a> {
    pub store: &'a Store,
    /// Where the body goes, if it is a fill's.
    pub copy: Option<&'a StoredCopy>,
}

impl<'a> Relay<'a> {
    pub fn part(self, bytes: Bytes) -> impl Payload + 'a {
        RelayedPart { relay: self, bytes, stall: OnceLock::new() }
    }
}

struct RelayedPart<'a> {
    relay: Relay<'a>,
    bytes: Bytes,
    stall: OnceLock<Stall<'a>>,
}

impl Payload for RelayedPart<'_> {
    fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    fn shared(&self) -> Bytes {
        self.bytes.clone()
    }

    fn must_be_released(&self) -> bool {
        // Once a fill has ended, its readers hold the copy and no fetch.
        if let Some(copy) = self.relay.copy.filter(|copy| copy.body().is_some()) {
            return copy.must_be_released(crate::clock::now());
        }
        let must_end = self.stall.get_or_init(|| self.relay.store.stall()).must_end();
        if must_end {
            tracing::warn!("out of memory, so cutting off a slow reader; raise `cache.memory`");
        }
        must_end
    }
}

pub struct Shape {
    pub status: StatusCode,
    /// Of the body that is sent.
    pub length: Option<u64>,
    selection: Selection,
    whole_length: u64,
}

impl Shape {
    pub fn of_copy(
        copy: &StoredCopy,
        request: &impl Fields,
        is_head: bool,
        doubted_until: u64,
    ) -> Self {
        Self::select(
            copy.meta.head.status,
            &copy.meta.head.fields(),
            copy.length(),
            request,
            is_head,
            doubted_until,
        )
    }

    /// For a response that the origin gave without seeing the request's conditions. Nothing is
    /// known of its earlier versions, so no date is believed.
    pub fn of_response(head: &ResponseHead, request: &impl Fields, is_head: bool) -> Self {
        Self::select(head.status, &head.fields, head.length, request, is_head, u64::MAX)
    }

    pub fn unchanged(head: &ResponseHead) -> Self {
        Self {
            status: head.status,
            length: head.length,
            selection: Selection::Whole,
            whole_length: 0,
        }
    }

    fn select(
        status: StatusCode,
        fields: &impl Fields,
        length: Option<u64>,
        request: &impl Fields,
        is_head: bool,
        doubted_until: u64,
    ) -> Self {
        // RFC 9110 §14.2: ranges are defined for GET alone.
        let selection =
            Representation { status, fields, length: length.filter(|_| !is_head), doubted_until }
                .select(request);
        let whole_length = length.unwrap_or_default();
        let (status, length) = match &selection {
            Selection::Whole => (status, length),
            Selection::NotModified => (StatusCode::NOT_MODIFIED, None),
            Selection::Part(part) => (StatusCode::PARTIAL_CONTENT, Some(part.end - part.start)),
            Selection::Unsatisfiable => (StatusCode::RANGE_NOT_SATISFIABLE, Some(0)),
        };
        Self { status, length, selection, whole_length }
    }

    /// The bytes of the whole body that are sent.
    pub fn window(&self) -> Range<usize> {
        let offset = |at: u64| usize::try_from(at).unwrap_or(usize::MAX);
        match &self.selection {
            _ if has_no_body(self.status) => 0..0,
            Selection::Part(part) => offset(part.start)..offset(part.end),
            _ => 0..self.length.map_or(usize::MAX, offset),
        }
    }

    pub fn write_fields(&self, fields: &Lines<impl AsRef<[u8]>>, out: &mut Vec<u8>) {
        let mut write = |keep: &dyn Fn(&[u8]) -> bool| {
            fields
                .pairs()
                .filter(|(name, _)| keep(name))
                .for_each(|(name, value)| push_line(out, name, value));
        };
        let range = match &self.selection {
            Selection::Whole => return out.extend_from_slice(fields.as_bytes()),
            // RFC 9110 §15.4.5: the reader has the rest of what describes the content.
            Selection::NotModified => {
                return write(&|name| {
                    !starts_with(name, "content-")
                        || is(name, "content-location")
                        || starts_with(name, "content-security")
                });
            }
            Selection::Part(part) => {
                write(&|name| !is_any(name, &["content-range", "content-md5", "content-digest"]));
                format!("bytes {}-{}/{}", part.start, part.end - 1, self.whole_length)
            }
            // Without the copy's lifetime, so that no cache further down keeps the error.
            Selection::Unsatisfiable => {
                write(&|name| {
                    is_any(name, &["date", "via", "set-cookie"])
                        || starts_with(name, "access-control-")
                });
                format!("bytes */{}", self.whole_length)
            }
        };
        push_line(out, b"Content-Range", range.as_bytes());
    }

    pub fn write_copy_fields(
        &self,
        copy: &StoredCopy,
        status: &CacheStatus,
        now: Moment,
        out: &mut Vec<u8>,
    ) {
        self.write_fields(&copy.meta.head.shown(), out);
        // RFC 9111 §5.1: `Age` says that the origin did not make this for this request.
        let age = copy.meta.age(now).as_secs();
        if age > 0 || !(status.stored || status.lacks_room) {
            push_line(out, b"Age", itoa::Buffer::new().format(age).as_bytes());
        }
        let seconds = |count: u64| i64::try_from(count).unwrap_or(i64::MAX);
        status.write(Some(seconds(copy.meta.lifetime.fresh.as_secs()) - seconds(age)), out);
    }
}
