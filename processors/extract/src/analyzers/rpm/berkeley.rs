//! The values of a Berkeley DB hash file, in either byte order.

use crate::analyzers::byte_order::ByteOrder;

const HASH_MAGIC: usize = 0x06_1561;
const PAGE_HEADER_BYTES: usize = 26;
/// Where a page's header gives its type.
const PAGE_TYPE_AT: usize = 25;
const HASH_PAGES: [u8; 2] = [2, 13];
const OVERFLOW_PAGE: u8 = 7;
const ON_PAGE: u8 = 1;
const OFF_PAGE: u8 = 3;

pub fn headers(bytes: &[u8]) -> Option<Vec<Vec<u8>>> {
    let order =
        [ByteOrder::Little, ByteOrder::Big].into_iter().find(|order| order.size(bytes, 12, 4) == Some(HASH_MAGIC))?;
    let page_size = order.size(bytes, 20, 4).filter(|size| (512..=1 << 16).contains(size))?;
    let pages: Vec<_> = bytes.chunks_exact(page_size).collect();
    let last_page = order.size(bytes, 32, 4)?;
    let pages = pages.get(..=last_page)?;
    let mut headers = Vec::new();
    let mut pages_left = pages.len();
    for page in pages.iter().filter(|page| HASH_PAGES.contains(&page[PAGE_TYPE_AT])) {
        // Keys and values alternate, and each ends where the one before it starts.
        let mut last = page_size;
        let item_count = order.size(page, 20, 2)?;
        let offsets = page[PAGE_HEADER_BYTES..].get(..2 * item_count)?;
        for pair in offsets.chunks_exact(4) {
            let key_at = order.size(pair, 0, 2)?;
            let value_at = order.size(pair, 2, 2)?;
            let key = page.get(key_at..last)?;
            let value = page.get(value_at..key_at)?;
            last = value_at;
            match *value.first()? {
                // Record 0 holds a counter.
                _ if key == [ON_PAGE, 0, 0, 0, 0] => {}
                ON_PAGE => headers.push(value[1..].to_vec()),
                OFF_PAGE => {
                    let first_page = order.size(value, 4, 4)?;
                    headers.push(read_overflow(order, pages, first_page, &mut pages_left)?);
                }
                _ => return None,
            }
        }
    }
    Some(headers)
}

/// Joins a chain of overflow pages. A chain that loops uses up `pages_left`.
fn read_overflow(order: ByteOrder, pages: &[&[u8]], first: usize, pages_left: &mut usize) -> Option<Vec<u8>> {
    let mut value = Vec::new();
    let mut next = first;
    while next != 0 {
        *pages_left = pages_left.checked_sub(1)?;
        let page = pages.get(next).filter(|page| page[PAGE_TYPE_AT] == OVERFLOW_PAGE)?;
        let length = order.size(page, 22, 2)?;
        value.extend(page[PAGE_HEADER_BYTES..].get(..length)?);
        next = order.size(page, 16, 4)?;
    }
    Some(value)
}
