//! The blobs that must stay. Any `blake3:` hash in a root counts, and so does any in a JSON blob that counts, so a field
//! that a later release adds is covered without a word here.

use crate::replay::cursors::Cursors;
use crate::site::Site;
use anyhow::Result;
use proofline_blobs::{BlobError, Blobs, Listed};
use proofline_catalog::Reader;
use proofline_core::LogExt;
use proofline_schemas::catalog::{RevisionEntry, ScanSummary};
use proofline_schemas::events::{Assessed, ImageScored};
use proofline_schemas::{BlobHash, Document, ScanId, Timestamp};
use rayon::prelude::*;
use serde_json::value::RawValue;
use std::collections::HashSet;
use std::io::Read;
use std::path::Path;

const SCANS_AT_ONCE: usize = 256;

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

    /// Marks these blobs and all that they name. A store that fails ends the collection; a blob that is gone names nothing.
    pub fn add(&mut self, roots: impl IntoIterator<Item = BlobHash>) -> Result<()> {
        let mut fresh: Vec<_> = roots.into_iter().filter(|&blob| self.marked.insert(blob)).collect();
        while !fresh.is_empty() {
            let named = fresh.par_iter().map(|&blob| named_by(self.blobs, blob)).collect::<Result<Vec<_>>>()?;
            fresh = named.into_iter().flatten().filter(|&blob| self.marked.insert(blob)).collect();
        }
        Ok(())
    }

    /// The feeds, policy and evidence in force, ledger snapshots, and what the data directory's own records name.
    pub fn inputs(&mut self, site: &Site, catalog: Reader) -> Result<()> {
        let feeds = proofline_feeds::SNAPSHOT.read_raw(catalog.log)?;
        let states = feeds.into_iter().chain(catalog.inputs_of_all_tenants()?);
        self.add(states.flat_map(|(_, value)| BlobHash::all_in(&value)))?;
        // A snapshot's state is kept, but not the blobs that the state names: those of retired scans are among them.
        Cursors::default().visit_event(catalog.log, "LedgerSnapshotTaken", |record| {
            self.marked.extend(BlobHash::all_in(&record.record.value));
            Ok(())
        })?;
        self.records(&site.data.join("binaries"))
    }

    fn records(&mut self, path: &Path) -> Result<()> {
        if path.is_dir() {
            return std::fs::read_dir(path)?.try_for_each(|entry| self.records(&entry?.path()));
        }
        if path.is_file() { self.add(BlobHash::all_in(&std::fs::read(path)?)) } else { Ok(()) }
    }

    /// Each scan's latest revision, and the earlier ones unless `has_expired` says so of the time that they were superseded.
    pub fn revisions(
        &mut self,
        catalog: Reader,
        scans: &[ScanSummary],
        has_expired: impl Fn(ScanId, Timestamp) -> bool + Sync,
    ) -> Result<()> {
        for scans in scans.chunks(SCANS_AT_ONCE) {
            let named = scans.par_iter().map(|scan| {
                let (revisions, mut named) = (catalog.revisions(scan)?, HashSet::new());
                for (index, revision) in revisions.iter().enumerate() {
                    if revisions.get(index + 1).is_none_or(|next| !has_expired(scan.scan_id, next.at)) {
                        named.extend(self.named_by_revision(catalog, revision)?);
                    }
                }
                Ok(named)
            });
            self.add(named.collect::<Result<Vec<_>>>()?.into_iter().flatten())?;
        }
        Ok(())
    }

    fn named_by_revision(&self, catalog: Reader, revision: &RevisionEntry) -> Result<Vec<BlobHash>> {
        let (scored, mut named) = (catalog.log.event_at::<ImageScored>(&revision.scored)?, Vec::new());
        let mut documents = vec![scored.body.result];
        if let Some(cause) = scored.header.causes.first() {
            documents.push(catalog.log.event_at::<Assessed>(cause)?.body.assessment);
        }
        for document in documents {
            match document {
                Document { hash, inline: None } => named.push(hash),
                inline => {
                    let json: Box<RawValue> = self.blobs.get_document(&inline)?;
                    named.extend(BlobHash::all_in(json.get().as_bytes()))
                }
            }
        }
        Ok(named)
    }
}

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
