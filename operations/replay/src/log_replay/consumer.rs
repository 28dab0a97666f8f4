//! Takes in one record of the log at a time.

use super::{Depth, LogSummary};
use crate::compare::{IMAGE, compare_breakdowns, compare_event};
use crate::deep;
use crate::ledger::{RebuiltLedger, RevisionId};
use crate::recompute::{ASSESSMENT_NODE, Recomputation, Recomputer};
use anyhow::Result;
use proofline_core::{Fault, InMemoryState, Incoming, Log, Outgoing, Processors};
use proofline_image::LayerStore;
use proofline_proof::breakdown::Mismatch;
use proofline_proof::canonical;
use proofline_proof::merkle::Leaf;
use proofline_schemas::assessment::Assessment;
use proofline_schemas::events::*;
use proofline_schemas::{Digest, ScanId};
use proofline_score::LastRevision;
use serde::{Deserialize, Serialize};
use std::collections::{BTreeMap, BTreeSet};

/// The uncertainty processor writes to this topic for itself. What it writes follows from the order in which it met its
/// other topics, so in a replay it reads its own new records and not the recorded ones.
pub const RESCORES: &str = "rescores";

/// Its fields are part of a stored snapshot.
#[derive(Default, Serialize, Deserialize)]
pub struct State {
    pub processors: BTreeMap<String, InMemoryState>,
    /// The hash of each analysis, set of feeds and piece of evidence that the log has put in force.
    published: BTreeSet<Digest>,
    pub scans: BTreeMap<ScanId, LastRevision>,
    /// The findings of a revision whose score is still to come.
    parts: BTreeMap<ScanId, Vec<FindingsScored>>,
}

pub struct Consumer<'a> {
    log: &'a dyn Log,
    store: &'a LayerStore,
    processors: Processors,
    depth: Depth,
    recomputer: Recomputer<'a>,
    state: &'a mut State,
    pub summary: LogSummary,
}

impl<'a> Consumer<'a> {
    pub fn new(
        log: &'a dyn Log,
        store: &'a LayerStore,
        processors: Processors,
        depth: Depth,
        state: &'a mut State,
    ) -> Self {
        let recomputer = Recomputer::new(store.blobs());
        Self { log, store, processors, depth, recomputer, state, summary: LogSummary::default() }
    }

    pub fn consume(&mut self, record: &Incoming, ledger: &mut RebuiltLedger) -> Result<()> {
        self.summary.events += 1;
        self.process(record)?;
        if let Ok(built) = record.decode::<GraphBuilt>() {
            let is_new = self.state.published.insert(canonical::digest(&built.body.analysis));
            if is_new && self.depth == Depth::Images {
                self.analyse_again(&built.body);
            }
        } else if let Ok(added) = record.decode::<EvidenceAdded>() {
            self.state.published.extend(added.body.pieces.iter().map(canonical::digest));
        } else if let Ok(Envelope { header, body }) = record.decode::<FindingsScored>() {
            self.state.parts.entry(scan_of(&header)).or_default().push(body);
        } else if let Ok(scored) = record.decode::<ImageScored>() {
            let mut parts = self.state.parts.remove(&scan_of(&scored.header)).unwrap_or_default();
            parts.retain(|part| part.revision == scored.body.revision);
            if ledger.add_score(&scored) {
                self.add_revision(&scored, parts)?;
            }
        }
        Ok(())
    }

    /// Gives the record to each processor that reads its topic.
    fn process(&mut self, record: &Incoming) -> Result<()> {
        let topology = self.log.topology();
        let mut rescores = Vec::new();
        for (name, processor) in &self.processors {
            let Some(spec) = topology.processor(name) else { continue };
            if !spec.inputs.contains(&record.position.topic) {
                continue;
            }
            let state = self.state.processors.entry(name.clone()).or_default();
            let outputs = match state.process(topology, spec, &**processor, record) {
                Ok(outputs) => outputs,
                // The live processor set it aside too, or else the two states differ.
                Err(Fault::SetAside(_) | Fault::Reject(_)) => continue,
                Err(outage) => return Err(outage.into()),
            };
            if let Some(first) = outputs.first()
                && let Ok(snapshot) = decode::<SnapshotPublished>(&first.record.value)
            {
                self.state.published.insert(canonical::digest(&snapshot.body.sources));
            }
            rescores.extend(outputs.into_iter().filter(|output| output.topic == RESCORES));
        }
        for Outgoing { topic, partition, record } in rescores {
            self.process(&Incoming { position: Position { topic, partition, offset: 0 }, record })?;
        }
        Ok(())
    }

    fn analyse_again(&mut self, GraphBuilt { analysis, asked }: &GraphBuilt) {
        let difference = match deep::compare_stored(self.store, analysis, &asked.reference) {
            Ok(difference) => {
                self.summary.images_analysed += 1;
                difference
            }
            Err(error) => {
                Some(Mismatch::new("analysis", "", "image", "one that can be analysed", format!("{error:#}")))
            }
        };
        self.report(&format!("scan {}", analysis.subject.scan_id), difference);
    }

    fn report(&mut self, subject: &str, mismatches: impl IntoIterator<Item = Mismatch>) {
        for mismatch in mismatches {
            self.summary.mismatches.push(Mismatch { ledger: format!("{subject}, {}", mismatch.ledger), ..mismatch });
        }
    }

    /// The state follows the record whatever the outcome, so that one fault is not told again in each later revision.
    fn add_revision(&mut self, event: &Envelope<ImageScored>, parts: Vec<FindingsScored>) -> Result<()> {
        let scan = scan_of(&event.header);
        let scored = &event.body;
        let last = self.state.scans.entry(scan).or_default();
        let mut mismatches = Vec::new();
        if scored.revision != last.revision + 1 {
            mismatches.push(Mismatch::new(IMAGE, "", "revision", last.revision + 1, scored.revision));
        }
        for part in &parts {
            last.take_findings(part);
        }
        last.revision = scored.revision;
        last.proof_root = scored.proof_root;

        if self.depth != Depth::State {
            let changed: Vec<_> = parts.into_iter().flat_map(|part| part.changed).collect();
            mismatches.extend(self.recompute(event, &changed)?);
        }
        self.report(&RevisionId { scan, revision: scored.revision }.to_string(), mismatches);
        Ok(())
    }

    fn recompute(&mut self, event: &Envelope<ImageScored>, changed: &[ScoredFinding]) -> Result<Vec<Mismatch>> {
        let scan_id = scan_of(&event.header);
        let scored = &event.body;
        let Some(assessed) = self.cause_of(&event.header)? else {
            return Ok(vec![Mismatch::new(IMAGE, ASSESSMENT_NODE, "event", "the one that the score names", "none")]);
        };
        let mut again = match self.recomputer.recompute(scored, &assessed.assessment)? {
            Recomputation::Done(again) => again,
            Recomputation::InputsChanged(mismatches) => return Ok(mismatches),
        };
        let proof_root = again.scored.proof_root();
        self.summary.revisions.push(Leaf { proof_root, revision: scored.revision, scan_id });
        if again.rematched {
            self.summary.rematched += 1;
        }

        // The log holds only the findings that changed. The others must still have the roots that they had.
        let recorded_roots = &self.state.scans[&scan_id].findings;
        let changed_keys: BTreeSet<_> = changed.iter().map(|scored| &scored.finding.key).collect();
        let recomputed_count = again.scored.findings.len();
        again.scored.findings.retain(|ScoredFinding { finding, .. }| {
            changed_keys.contains(&finding.key) || recorded_roots.get(&finding.key) != Some(&finding.proof_ref)
        });
        let mut mismatches = compare_breakdowns(changed, &again.recorded, &again.scored).mismatches;
        if mismatches.is_empty() {
            if recorded_roots.len() != recomputed_count {
                mismatches.push(Mismatch::new(IMAGE, "in:findings", "count", recorded_roots.len(), recomputed_count));
            }
            mismatches.extend(compare_event(scored, &again.scored));
            mismatches.extend(self.unpublished_input(&again.assessment));
        }
        Ok(mismatches)
    }

    /// The assessment that a score names as its cause, if the log has one there.
    fn cause_of(&self, header: &Header) -> Result<Option<Assessed>> {
        let Some(position) = header.causes.first() else { return Ok(None) };
        match self.log.read(position, 1)?.pop() {
            Some(record) if record.position == *position => Ok(record.decode().ok().map(|event| event.body)),
            _ => Ok(None),
        }
    }

    /// The first input of the assessment that no event on the log put in force.
    fn unpublished_input(&self, Assessment { analysis, basis, .. }: &Assessment) -> Option<Mismatch> {
        let mut inputs = vec![("in:graph", canonical::digest(analysis))];
        if !basis.feeds.is_empty() {
            inputs.push(("in:feeds", canonical::digest(&basis.feeds)));
        }
        for piece in &basis.evidence {
            // Evidence for one scan alone came with its request.
            if !analysis.subject.options.evidence.contains(piece) {
                inputs.push(("in:evidence", canonical::digest(piece)));
            }
        }
        let (node, hash) = inputs.into_iter().find(|(_, hash)| !self.state.published.contains(hash))?;
        Some(Mismatch::new(IMAGE, node, "input", "one that an event put in force", hash))
    }
}

fn scan_of(header: &Header) -> ScanId {
    header.context.scan_id.unwrap_or_default()
}
