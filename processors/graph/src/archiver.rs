//! Copies the closure's files to the blob store. Each copy waits for the disk, so they are made beside the analysis.

use crate::files::{ImageFiles, fault};
use proofline_blobs::{Archive, Blobs};
use proofline_core::Fault;
use proofline_schemas::BlobHash;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::mpsc::{Receiver, Sender, channel};
use std::sync::{Mutex, PoisonError};

/// Syncs that wait together share a commit of the file system's journal.
const WRITERS: usize = 8;

/// The blob of each copied file, by its path.
type Copies = BTreeMap<String, BlobHash>;

pub struct Archiver {
    queue: Sender<String>,
    queued: Mutex<BTreeSet<String>>,
}

impl Archiver {
    /// Runs `work`, and returns its result with the blob of each file that it asked to copy.
    pub fn during<T>(
        files: &ImageFiles,
        blobs: &Blobs,
        work: impl FnOnce(&Archiver) -> Result<T, Fault>,
    ) -> Result<(T, Copies), Fault> {
        let (queue, paths) = channel();
        let paths = Mutex::new(paths);
        let archive = blobs.archive();
        let done = std::thread::scope(|scope| {
            let writers: Vec<_> = (0..WRITERS).map(|_| scope.spawn(|| copy_queued(&paths, files, &archive))).collect();
            let archiver = Archiver { queue, queued: Mutex::default() };
            let result = work(&archiver)?;
            // This closes the queue, which ends the writers.
            drop(archiver);
            let mut copies = Copies::new();
            for writer in writers {
                copies.extend(writer.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))?);
            }
            Ok::<_, Fault>((result, copies))
        })?;
        archive.finish()?;
        Ok(done)
    }

    pub fn copy(&self, path: &str) {
        if self.queued.lock().unwrap_or_else(PoisonError::into_inner).insert(path.to_owned()) {
            // Sending fails only if every writer has failed, and `during` reports that.
            let _ = self.queue.send(path.to_owned());
        }
    }
}

fn copy_queued(paths: &Mutex<Receiver<String>>, files: &ImageFiles, archive: &Archive) -> Result<Copies, Fault> {
    let mut copies = Copies::new();
    loop {
        let next = paths.lock().unwrap_or_else(PoisonError::into_inner).recv();
        let Ok(path) = next else { return Ok(copies) };
        let (content, entry) = files.locate(&path).map_err(fault)?;
        let blob = archive.put_stream(|| Ok(content.reader(entry)))?;
        copies.insert(path, blob);
    }
}
