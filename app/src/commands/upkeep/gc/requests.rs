//! What requests need on their way to a score: uploaded images, compressed layers, and their analyses.

use super::marks::Marks;
use crate::replay::cursors::Cursors;
use anyhow::Result;
use proofline_blobs::Listed;
use proofline_catalog::Reader;
use proofline_core::Log;
use proofline_schemas::events::{GraphBuilt, ScanRequested};
use proofline_schemas::{BlobHash, RequestId, ScanId, Timestamp};
use std::collections::{BTreeMap, BTreeSet};

/// The events of a request that name blobs.
const STEPS: [&str; 6] =
    ["ScanRequested", "ScanPlanned", "LayerRequested", "LayerExtracted", "EntropyComputed", "GraphBuilt"];
const INPUTS: [&str; 3] = ["FeedImported", "PolicyPublished", "EvidenceAdded"];

pub struct Requests {
    /// Those that had ended when the collection began, with no dead letter that could be retried.
    ended: BTreeMap<RequestId, Option<ScanId>>,
    graphs: BTreeSet<BlobHash>,
    cursor: Cursors,
}

impl Requests {
    pub fn read(catalog: Reader) -> Result<Self> {
        let mut cursor = Cursors::default();
        // Those up to here are in the state that is marked afterwards.
        INPUTS.iter().try_for_each(|event| cursor.visit_event(catalog.log, event, |_| Ok(())))?;
        Ok(Self { ended: catalog.ended_requests()?, graphs: BTreeSet::new(), cursor })
    }

    pub fn is_empty(&self) -> bool {
        self.ended.is_empty()
    }

    pub fn is_graph(&self, object: &Listed) -> bool {
        object.blob().is_some_and(|blob| self.graphs.contains(&blob))
    }

    /// Marks for the requests that have not ended, that were made after `recent`, or that are for one of `whole`.
    pub fn mark(
        &mut self,
        log: &dyn Log,
        marks: &mut Marks,
        recent: Timestamp,
        whole: &BTreeSet<ScanId>,
    ) -> Result<()> {
        self.ended.retain(|_, scan| scan.is_none_or(|scan| !whole.contains(&scan)));
        Cursors::default().visit_event(log, "ScanRequested", |record| {
            let asked = record.decode::<ScanRequested>().ok().filter(|asked| asked.body.requested_at > recent);
            asked.and_then(|asked| self.ended.remove(&asked.header.context.request_id?));
            Ok(())
        })?;
        self.mark_new(log, marks)
    }

    /// Marks for what has reached the log since the last call.
    pub fn mark_new(&mut self, log: &dyn Log, marks: &mut Marks) -> Result<()> {
        let mut named = BTreeSet::new();
        for event in STEPS.iter().chain(&INPUTS) {
            self.cursor.visit_event(log, event, |record| {
                let request = record.record.context.as_ref().and_then(|context| context.request_id);
                if request.is_none_or(|request| !self.ended.contains_key(&request)) {
                    named.extend(BlobHash::all_in(&record.record.value));
                } else if record.is::<GraphBuilt>() {
                    self.graphs.insert(record.decode::<GraphBuilt>()?.body.analysis.graph);
                }
                Ok(())
            })?;
        }
        marks.add(named)
    }
}
