//! The blobs that must stay. Any `blake3:` hash in a root counts, and so does any in a JSON blob that counts, so a field
//! that a later release adds is covered with no change here.

use anyhow::Result;
use proofline_blobs::{BlobError, Blobs, Listed};
use proofline_catalog::Reader;
use proofline_core::{Cursors, LogExt};
use proofline_schemas::catalog::{RevisionEntry, ScanSummary};
use proofline_schemas::events::{Assessed, Event, ImageScored, LedgerSnapshotTaken};
use proofline_schemas::{BlobHash, ScanId, Timestamp};
use rayon::prelude::*;
use serde_json::value::RawValue;
use std::collections::HashSet;
use std::io::Read;
use std::path::Path;

const SCANS_AT_ONCE: usize = 256;

/// Whether a revision of this scan, superseded at this time, need not replay any more.
pub type HasExpired<'a> = &'a (dyn Fn(ScanId, Timestamp) -> bool + Sync);

pub struct Marks<'a> {
    blobs: &'a Blobs,
    marked: HashSet<BlobHash>,
}

impl<'a> Marks<'a> {
    pub fn new(blobs: &'a Blobs) -> Self {
        Self { blobs, marked: HashSet::new() }
    }

    pub fn is_empty(&self) -> bool {
        self.marked.is_empty()
    }

    pub fn holds(&self, object: &Listed) -> bool {
        object.blob().is_some_and(|blob| self.marked.contains(&blob))
    }

    /// Marks these blobs and all that they name. A store that fails ends the collection.
    pub fn add(&mut self, roots: impl IntoIterator<Item = BlobHash>) -> Result<()> {
        let mut unread = self.mark_new(roots);
        while !unread.is_empty() {
            let named = unread.par_iter().map(|&blob| named_by(self.blobs, blob)).collect::<Result<Vec<_>>>()?;
            unread = self.mark_new(named.into_iter().flatten());
        }
        Ok(())
    }

    /// Returns those that had no mark before.
    fn mark_new(&mut self, blobs: impl IntoIterator<Item = BlobHash>) -> Vec<BlobHash> {
        let mut new = Vec::new();
        for blob in blobs {
            if self.marked.insert(blob) {
                new.push(blob);
            }
        }
        new
    }

    /// Marks the feeds, policy and evidence in force, ledger snapshots, and what the data directory's own records name.
    pub fn add_inputs(&mut self, catalog: Reader, data: &Path) -> Result<()> {
        let feeds = proofline_feeds::SNAPSHOT.read_raw(catalog.log)?;
        let states = feeds.into_iter().chain(catalog.inputs_of_all_tenants()?);
        self.add(states.flat_map(|(_key, value)| BlobHash::all_in(&value)))?;
        // A snapshot's state is kept, but not the blobs that the state names: those of retired scans are among them.
        Cursors::default().visit_event(catalog.log, LedgerSnapshotTaken::NAME, |record| {
            self.marked.extend(BlobHash::all_in(&record.record.value));
            anyhow::Ok(())
        })?;
        self.add_named_in_files(&data.join("binaries"))
    }

    fn add_named_in_files(&mut self, path: &Path) -> Result<()> {
        if path.is_dir() {
            for entry in std::fs::read_dir(path)? {
                self.add_named_in_files(&entry?.path())?;
            }
        } else if path.is_file() {
            self.add(BlobHash::all_in(&std::fs::read(path)?))?;
        }
        Ok(())
    }

    /// Marks for each scan's latest revision, and for the earlier ones that have not expired.
    pub fn add_revisions(&mut self, catalog: Reader, scans: &[ScanSummary], has_expired: HasExpired) -> Result<()> {
        for batch in scans.chunks(SCANS_AT_ONCE) {
            let named = batch.par_iter().map(|scan| self.named_by_scan(catalog, scan, has_expired));
            let named = named.collect::<Result<Vec<_>>>()?;
            self.add(named.into_iter().flatten())?;
        }
        Ok(())
    }

    fn named_by_scan(&self, catalog: Reader, scan: &ScanSummary, has_expired: HasExpired) -> Result<HashSet<BlobHash>> {
        let revisions = catalog.revisions(scan)?;
        let mut named = HashSet::new();
        for (index, revision) in revisions.iter().enumerate() {
            let successor = revisions.get(index + 1);
            if successor.is_none_or(|successor| !has_expired(scan.scan_id, successor.at)) {
                named.extend(self.named_by_revision(catalog, revision)?);
            }
        }
        Ok(named)
    }

    fn named_by_revision(&self, catalog: Reader, revision: &RevisionEntry) -> Result<Vec<BlobHash>> {
        let scored = catalog.log.event_at::<ImageScored>(&revision.scored)?;
        let mut documents = vec![scored.body.result];
        if let Some(cause) = scored.header.causes.first() {
            documents.push(catalog.log.event_at::<Assessed>(cause)?.body.assessment);
        }
        let mut named = Vec::new();
        for document in documents {
            if document.inline.is_some() {
                let json: Box<RawValue> = self.blobs.get_document(&document)?;
                named.extend(BlobHash::all_in(json.get().as_bytes()));
            } else {
                named.push(document.hash);
            }
        }
        Ok(named)
    }
}

/// A blob that is gone, or that is not JSON, names nothing.
fn named_by(blobs: &Blobs, blob: BlobHash) -> Result<Vec<BlobHash>> {
    let mut content = match blobs.open_unchecked(blob) {
        Err(BlobError::Missing(_)) => return Ok(Vec::new()),
        opened => opened?,
    };
    let mut bytes = Vec::new();
    content.by_ref().take(1).read_to_end(&mut bytes)?;
    if matches!(bytes[..], [b'{' | b'[']) {
        content.read_to_end(&mut bytes)?;
    }
    Ok(BlobHash::all_in(&bytes))
}
