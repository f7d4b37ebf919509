//! A connection's buffers. One that waits for a request leaves them to its thread, so it takes
//! little memory, and hit after hit is parsed and written in memory that the processor has at hand.

use std::cell::Cell;

use bytes::BytesMut;

/// Enough for a browser's request.
pub const BUFFER: usize = 2048;
/// Buffers that have grown past this are freed.
const MAX_KEPT: usize = 16 << 10;

thread_local! {
    static SPARE: Cell<Option<(BytesMut, Vec<u8>)>> = const { Cell::new(None) };
}

/// An empty input buffer and an empty output buffer.
pub fn take() -> (BytesMut, Vec<u8>) {
    SPARE.take().unwrap_or_else(|| (BytesMut::with_capacity(BUFFER), Vec::with_capacity(BUFFER)))
}

pub fn leave(mut input: BytesMut, mut output: Vec<u8>) {
    input.clear();
    output.clear();
    // This also takes back the room before the buffer's start, which `capacity` leaves out.
    if !input.try_reclaim(MAX_KEPT) && output.capacity() <= MAX_KEPT {
        SPARE.set(Some((input, output)));
    }
}
