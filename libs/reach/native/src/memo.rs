//! Where the result for one binary is kept, so that no other image analyses the same bytes again.

use proofline_entry::FileInfo;
use std::io;

/// Changes whenever the same input may give another result.
pub const ANALYZER_VERSION: u32 = 2;

/// Keeps results for single files. A key holds the analyzer's version and the file's hash.
pub trait Memo: Sync {
    fn get(&self, key: &str) -> Option<bytes::Bytes>;
    fn put(&self, key: &str, value: &[u8]) -> io::Result<()>;
    /// It is called early for a file that will very likely be in the closure.
    fn expect(&self, _file: &FileInfo) {}
}

/// Keeps nothing.
pub struct NoMemo;

impl Memo for NoMemo {
    fn get(&self, _: &str) -> Option<bytes::Bytes> {
        None
    }

    fn put(&self, _: &str, _: &[u8]) -> io::Result<()> {
        Ok(())
    }
}
