//! Traces the entrypoint, and stores what later evidence and advisories will be looked up in.

use crate::files::{ImageFiles, fault};
use proofline_binary::Memo;
use proofline_blobs::Blobs;
use proofline_core::Fault;
use proofline_schemas::BlobHash;
use proofline_schemas::reach::{Closure, Launch};
use rayon::prelude::*;
use std::collections::BTreeMap;
use std::io;

struct BlobMemo<'a>(&'a Blobs);

impl Memo for BlobMemo<'_> {
    fn get(&self, key: &str) -> Option<bytes::Bytes> {
        self.0.memo(key)
    }

    fn put(&self, key: &str, value: &[u8]) -> io::Result<()> {
        self.0.put_memo(key, value).map_err(io::Error::other)
    }
}

/// The closure, and the blob of each of its files.
pub fn trace(
    files: &ImageFiles,
    launch: &Launch,
    blobs: &Blobs,
) -> Result<(Closure, BTreeMap<String, BlobHash>), Fault> {
    let (mut closure, calls) = proofline_binary::analyse(files, launch, &BlobMemo(blobs)).map_err(fault)?;
    closure.graph = Some(blobs.put(&calls.to_bytes().map_err(fault)?)?);
    drop(calls);
    let kept = closure.files.par_iter().map(|file| {
        let (content, entry) = files.locate(&file.path).map_err(fault)?;
        Ok((file.path.clone(), blobs.put_stream(|| Ok(content.reader(entry)))?))
    });
    let kept = kept.collect::<Result<_, Fault>>()?;
    Ok((closure, kept))
}
