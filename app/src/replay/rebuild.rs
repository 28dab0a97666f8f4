//! Consumes the log again into fresh state, in memory, and computes every revision on the way. It writes no event.
//!
//! The order in which the uncertainty processor met its topics is not on the log, so each revision follows the feeds,
//! policy and evidence that its assessment recorded.

use super::chain::{Chain, revision_name};
use super::cursors::{Cursors, ends_of_scores};
use super::live_state::{Entries, compare_analysis_stages, is_at_rest, parsed, state_difference};
use super::{Replayer, deep, differences, signed_differences};
use crate::output::progress;
use crate::site::Site;
use anyhow::Result;
use proofline_core::{Fault, InMemoryState, Incoming, Log, Outgoing, Processors, Store};
use proofline_proof::canonical;
use proofline_proof::ledger::Mismatch;
use proofline_proof::merkle::Leaf;
use proofline_schemas::assessment::Assessment;
use proofline_schemas::events::*;
use proofline_schemas::{Digest, ScanId};
use proofline_score::LastRevision as Last;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use std::collections::{BTreeMap, BTreeSet};

const SCORES: &str = "score-ledger";
/// The processors that run as they are, and the parts of their state that no interleaving of topics changes.
const REBUILT: [(&str, &[&str]); 3] = [
    ("feeds", &["snapshot"]),
    ("uncertainty", &["snapshot", "policy", "evidence/", "all/", "package/", "vulnerability/"]),
    ("catalog", &["scan/", "retired/", "revision/", "finding/", "policy", "evidence/"]),
];
/// The uncertainty processor's notes to itself follow from the order in which it met its topics, so it is given its own.
const RESCORES: &str = "rescores";

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd)]
pub enum Depth {
    /// Only fold the events.
    State,
    /// Also match and score each revision again.
    Scores,
    /// Also analyse each image again.
    Images,
}

/// What a snapshot stores.
#[derive(Default, Serialize, Deserialize)]
pub struct Rebuild {
    cursors: Cursors,
    chain: Chain,
    state: State,
}

#[derive(Default, Serialize, Deserialize)]
struct State {
    processors: BTreeMap<String, InMemoryState>,
    /// The hash of each analysis, set of feeds and piece of evidence that the log has put in force.
    published: BTreeSet<Digest>,
    scans: BTreeMap<ScanId, Last>,
    /// The findings of a revision whose score is still to come.
    parts: BTreeMap<ScanId, Vec<FindingsScored>>,
}

#[derive(Default, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Summary {
    pub matches: bool,
    pub events: u64,
    /// Each revision that was computed again, with the root that came of it.
    pub revisions: Vec<Leaf>,
    /// Those of them whose advisories were matched again too.
    pub rematched: usize,
    pub images_analysed: usize,
    /// The processors whose own state was compared with the rebuilt one. That takes one that is at rest.
    pub state_compared: Vec<&'static str>,
    pub mismatches: Vec<Mismatch>,
}

struct Run<'a> {
    site: &'a Site,
    log: &'a dyn Log,
    depth: Depth,
    processors: Processors,
    replayer: Replayer<'a>,
    state: &'a mut State,
    summary: Summary,
}

impl Rebuild {
    pub fn revisions(&self) -> i64 {
        self.chain.revisions() as i64
    }

    pub fn offsets(&self) -> Vec<Position> {
        self.cursors.positions().chain(self.chain.cursors.positions()).collect()
    }

    /// Goes on to the end of the log.
    pub fn run(&mut self, site: &Site, depth: Depth) -> Result<Summary> {
        let (log, bar) = (site.log()?, progress::bar("replaying the log"));
        let is_from_zero = self.offsets().is_empty();
        let processors = site.parts.processors(&REBUILT.map(|(name, _)| name.to_owned()))?;
        let (replayer, summary) = (Replayer::new(site.blobs()), Summary::default());
        let mut run = Run { site, log, depth, processors, replayer, state: &mut self.state, summary };
        let inputs =
            |name| log.topology().processor(name).into_iter().flat_map(|spec| &spec.inputs).map(String::as_str);
        let causes: BTreeSet<_> = REBUILT
            .iter()
            .flat_map(|(name, _)| inputs(name))
            .filter(|topic| ![SCORES, RESCORES].contains(topic))
            .collect();

        let in_ledger = self.chain.advance(log, None, &mut |chain| {
            let (ends, unbounded) = (ends_of_scores(log)?, BTreeMap::new());
            bar.set_length(ends.values().sum::<i64>() as u64);
            for topic in &causes {
                self.cursors.visit(log, topic, &unbounded, &mut |record| run.consume(&record, chain))?;
            }
            self.cursors.visit(log, SCORES, &ends, &mut |record| {
                bar.set_position(
                    (ends.range(..record.position.partition).map(|(_, end)| end).sum::<i64>() + record.position.offset)
                        as u64,
                );
                run.consume(&record, chain)
            })
        })?;
        let mut summary = run.summary;
        summary.mismatches.extend(in_ledger);
        if depth > Depth::State && summary.mismatches.is_empty() {
            self.compare_with_live(site, is_from_zero, &mut summary)?;
        }
        Ok(Summary { matches: summary.mismatches.is_empty(), ..summary })
    }

    fn compare_with_live(&self, site: &Site, is_from_zero: bool, summary: &mut Summary) -> Result<()> {
        let log = site.log()?;
        let (mut compared, mut mismatches) =
            if is_from_zero { compare_analysis_stages(site)? } else { Default::default() };
        let ours = [
            ("score", &[proofline_score::SCANS.prefix()][..]),
            ("ledger", &[proofline_ledger::state::LEAVES.prefix()]),
        ];
        for (name, prefixes) in REBUILT.into_iter().chain(ours) {
            if is_at_rest(log, name)? {
                compared.push(name);
                for prefix in prefixes {
                    mismatches.extend(state_difference(
                        name,
                        &self.entries(name, prefix)?,
                        &parsed(name, log.state(name, prefix)?)?,
                    ));
                }
            }
        }
        // What was written meanwhile is in the live state, and not in ours.
        for next in self.offsets() {
            if !log.read(&next, 1)?.is_empty() {
                return Ok(());
            }
        }
        (summary.state_compared, summary.mismatches) = (compared, mismatches);
        Ok(())
    }

    fn entries(&self, processor: &str, prefix: &str) -> Result<Entries> {
        let json = |value: Value| value.to_string().into();
        let entries = match processor {
            "score" => self
                .state
                .scans
                .iter()
                .map(|(scan, last)| (format!("{prefix}{scan}"), json(serde_json::json!(last))))
                .collect(),
            "ledger" => self
                .chain
                .leaves
                .iter()
                .enumerate()
                .map(|(at, leaf)| (format!("{prefix}{at:020}"), leaf.to_bytes().into()))
                .collect(),
            _ => self.state.processors.get(processor).map(|state| state.scan(prefix)).transpose()?.unwrap_or_default(),
        };
        parsed(processor, entries)
    }
}

impl Run<'_> {
    fn consume(&mut self, record: &Incoming, chain: &mut Chain) -> Result<()> {
        self.summary.events += 1;
        self.process(record)?;
        if let Ok(Envelope { body: GraphBuilt { analysis, asked }, .. }) = record.decode() {
            if self.state.published.insert(canonical::digest(&analysis)) && self.depth == Depth::Images {
                let found = deep::of_site(self.site, &analysis, &asked.reference);
                self.summary.images_analysed += usize::from(found.is_ok());
                let found = found.unwrap_or_else(|error| {
                    Some(Mismatch::new("analysis", "", "image", "one that can be analysed", format!("{error:#}")))
                });
                self.report(&format!("scan {}", analysis.subject.scan_id), found);
            }
        } else if let Ok(Envelope { body: EvidenceAdded { pieces, .. }, .. }) = record.decode() {
            self.state.published.extend(pieces.iter().map(canonical::digest));
        } else if let Ok(Envelope { header, body }) = record.decode::<FindingsScored>() {
            self.state.parts.entry(header.context.scan_id.unwrap_or_default()).or_default().push(body);
        } else if let Ok(scored) = record.decode::<ImageScored>() {
            let mut parts =
                self.state.parts.remove(&scored.header.context.scan_id.unwrap_or_default()).unwrap_or_default();
            parts.retain(|part| part.revision == scored.body.revision);
            if chain.add_score(&scored) {
                self.revise(scored, parts)?;
            }
        }
        Ok(())
    }

    /// Gives the record to each processor that reads its topic.
    fn process(&mut self, record: &Incoming) -> Result<()> {
        let (topology, topic) = (self.log.topology(), &record.position.topic);
        let mut rescores = Vec::new();
        for (name, processor) in &self.processors {
            let Some(spec) = topology.processor(name).filter(|spec| spec.inputs.contains(topic)) else { continue };
            match self.state.processors.entry(name.clone()).or_default().process(topology, spec, &**processor, record) {
                Ok(outputs) => {
                    let snapshot =
                        outputs.first().and_then(|output| decode::<SnapshotPublished>(&output.record.value).ok());
                    self.state.published.extend(snapshot.map(|snapshot| canonical::digest(&snapshot.body.sources)));
                    rescores.extend(outputs.into_iter().filter(|output| output.topic == RESCORES));
                }
                // The live processor set it aside too, or else the two states differ.
                Err(Fault::SetAside(_) | Fault::Reject(_)) => {}
                Err(outage) => return Err(outage.into()),
            }
        }
        rescores.into_iter().try_for_each(|Outgoing { topic, partition, record }| {
            self.process(&Incoming { position: Position { topic, partition, offset: 0 }, record })
        })
    }

    fn report(&mut self, what: &str, found: impl IntoIterator<Item = Mismatch>) {
        self.summary
            .mismatches
            .extend(found.into_iter().map(|found| Mismatch { ledger: format!("{what}, {}", found.ledger), ..found }));
    }

    /// The state follows the record whatever the outcome, so that one fault is not told again in each later revision.
    fn revise(
        &mut self,
        Envelope { header, body: scored }: Envelope<ImageScored>,
        parts: Vec<FindingsScored>,
    ) -> Result<()> {
        let scan = header.context.scan_id.unwrap_or_default();
        let last = self.state.scans.entry(scan).or_default();
        let skipped = (scored.revision != last.revision + 1)
            .then(|| Mismatch::new("image", "", "revision", last.revision + 1, scored.revision));
        parts.iter().for_each(|part| last.take_findings(part));
        (last.revision, last.proof_root) = (scored.revision, scored.proof_root);
        let changed: Vec<_> = parts.into_iter().flat_map(|part| part.changed).collect();
        let found = match self.depth {
            Depth::State => Vec::new(),
            _ => self.recompute(scan, &header, &scored, &changed)?,
        };
        self.report(&revision_name(scan, scored.revision), skipped.into_iter().chain(found));
        Ok(())
    }

    fn recompute(
        &mut self,
        scan: ScanId,
        header: &Header,
        scored: &ImageScored,
        changed: &[ScoredFinding],
    ) -> Result<Vec<Mismatch>> {
        let cause =
            header.causes.first().map(|cause| self.log.read(cause, 1)).transpose()?.and_then(|mut found| found.pop());
        let cause = cause.filter(|found| header.causes.first() == Some(&found.position));
        let Some(assessed) = cause.and_then(|found| found.decode::<Assessed>().ok()) else {
            return Ok(vec![Mismatch::new("image", "in:assessment", "event", "the one that the score names", "none")]);
        };
        let mut again = match self.replayer.recompute(scored, &assessed.body.assessment)? {
            Ok(again) => again,
            Err(changed_inputs) => return Ok(changed_inputs),
        };
        self.summary.revisions.push(Leaf {
            proof_root: again.scored.proof_root(),
            revision: scored.revision,
            scan_id: scan,
        });
        self.summary.rematched += usize::from(again.rematched);

        // The log holds only the findings that changed. The others must still have the roots that they had.
        let roots = &self.state.scans[&scan].findings;
        let sent: BTreeSet<_> = changed.iter().map(|scored| &scored.finding.key).collect();
        let (all, kept) = (again.scored.findings.len(), |it: &ScoredFinding| {
            roots.get(&it.finding.key) == Some(&it.finding.proof_ref)
        });
        again.scored.findings.retain(|it| sent.contains(&it.finding.key) || !kept(it));
        let (mut mismatches, _) = differences(changed, &again.recorded, &again.scored);
        if mismatches.is_empty() {
            mismatches
                .extend((roots.len() != all).then(|| Mismatch::new("image", "in:findings", "count", roots.len(), all)));
            mismatches.extend(signed_differences(scored, &again.scored));
            mismatches.extend(self.unpublished(&again.assessment));
        }
        Ok(mismatches)
    }

    /// An input of the assessment that no event on the log put in force.
    fn unpublished(&self, Assessment { analysis, basis, .. }: &Assessment) -> Option<Mismatch> {
        let feeds = (!basis.feeds.is_empty()).then(|| ("in:feeds", canonical::digest(&basis.feeds)));
        let evidence = basis.evidence.iter().filter(|piece| !analysis.subject.options.evidence.contains(piece));
        let evidence = evidence.map(|piece| ("in:evidence", canonical::digest(piece)));
        let mut inputs = [("in:graph", canonical::digest(analysis))].into_iter().chain(feeds).chain(evidence);
        let (node, hash) = inputs.find(|(_, hash)| !self.state.published.contains(hash))?;
        Some(Mismatch::new("image", node, "input", "one that an event put in force", hash))
    }
}
