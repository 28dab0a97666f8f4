//! rpm's own format, which SUSE uses: pages of slots, each pointing at a header.

use crate::analyzers::byte_order::ByteOrder::Little;

const PAGE_BYTES: usize = 4096;
/// The size of a slot, of the unit that blobs are counted in, and of the head of a blob.
const BLOCK_BYTES: usize = 16;
const FILE_HEADER_BYTES: usize = 32;

pub fn headers(bytes: &[u8]) -> Option<Vec<Vec<u8>>> {
    let slot_pages = Little.size(bytes, 12, 4)?;
    let slots = bytes.get(FILE_HEADER_BYTES..slot_pages.checked_mul(PAGE_BYTES)?)?;
    let mut headers = Vec::new();
    let mut bytes_left = bytes.len();
    for slot in slots.chunks_exact(BLOCK_BYTES) {
        let package_index = Little.size(slot.strip_prefix(b"Slot")?, 0, 4)?;
        // A free slot has the index 0.
        if package_index == 0 {
            continue;
        }
        let blob_at = Little.size(slot, 8, 4)?.checked_mul(BLOCK_BYTES)?;
        let blob = bytes.get(blob_at..).filter(|blob| blob.starts_with(b"BlbS"))?;
        let header_bytes = Little.size(blob, 12, 4)?;
        let header = blob.get(BLOCK_BYTES..)?.get(..header_bytes)?;
        bytes_left = bytes_left.checked_sub(header.len())?;
        headers.push(header.to_vec());
    }
    Some(headers)
}
