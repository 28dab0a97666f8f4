//! Traces the entrypoint, and stores what later evidence and advisories will be looked up in.

use crate::archiver::Archiver;
use crate::files::{ImageFiles, fault};
use crate::reuse::{self, RecordingRoot, Reuse, Traced};
use proofline_blobs::Blobs;
use proofline_core::Fault;
use proofline_entry::FileInfo;
use proofline_languages::{ANALYSERS, Analysis, Input, analyse};
use proofline_native::Memo;
use proofline_schemas::reach::Launch;
use std::io;

struct BlobMemo<'a> {
    blobs: &'a Blobs,
    archiver: &'a Archiver,
}

impl Memo for BlobMemo<'_> {
    fn get(&self, key: &str) -> Option<bytes::Bytes> {
        self.blobs.memo(key)
    }

    fn put(&self, key: &str, value: &[u8]) -> io::Result<()> {
        self.blobs.put_memo(key, value).map_err(io::Error::other)
    }

    fn expect(&self, file: &FileInfo) {
        self.archiver.copy(&file.path);
    }
}

pub fn trace(files: &ImageFiles, launch: &Launch, blobs: &Blobs, reuse: Reuse) -> Result<Traced, Fault> {
    let layers: Vec<_> = files.layers.iter().map(|layer| layer.source.digest).collect();
    if reuse == Reuse::Allowed
        && let Some(known) = reuse::find(files, launch, &layers, blobs)
    {
        return Ok(known);
    }
    let root = RecordingRoot::new(files);
    let (closure, mut copies) = Archiver::during(files, blobs, |archiver| {
        let memo = BlobMemo { blobs, archiver };
        let input = Input { root: &root, launch, memo: &memo };
        let Analysis { mut closure, call_graph } = analyse(ANALYSERS, &input).map_err(fault)?;
        for file in &closure.files {
            archiver.copy(&file.path);
        }
        closure.graph = Some(blobs.put(&call_graph.to_bytes().map_err(fault)?)?);
        Ok(closure)
    })?;
    let kept_files = closure.files.iter().filter_map(|file| copies.remove_entry(&file.path)).collect();
    let in_tree = closure.files.iter().filter_map(|file| files.tree.file(&file.path));
    let top_layer = in_tree.map(|(_, file)| file.introduced_by).max();
    let traced = Traced { closure, kept_files };
    if let Some(top_layer) = top_layer {
        root.remember(&traced, launch, &layers[..=top_layer as usize], blobs)?;
    }
    Ok(traced)
}
