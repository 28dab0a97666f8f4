//! rpm's own format, which SUSE uses: pages of slots, each pointing at a header.

use crate::analyzers::byte_order::ByteOrder::Little;

const PAGE_BYTES: usize = 4096;
/// The size of a slot, of the unit that blobs are counted in, and of the head of a blob.
const BLOCK_BYTES: usize = 16;
const FILE_HEADER_BYTES: usize = 32;

pub fn headers(bytes: &[u8]) -> Option<Vec<Vec<u8>>> {
    let slots = bytes.get(FILE_HEADER_BYTES..Little.size(bytes, 12, 4)?.checked_mul(PAGE_BYTES)?)?;
    let (mut headers, mut bytes_left) = (Vec::new(), bytes.len());
    for slot in slots.chunks_exact(BLOCK_BYTES) {
        if Little.size(slot.strip_prefix(b"Slot")?, 0, 4)? != 0 {
            let blob = bytes
                .get(Little.size(slot, 8, 4)?.checked_mul(BLOCK_BYTES)?..)
                .filter(|blob| blob.starts_with(b"BlbS"))?;
            let header = blob.get(BLOCK_BYTES..)?.get(..Little.size(blob, 12, 4)?)?;
            bytes_left = bytes_left.checked_sub(header.len())?;
            headers.push(header.to_vec());
        }
    }
    Some(headers)
}
