//! Traces the entrypoint, and stores what later evidence and advisories will be looked up in.

use crate::files::{ImageFiles, fault};
use crate::keeper::Keeper;
use crate::reuse::{self, Asking, Traced};
use proofline_binary::{FileInfo, Memo};
use proofline_blobs::Blobs;
use proofline_core::Fault;
use proofline_schemas::reach::Launch;

use std::io;

struct BlobMemo<'a>(&'a Blobs, &'a Keeper);

impl Memo for BlobMemo<'_> {
    fn get(&self, key: &str) -> Option<bytes::Bytes> {
        self.0.memo(key)
    }

    fn put(&self, key: &str, value: &[u8]) -> io::Result<()> {
        self.0.put_memo(key, value).map_err(io::Error::other)
    }

    fn expect(&self, file: &FileInfo) {
        self.1.keep(&file.path);
    }
}

/// With `force`, an earlier trace is not used.
pub fn trace(files: &ImageFiles, launch: &Launch, blobs: &Blobs, force: bool) -> Result<Traced, Fault> {
    let layers: Vec<_> = files.layers.iter().map(|layer| layer.source.digest).collect();
    if let Some(known) = (!force).then(|| reuse::recall(files, launch, &layers, blobs)).flatten() {
        return Ok(known);
    }
    let root = Asking::new(files);
    let (closure, mut kept) = Keeper::during(files, blobs, |keeper| {
        let (mut closure, calls) = proofline_binary::analyse(&root, launch, &BlobMemo(blobs, keeper)).map_err(fault)?;
        closure.files.iter().for_each(|file| keeper.keep(&file.path));
        closure.graph = Some(blobs.put(&calls.to_bytes().map_err(fault)?)?);
        Ok(closure)
    })?;
    let kept_files = closure.files.iter().filter_map(|file| kept.remove_entry(&file.path)).collect();
    let top = closure.files.iter().filter_map(|file| Some(files.tree.file(&file.path)?.1.introduced_by)).max();
    let traced = Traced { closure, kept_files };
    top.map_or(Ok(()), |top| root.remember(&traced, launch, &layers[..=top as usize], blobs))?;
    Ok(traced)
}
