//! Copies the closure's files to the blob store. Each copy waits for the disk, so they are made beside the analysis.

use crate::files::{ImageFiles, fault};
use proofline_blobs::Blobs;
use proofline_core::Fault;
use proofline_schemas::BlobHash;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::mpsc::{Sender, channel};
use std::sync::{Mutex, PoisonError};

/// Syncs that wait together share a commit of the file system's journal.
const WRITERS: usize = 8;

pub struct Keeper {
    queue: Sender<String>,
    asked: Mutex<BTreeSet<String>>,
}

impl Keeper {
    /// Runs `work`, and returns its result with the blob of each file that it asked to keep.
    pub fn during<T>(
        files: &ImageFiles,
        blobs: &Blobs,
        work: impl FnOnce(&Keeper) -> Result<T, Fault>,
    ) -> Result<(T, BTreeMap<String, BlobHash>), Fault> {
        let (queue, paths) = channel::<String>();
        let (paths, archive) = (Mutex::new(paths), blobs.archive());
        let next = || paths.lock().unwrap_or_else(PoisonError::into_inner).recv().ok();
        let store = |path: String| {
            let (content, entry) = files.locate(&path).map_err(fault)?;
            Ok((path, archive.put_stream(|| Ok(content.reader(entry)))?))
        };
        let done = std::thread::scope(|scope| {
            let write = || std::iter::from_fn(next).map(store).collect::<Result<Vec<_>, Fault>>();
            let writers: Vec<_> = (0..WRITERS).map(|_| scope.spawn(write)).collect();
            let (result, mut kept) = (work(&Keeper { queue, asked: Mutex::default() })?, BTreeMap::new());
            for writer in writers {
                kept.extend(writer.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))?);
            }
            Ok::<_, Fault>((result, kept))
        })?;
        archive.finish()?;
        Ok(done)
    }

    pub fn keep(&self, path: &str) {
        if self.asked.lock().unwrap_or_else(PoisonError::into_inner).insert(path.to_owned()) {
            let _ = self.queue.send(path.to_owned());
        }
    }
}
