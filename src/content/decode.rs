//! Undoing `Content-Encoding`, within a bound.

use std::borrow::Cow;
use std::io::{self, Read};

use flate2::read::{DeflateDecoder, MultiGzDecoder, ZlibDecoder};

use super::verdict::Unverifiable;
use crate::semantics::fields::Fields;

pub const MAX_DECODED: usize = 4 << 20;
const MAX_CODINGS: usize = 2;
/// RFC 9659 limits a zstd window in HTTP to 8 MB.
const ZSTD_WINDOW_BITS: u32 = 23;

pub fn decode<'a>(fields: &impl Fields, body: &'a [u8]) -> Result<Cow<'a, [u8]>, Unverifiable> {
    let mut codings: Vec<_> =
        fields.list("content-encoding").map(<[u8]>::to_ascii_lowercase).collect();
    codings.retain(|coding| coding != b"identity" && !body.is_empty());
    if codings.len() > MAX_CODINGS {
        return Err(Unverifiable::Encoding);
    }
    let mut body = Cow::Borrowed(body);
    for coding in codings.iter().rev() {
        let mut decoded = Vec::new();
        let read = decoder(coding, &body)
            .and_then(|decoder| decoder.take(MAX_DECODED as u64 + 1).read_to_end(&mut decoded));
        if read.map_err(|_| Unverifiable::Encoding)? > MAX_DECODED {
            return Err(Unverifiable::TooLarge);
        }
        body = Cow::Owned(decoded);
    }
    Ok(body)
}

fn decoder<'a>(coding: &[u8], body: &'a [u8]) -> io::Result<Box<dyn Read + 'a>> {
    Ok(match coding {
        b"gzip" | b"x-gzip" => Box::new(MultiGzDecoder::new(body)),
        // RFC 9110 §8.4.1.2: some servers leave out the zlib wrapper.
        b"deflate" if body.first().is_some_and(|first| first & 0x0f == 8) => {
            Box::new(ZlibDecoder::new(body))
        }
        b"deflate" => Box::new(DeflateDecoder::new(body)),
        b"br" => Box::new(brotli::Decompressor::new(body, 16 << 10)),
        b"zstd" => {
            let mut decoder = zstd::Decoder::with_buffer(body)?;
            decoder.window_log_max(ZSTD_WINDOW_BITS)?;
            Box::new(decoder)
        }
        _ => return Err(io::ErrorKind::Unsupported.into()),
    })
}
