//! The values of a Berkeley DB hash file, in either byte order.

use crate::analyzers::byte_order::ByteOrder;

const HASH_MAGIC: usize = 0x06_1561;
const PAGE_HEADER_BYTES: usize = 26;
const HASH_PAGES: [u8; 2] = [2, 13];
const OVERFLOW_PAGE: u8 = 7;
const ON_PAGE: u8 = 1;
const OFF_PAGE: u8 = 3;

pub fn headers(bytes: &[u8]) -> Option<Vec<Vec<u8>>> {
    let order =
        [ByteOrder::Little, ByteOrder::Big].into_iter().find(|order| order.size(bytes, 12, 4) == Some(HASH_MAGIC))?;
    let page_size = order.size(bytes, 20, 4).filter(|size| (512..=1 << 16).contains(size))?;
    let pages: Vec<_> = bytes.chunks_exact(page_size).collect();
    let pages = pages.get(..=order.size(bytes, 32, 4)?)?;
    let (mut headers, mut pages_left) = (Vec::new(), pages.len());
    for page in pages.iter().filter(|page| HASH_PAGES.contains(&page[25])) {
        // Keys and values alternate, and each ends where the one before it starts.
        let mut last = page_size;
        for pair in page[PAGE_HEADER_BYTES..].get(..2 * order.size(page, 20, 2)?)?.chunks_exact(4) {
            let (key_at, value_at) = (order.size(pair, 0, 2)?, order.size(pair, 2, 2)?);
            let (key, value) = (page.get(key_at..last)?, page.get(value_at..key_at)?);
            last = value_at;
            match *value.first()? {
                // Record 0 holds a counter.
                _ if key == [ON_PAGE, 0, 0, 0, 0] => {}
                ON_PAGE => headers.push(value[1..].to_vec()),
                OFF_PAGE => {
                    let (mut header, mut next) = (Vec::new(), order.size(value, 4, 4)?);
                    while next != 0 {
                        pages_left = pages_left.checked_sub(1)?;
                        let page = pages.get(next).filter(|page| page[25] == OVERFLOW_PAGE)?;
                        header.extend(page[PAGE_HEADER_BYTES..].get(..order.size(page, 22, 2)?)?);
                        next = order.size(page, 16, 4)?;
                    }
                    headers.push(header);
                }
                _ => return None,
            }
        }
    }
    Some(headers)
}
