//! A sorted map in compressed blocks. A lookup inflates one block, and only once.

use bytes::Bytes;
use rayon::prelude::*;
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use std::cell::RefCell;
use std::collections::BTreeMap;
use std::sync::OnceLock;
use zstd::bulk::Decompressor;

/// The size of a block before compression. A larger row has a block to itself.
const BLOCK_BYTES: usize = 8 << 10;
/// A block that claims more is damaged. The kernel's row, the largest in real feeds, is about 1 MB.
const MAX_BLOCK_BYTES: usize = 256 << 20;
const COMPRESSION_LEVEL: i32 = 3;

thread_local! {
    /// Making one costs more than inflating a block.
    static DECOMPRESSOR: RefCell<Decompressor<'static>> = RefCell::default();
}

/// The stored bytes do not decode.
#[derive(Debug, Clone, Copy)]
pub struct Damaged;

impl From<postcard::Error> for Damaged {
    fn from(_: postcard::Error) -> Self {
        Self
    }
}

#[derive(Serialize, Deserialize)]
pub struct BlockHeader {
    first_key: String,
    stored_bytes: usize,
    plain_bytes: usize,
}

pub fn encode<T: Serialize + ?Sized>(value: &T, out: Vec<u8>) -> Vec<u8> {
    postcard::to_extend(value, out).expect("stored types have a known length, and a vector has room")
}

/// A block before it is compressed.
struct PlainBlock {
    first_key: String,
    rows: Vec<u8>,
}

/// A row's value is its items, one after another.
#[derive(Default)]
pub struct TableWriter(BTreeMap<String, Vec<u8>>);

impl TableWriter {
    pub fn add<T: Serialize + ?Sized>(&mut self, key: &str, item: &T) {
        self.add_encoded(key, &encode(item, Vec::new()));
    }

    pub fn add_encoded(&mut self, key: &str, item: &[u8]) {
        match self.0.get_mut(key) {
            Some(items) => items.extend_from_slice(item),
            None => {
                self.0.insert(key.to_owned(), item.to_vec());
            }
        }
    }

    /// Appends the blocks to `out` and returns their index.
    pub fn finish(self, out: &mut Vec<u8>) -> Vec<BlockHeader> {
        let mut blocks: Vec<PlainBlock> = Vec::new();
        for (key, items) in self.0 {
            let row = (key.as_str(), items.as_slice());
            match blocks.last_mut() {
                Some(block) if block.rows.len() + items.len() < BLOCK_BYTES => {
                    block.rows = encode(&row, std::mem::take(&mut block.rows));
                }
                _ => blocks.push(PlainBlock { first_key: key.clone(), rows: encode(&row, Vec::new()) }),
            }
        }
        let compress = |block: &PlainBlock| {
            zstd::bulk::compress(&block.rows, COMPRESSION_LEVEL).expect("compressing in memory succeeds")
        };
        let compressed: Vec<_> = blocks.par_iter().map(compress).collect();
        let mut headers = Vec::with_capacity(blocks.len());
        for (PlainBlock { first_key, rows }, stored) in blocks.into_iter().zip(compressed) {
            out.extend_from_slice(&stored);
            headers.push(BlockHeader { first_key, stored_bytes: stored.len(), plain_bytes: rows.len() });
        }
        headers
    }
}

pub struct Table(Vec<Block>);

struct Block {
    header: BlockHeader,
    stored: Bytes,
    plain: OnceLock<Option<Vec<u8>>>,
}

#[derive(Default)]
pub struct Row<'a> {
    pub key: &'a str,
    /// The encoded items, one after another.
    pub items: &'a [u8],
}

impl Table {
    /// Takes the table's blocks from the front of `body`.
    pub fn open(index: Vec<BlockHeader>, body: &mut Bytes) -> Result<Self, Damaged> {
        let block = |header: BlockHeader| {
            if header.stored_bytes > body.len() || header.plain_bytes > MAX_BLOCK_BYTES {
                return Err(Damaged);
            }
            Ok(Block { stored: body.split_to(header.stored_bytes), header, plain: OnceLock::new() })
        };
        index.into_iter().map(block).collect::<Result<_, _>>().map(Self)
    }

    /// The items under a key; none if there is no such row.
    pub fn get<T: DeserializeOwned>(&self, key: &str) -> Result<Vec<T>, Damaged> {
        let after = self.0.partition_point(|block| block.header.first_key.as_str() <= key);
        let Some(block) = self.0[..after].last() else { return Ok(Vec::new()) };
        let mut rest = block.plain()?;
        while !rest.is_empty() {
            // The key is read as bytes, which spares checking that each one is UTF-8.
            let (found, items): (&[u8], &[u8]) = take(&mut rest)?;
            if found == key.as_bytes() {
                return decode(items);
            }
        }
        Ok(Vec::new())
    }

    /// Every row, in the order of its key.
    pub fn rows(&self) -> Result<Vec<Row<'_>>, Damaged> {
        let mut rows = Vec::new();
        for block in &self.0 {
            let mut rest = block.plain()?;
            while !rest.is_empty() {
                let (key, items) = take(&mut rest)?;
                rows.push(Row { key, items });
            }
        }
        Ok(rows)
    }
}

impl Block {
    fn plain(&self) -> Result<&[u8], Damaged> {
        let inflate = || DECOMPRESSOR.with_borrow_mut(|it| it.decompress(&self.stored, self.header.plain_bytes).ok());
        self.plain.get_or_init(inflate).as_deref().ok_or(Damaged)
    }
}

pub fn decode<'a, T: Deserialize<'a>>(mut bytes: &'a [u8]) -> Result<Vec<T>, Damaged> {
    let mut items = Vec::new();
    while !bytes.is_empty() {
        items.push(take(&mut bytes)?);
    }
    Ok(items)
}

/// Decodes one value from the front of `bytes`, and moves past it.
fn take<'a, T: Deserialize<'a>>(bytes: &mut &'a [u8]) -> Result<T, Damaged> {
    let unread: &'a [u8] = bytes;
    let (value, rest) = postcard::take_from_bytes(unread)?;
    *bytes = rest;
    Ok(value)
}
