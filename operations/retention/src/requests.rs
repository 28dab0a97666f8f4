//! What requests need on their way to a score: uploaded images, compressed layers, and their analyses.

use crate::marks::Marks;
use anyhow::Result;
use proofline_blobs::Listed;
use proofline_catalog::Reader;
use proofline_core::{Cursors, Log};
use proofline_schemas::events::*;
use proofline_schemas::{BlobHash, RequestId, ScanId, Timestamp};
use std::collections::{BTreeMap, BTreeSet};

/// The events of a request that name blobs.
const STEPS: [&str; 6] = [
    ScanRequested::NAME,
    ScanPlanned::NAME,
    LayerRequested::NAME,
    LayerExtracted::NAME,
    EntropyComputed::NAME,
    GraphBuilt::NAME,
];
const INPUTS: [&str; 3] = [FeedImported::NAME, PolicyPublished::NAME, EvidenceAdded::NAME];

pub struct Requests {
    /// Those that had ended when the collection began, with no dead letter that could be retried.
    ended: BTreeMap<RequestId, Option<ScanId>>,
    /// The assembled images of those requests.
    assembled_images: BTreeSet<BlobHash>,
    cursors: Cursors,
}

impl Requests {
    pub fn read(catalog: Reader) -> Result<Self> {
        let mut cursors = Cursors::default();
        // The inputs up to here are in the state that is marked afterwards, so they are skipped.
        for event in INPUTS {
            cursors.visit_event(catalog.log, event, |_| anyhow::Ok(()))?;
        }
        Ok(Self { ended: catalog.ended_requests()?, assembled_images: BTreeSet::new(), cursors })
    }

    pub fn is_empty(&self) -> bool {
        self.ended.is_empty()
    }

    pub fn is_assembled_image(&self, object: &Listed) -> bool {
        object.blob().is_some_and(|blob| self.assembled_images.contains(&blob))
    }

    /// Marks for the requests that have not ended, that were made after `recent`, or that are for one of `kept_whole`.
    pub fn mark(
        &mut self,
        log: &dyn Log,
        marks: &mut Marks,
        recent: Timestamp,
        kept_whole: &BTreeSet<ScanId>,
    ) -> Result<()> {
        self.ended.retain(|_, scan| scan.is_none_or(|scan| !kept_whole.contains(&scan)));
        Cursors::default().visit_event(log, ScanRequested::NAME, |record| {
            if let Ok(asked) = record.decode::<ScanRequested>()
                && asked.body.requested_at > recent
                && let Some(request) = asked.header.context.request_id
            {
                self.ended.remove(&request);
            }
            anyhow::Ok(())
        })?;
        self.mark_new(log, marks)
    }

    /// Marks for what has reached the log since the last call.
    pub fn mark_new(&mut self, log: &dyn Log, marks: &mut Marks) -> Result<()> {
        let mut named = BTreeSet::new();
        for event in STEPS.iter().chain(&INPUTS) {
            self.cursors.visit_event(log, event, |record| {
                let request = record.record.context.as_ref().and_then(|context| context.request_id);
                let has_ended = request.is_some_and(|request| self.ended.contains_key(&request));
                if !has_ended {
                    named.extend(BlobHash::all_in(&record.record.value));
                } else if record.is::<GraphBuilt>() {
                    self.assembled_images.insert(record.decode::<GraphBuilt>()?.body.analysis.graph);
                }
                anyhow::Ok(())
            })?;
        }
        marks.add(named)
    }
}
