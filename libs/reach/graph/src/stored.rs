//! The stored form of graphs: a tag with the format's version, then postcard, compressed with zstd.

use serde::Serialize;
use serde::de::DeserializeOwned;
use std::cell::RefCell;
use std::io::{self, Read};
use zstd::bulk::Compressor;

/// A change to any stored type needs a new tag, and a reader for the old one.
const TAG: &[u8] = b"PLG1";
const MAX_DECODED_BYTES: u64 = 1 << 30;

thread_local! {
    /// Making one costs more than compressing a small graph.
    static COMPRESSOR: RefCell<Compressor<'static>> = RefCell::default();
}

pub fn encode(value: &impl Serialize) -> io::Result<Vec<u8>> {
    let plain = postcard::to_stdvec(value).map_err(io::Error::other)?;
    let packed = COMPRESSOR.with_borrow_mut(|compressor| {
        compressor.set_compression_level(1)?;
        compressor.compress(&plain)
    })?;
    Ok([TAG, &packed].concat())
}

pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> io::Result<T> {
    let invalid = |cause: String| io::Error::new(io::ErrorKind::InvalidData, format!("the stored call graph {cause}"));
    let packed = bytes
        .strip_prefix(TAG)
        .ok_or_else(|| invalid("is of a later format: upgrade Proofline, or scan again".into()))?;
    let mut plain = Vec::new();
    zstd::Decoder::with_buffer(packed)?.take(MAX_DECODED_BYTES).read_to_end(&mut plain)?;
    postcard::from_bytes(&plain).map_err(|error| invalid(format!("is damaged ({error}): scan again with --force")))
}
