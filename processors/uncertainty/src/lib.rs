//! Matches advisories against an assembled image and says what is not known. A new snapshot re-enters the flow here, so
//! a rescore reads no layer.

mod assess;
mod cache;
mod decisions;
mod index;
mod reachability;
mod restore;
mod sources;
pub mod state;
mod states;
mod unknowns;

pub use assess::Assessor;
pub use reachability::{Classifier, describe};

use assess::AssessorOutput;
use proofline_advisories::Changes;
use proofline_core::{Fault, Incoming, Processor, Step};
use proofline_proof::canonical;
use proofline_schemas::assessment::{Analysis, Assessment, Basis, ImageFacts};
use proofline_schemas::events::*;
use proofline_schemas::evidence::{EvidenceKind, SinkList};
use proofline_schemas::policy::{Policy, PolicySet};
use proofline_schemas::{Digest, ScanId, Timestamp};
use state::{EVIDENCE, EvidenceKey, POLICY, SCANS, SENT, SNAPSHOT, SentAssessment, TrackedScan};

/// Rises whenever the same image, feeds and evidence could give other facts.
pub const VERSION: u32 = 1;

pub struct UncertaintyProcessor {
    pub assessor: Assessor,
}

impl Processor for UncertaintyProcessor {
    fn process(&self, input: &Incoming, step: &mut Step) -> Result<(), Fault> {
        if input.is::<SnapshotPublished>() {
            self.adopt_snapshot(input.decode()?.body, step)
        } else if input.is::<PolicyPublished>() {
            adopt_policy(input.decode()?.body, step)
        } else if input.is::<EvidenceAdded>() {
            let Envelope { header, body } = input.decode()?;
            self.add_evidence(&header.context.tenant, body, step)
        } else if input.is::<ScanRetired>() {
            let Envelope { header, body } = input.decode()?;
            retire(header.context.scan_id.unwrap_or_default(), body, step)
        } else if input.is::<RescoreRequested>() {
            let Envelope { header, body: RescoreRequested { at } } = input.decode()?;
            let Some(tracked) = SCANS.get(step, &header.context.scan_id.unwrap_or_default())? else { return Ok(()) };
            let context = Context { tenant: tracked.analysis.subject.tenant.clone(), ..header.context };
            self.assess(&context, tracked.analysis.clone(), Some(tracked), None, at, step)
        } else {
            let Envelope { header, body: GraphBuilt { analysis, asked } } = input.decode()?;
            let tracked = SCANS.get(step, &analysis.subject.scan_id)?;
            let at = asked.at;
            self.assess(&header.context, analysis, tracked, Some(asked), at, step)
        }
    }
}

/// A hash of all that the findings and the score follow from.
fn substance(facts: &ImageFacts, basis: &Basis) -> Digest {
    canonical::digest(&(facts, &basis.policy))
}

/// Takes a newer policy, and asks for a rescore of every scan.
fn adopt_policy(published: PolicyPublished, step: &mut Step) -> Result<(), Fault> {
    if POLICY.get(step)?.is_some_and(|current| !published.outranks(&current)) {
        return Ok(());
    }
    POLICY.put(step, &published);
    request_rescores(index::all(step)?, published.at, step)
}

/// Stops rescoring a scan, unless it has been asked for again. The next request tracks it anew.
fn retire(scan: ScanId, ScanRetired { idle_since }: ScanRetired, step: &mut Step) -> Result<(), Fault> {
    let is_idle = SENT.get(step, &scan)?.is_some_and(|sent| sent.last_asked <= idle_since);
    if let Some(tracked) = SCANS.get(step, &scan)?
        && is_idle
    {
        index::remove(scan, &tracked.watched, step);
        SCANS.delete(step, &scan);
    }
    Ok(())
}

fn request_rescores(scans: impl IntoIterator<Item = ScanId>, at: Timestamp, step: &mut Step) -> Result<(), Fault> {
    for scan in scans {
        let context = Context { scan_id: Some(scan), lane: Lane::Bulk, ..Context::shared() };
        step.emit(&context, None, RescoreRequested { at })?;
    }
    Ok(())
}

/// Evidence has its ids in capitals, while GitHub writes all of an id but its prefix in small letters.
fn add_both_spellings(id: String, changes: &mut Changes) {
    if let Some((prefix, rest)) = id.split_once('-') {
        changes.vulnerability_ids.insert(format!("{prefix}-{}", rest.to_ascii_lowercase()));
    }
    changes.vulnerability_ids.insert(id);
}

impl UncertaintyProcessor {
    /// Takes a new snapshot, and asks for a rescore of each scan that its differences touch.
    fn adopt_snapshot(&self, snapshot: SnapshotPublished, step: &mut Step) -> Result<(), Fault> {
        let current = SNAPSHOT.get(step)?.unwrap_or_default();
        if snapshot.sequence <= current.sequence {
            return Ok(());
        }
        SNAPSHOT.put(step, &snapshot);
        let all = index::all(step)?;
        if all.is_empty() {
            return Ok(());
        }
        let changes = self.assessor.sources.changes(&current.sources, &snapshot.sources)?;
        let touched = if changes.coverage_changed { all } else { index::touched(&changes, step)? };
        request_rescores(touched, snapshot.at, step)
    }

    /// Keeps new evidence, and asks for a rescore of each scan that it may touch.
    fn add_evidence(&self, tenant: &str, added: EvidenceAdded, step: &mut Step) -> Result<(), Fault> {
        let mut changes = Changes::default();
        let mut touches_all = false;
        for piece in added.pieces {
            let known = EVIDENCE.of(tenant);
            if known.contains(step, &EvidenceKey(&piece))? {
                continue;
            }
            known.put(step, &EvidenceKey(&piece), &piece);
            match piece.kind {
                EvidenceKind::Sinks => {
                    for id in self.assessor.blobs.get_json::<SinkList>(piece.blob)?.into_keys() {
                        add_both_spellings(id, &mut changes);
                    }
                }
                EvidenceKind::Vex => add_both_spellings(piece.subject, &mut changes),
                EvidenceKind::Runtime | EvidenceKind::Containment | EvidenceKind::Provenance => {
                    changes.package_keys.insert(piece.subject);
                }
                EvidenceKind::Symbols | EvidenceKind::Waivers | EvidenceKind::Expiry => touches_all = true,
            }
        }
        let touched = if touches_all { index::all(step)? } else { index::touched(&changes, step)? };
        request_rescores(touched, added.at, step)
    }

    fn policy(&self, subject: &Subject, step: &Step) -> Result<Policy, Fault> {
        let blobs = &self.assessor.blobs;
        Ok(match (subject.options.policy, POLICY.get(step)?) {
            (Some(own), _) => blobs.get_json(own)?,
            (None, Some(published)) => blobs.get_json::<PolicySet>(published.policies)?.of(&subject.tenant).clone(),
            (None, None) => Policy::default(),
        })
    }

    /// The feeds, the policy and the evidence that are in force for a scan.
    fn basis(&self, subject: &Subject, step: &Step) -> Result<Basis, Fault> {
        let feeds = SNAPSHOT.get(step)?.unwrap_or_default().sources;
        let policy = self.policy(subject, step)?;
        let mut evidence = subject.options.evidence.clone();
        evidence.extend(EVIDENCE.of("").values(step)?);
        evidence.extend(EVIDENCE.of(&subject.tenant).values(step)?);
        Ok(Basis { assessor: VERSION, matcher: proofline_advisories::MATCHER_VERSION, feeds, policy, evidence })
    }

    /// Assesses a scan. The assessment is sent on if a request waits for it, or if it differs from the last one.
    fn assess(
        &self,
        context: &Context,
        analysis: Analysis,
        tracked: Option<TrackedScan>,
        asked: Option<Asked>,
        at: Timestamp,
        step: &mut Step,
    ) -> Result<(), Fault> {
        let scan = analysis.subject.scan_id;
        let mut basis = self.basis(&analysis.subject, step)?;
        let AssessorOutput { facts, watched, used_evidence } = self.assessor.assess_and_watch(&analysis, &basis)?;
        basis.evidence = used_evidence;
        if tracked.as_ref().is_none_or(|tracked| tracked.watched != watched || tracked.analysis != analysis) {
            let watched_before = tracked.map(|tracked| tracked.watched).unwrap_or_default();
            index::update(scan, &watched_before, &watched, step);
            SCANS.put(step, &scan, &TrackedScan { analysis: analysis.clone(), watched });
        }

        let substance = substance(&facts, &basis);
        let sent = SENT.get(step, &scan)?.unwrap_or_default();
        if asked.is_none() && sent.substance == substance {
            return Ok(());
        }
        let sequence = sent.sequence + 1;
        let last_asked = match &asked {
            Some(asked) => asked.at.max(sent.last_asked),
            None => sent.last_asked,
        };
        SENT.put(step, &scan, &SentAssessment { sequence, substance, last_asked });
        let stamp = analysis.subject.stamp();
        let assessment = Assessment { schema: "proofline/assessment@1".into(), analysis, basis, facts };
        let assessment = self.assessor.blobs.put_document(&assessment)?;
        let node = proofline_proof::breakdown::assessment_node(stamp, assessment.hash);
        step.emit(context, Some(node), Assessed { assessment, sequence, asked, at })
    }
}
