//! What requests need on their way to a score: uploaded images, compressed layers, and their analyses.

use super::marks::Marks;
use anyhow::Result;
use proofline_blobs::Listed;
use proofline_catalog::Reader;
use proofline_core::{Incoming, Log};
use proofline_schemas::events::{GraphBuilt, Position, ScanRequested};
use proofline_schemas::{BlobHash, RequestId, ScanId, Timestamp};
use std::collections::{BTreeMap, BTreeSet};

/// The events of a request that name blobs.
const STEPS: [&str; 6] =
    ["ScanRequested", "ScanPlanned", "LayerRequested", "LayerExtracted", "EntropyComputed", "GraphBuilt"];
const INPUTS: [&str; 3] = ["FeedImported", "PolicyPublished", "EvidenceAdded"];
const RECORDS_AT_ONCE: usize = 1024;

/// Where each partition is read next.
#[derive(Default)]
pub struct Cursor(BTreeMap<(String, i32), i64>);

impl Cursor {
    /// Shows each record that it has not shown yet, from the topics that carry an event.
    pub fn visit(&mut self, log: &dyn Log, event: &str, mut visit: impl FnMut(&Incoming) -> Result<()>) -> Result<()> {
        for topic in log.topology().topics_of_event(event) {
            for partition in 0..log.topology().partitions_of(&topic) {
                let next = self.0.entry((topic.clone(), partition)).or_default();
                loop {
                    let records =
                        log.read(&Position { topic: topic.clone(), partition, offset: *next }, RECORDS_AT_ONCE)?;
                    let Some(last) = records.last() else { break };
                    *next = last.position.offset + 1;
                    records.iter().try_for_each(&mut visit)?;
                }
            }
        }
        Ok(())
    }
}

pub struct Requests {
    /// Those that had ended when the collection began, with no dead letter that could be retried.
    ended: BTreeMap<RequestId, Option<ScanId>>,
    graphs: BTreeSet<BlobHash>,
    cursor: Cursor,
}

impl Requests {
    pub fn read(catalog: Reader) -> Result<Self> {
        let mut cursor = Cursor::default();
        // Those up to here are in the state that is marked afterwards.
        INPUTS.iter().try_for_each(|event| cursor.visit(catalog.log, event, |_| Ok(())))?;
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
        Cursor::default().visit(log, "ScanRequested", |record| {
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
            self.cursor.visit(log, event, |record| {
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
