//! Matches advisories against a stored graph and says what is not known. A new snapshot re-enters the flow here, so
//! a rescore touches no image.

mod assess;
mod decisions;
mod index;
mod reachability;
mod recall;
mod recent;
mod sources;
mod states;
mod unknowns;

pub use assess::Assessor;
pub use reachability::{Classifier, describe};

use index::Watched;
use proofline_core::{Fault, Incoming, Processor, Step};
use proofline_proof::canonical;
use proofline_schemas::assessment::{Analysis, Assessment, Basis, ImageFacts};
use proofline_schemas::events::*;
use proofline_schemas::evidence::{EvidenceKind, EvidenceRef, SinkList};
use proofline_schemas::policy::{Policy, PolicySet};
use proofline_schemas::{Digest, ScanId, Timestamp};
use serde::{Deserialize, Serialize};

/// Rises whenever the same graph, feeds and evidence could give other facts.
pub const VERSION: u32 = 1;

const SNAPSHOT_KEY: &str = "snapshot";
const POLICY_KEY: &str = "policy";

pub struct Uncertainty {
    pub assessor: Assessor,
}

/// What is kept of a scan between assessments.
#[derive(Serialize, Deserialize)]
struct Tracked {
    analysis: Analysis,
    watched: Watched,
}

/// The last assessment that was sent on. It is apart from [`Tracked`] because it changes far more often.
#[derive(Default, Serialize, Deserialize)]
struct Sent {
    sequence: i64,
    /// Of the facts and the policy: what the findings and the score follow from.
    substance: Digest,
    #[serde(default)]
    last_asked: Timestamp,
}

impl Processor for Uncertainty {
    fn process(&self, input: &Incoming, step: &mut Step) -> Result<(), Fault> {
        if input.is::<SnapshotPublished>() {
            self.adopt(input.decode()?.body, step)
        } else if input.is::<PolicyPublished>() {
            let published = input.decode::<PolicyPublished>()?.body;
            if step.get(POLICY_KEY)?.is_some_and(|current| !published.outranks(&current)) {
                return Ok(());
            }
            step.put(POLICY_KEY, &published);
            request_rescores(index::all(step)?, published.at, step)
        } else if input.is::<EvidenceAdded>() {
            let Envelope { header, body } = input.decode()?;
            self.admit(&header.context.tenant, body, step)
        } else if input.is::<ScanRetired>() {
            let Envelope { header, body } = input.decode()?;
            retire(header.context.scan_id.unwrap_or_default(), body, step)
        } else if input.is::<RescoreRequested>() {
            let Envelope { header: Header { context, .. }, body: RescoreRequested { at } } = input.decode()?;
            let Some(tracked) = step.get::<Tracked>(&scan_key(context.scan_id.unwrap_or_default()))? else {
                return Ok(());
            };
            let context = Context { tenant: tracked.analysis.subject.tenant.clone(), ..context };
            self.assess(&context, tracked.analysis.clone(), Some(tracked), None, at, step)
        } else {
            let Envelope { header, body: GraphBuilt { analysis, asked } } = input.decode()?;
            let (tracked, at) = (step.get(&scan_key(analysis.subject.scan_id))?, asked.at);
            self.assess(&header.context, analysis, tracked, Some(asked), at, step)
        }
    }
}

fn scan_key(scan: ScanId) -> String {
    format!("scan/{scan}")
}

/// The state keys of a tenant's evidence start with this. VEX from a feed is under the empty tenant.
fn evidence_prefix(tenant: &str) -> String {
    format!("evidence/{tenant}/")
}

fn sent_key(scan: ScanId) -> String {
    format!("sent/{scan}")
}

fn substance(facts: &ImageFacts, basis: &Basis) -> Digest {
    canonical::digest(&(facts, &basis.policy))
}

/// Stops rescoring a scan, unless it has been asked for again. The next request tracks it anew.
fn retire(scan: ScanId, ScanRetired { idle_since }: ScanRetired, step: &mut Step) -> Result<(), Fault> {
    let is_idle = step.get::<Sent>(&sent_key(scan))?.is_some_and(|sent| sent.last_asked <= idle_since);
    if let Some(Tracked { watched, .. }) = step.get(&scan_key(scan))?.filter(|_| is_idle) {
        index::remove(scan, &watched, step);
        step.delete(scan_key(scan));
    }
    Ok(())
}

fn request_rescores(scans: impl IntoIterator<Item = ScanId>, at: Timestamp, step: &mut Step) -> Result<(), Fault> {
    let context = |scan| Context { scan_id: Some(scan), lane: Lane::Bulk, ..Context::shared() };
    scans.into_iter().try_for_each(|scan| step.emit(&context(scan), None, RescoreRequested { at }))
}

impl Uncertainty {
    /// Takes a new snapshot, and asks for a rescore of each scan that its differences touch.
    fn adopt(&self, snapshot: SnapshotPublished, step: &mut Step) -> Result<(), Fault> {
        let current: SnapshotPublished = step.get(SNAPSHOT_KEY)?.unwrap_or_default();
        if snapshot.sequence <= current.sequence {
            return Ok(());
        }
        step.put(SNAPSHOT_KEY, &snapshot);
        let all = index::all(step)?;
        if all.is_empty() {
            return Ok(());
        }
        let changes = self.assessor.sources.changes(&current.sources, &snapshot.sources)?;
        let touched = if changes.coverage_changed { all } else { index::touched(&changes, step)? };
        request_rescores(touched, snapshot.at, step)
    }

    /// Keeps new evidence, and asks for a rescore of each scan that it may touch.
    fn admit(&self, tenant: &str, EvidenceAdded { pieces, at }: EvidenceAdded, step: &mut Step) -> Result<(), Fault> {
        let (mut changes, mut touches_all) = (proofline_advisories::Changes::default(), false);
        for piece in pieces {
            let key = format!("{}{}/{}/{}", evidence_prefix(tenant), piece.kind, piece.subject, piece.blob.hex());
            if step.get::<EvidenceRef>(&key)?.is_some() {
                continue;
            }
            step.put(key, &piece);
            // Evidence has its ids in capitals, and GitHub writes all of its own but the prefix in small letters.
            let spellings = |id: String| {
                [id.split_once('-').map(|(prefix, rest)| format!("{prefix}-{}", rest.to_ascii_lowercase())), Some(id)]
            };
            match piece.kind {
                EvidenceKind::Sinks => {
                    let ids = self.assessor.blobs.get_json::<SinkList>(piece.blob)?.into_keys();
                    changes.vulnerability_ids.extend(ids.flat_map(spellings).flatten());
                }
                EvidenceKind::Vex => changes.vulnerability_ids.extend(spellings(piece.subject).into_iter().flatten()),
                EvidenceKind::Runtime | EvidenceKind::Containment | EvidenceKind::Provenance => {
                    changes.package_keys.extend([piece.subject])
                }
                EvidenceKind::Symbols | EvidenceKind::Waivers | EvidenceKind::Expiry => touches_all = true,
            }
        }
        let touched = if touches_all { index::all(step)? } else { index::touched(&changes, step)? };
        request_rescores(touched, at, step)
    }

    fn policy(&self, subject: &Subject, step: &Step) -> Result<Policy, Fault> {
        let blobs = &self.assessor.blobs;
        Ok(match (subject.options.policy, step.get::<PolicyPublished>(POLICY_KEY)?) {
            (Some(own), _) => blobs.get_json(own)?,
            (None, Some(published)) => blobs.get_json::<PolicySet>(published.policies)?.of(&subject.tenant).clone(),
            (None, None) => Policy::default(),
        })
    }

    fn assess(
        &self,
        context: &Context,
        analysis: Analysis,
        tracked: Option<Tracked>,
        asked: Option<Asked>,
        at: Timestamp,
        step: &mut Step,
    ) -> Result<(), Fault> {
        let scan = analysis.subject.scan_id;
        let feeds = step.get::<SnapshotPublished>(SNAPSHOT_KEY)?.unwrap_or_default().sources;
        let (policy, mut evidence) = (self.policy(&analysis.subject, step)?, analysis.subject.options.evidence.clone());
        for tenant in ["", &analysis.subject.tenant] {
            evidence.extend(step.scan(&evidence_prefix(tenant))?.into_iter().map(|(_, piece)| piece));
        }
        let mut basis =
            Basis { assessor: VERSION, matcher: proofline_advisories::MATCHER_VERSION, feeds, policy, evidence };
        let (facts, watched, used) = self.assessor.assess_and_watch(&analysis, &basis)?;
        basis.evidence = used;
        if tracked.as_ref().is_none_or(|tracked| tracked.watched != watched || tracked.analysis != analysis) {
            index::update(scan, &tracked.map(|tracked| tracked.watched).unwrap_or_default(), &watched, step);
            step.put(scan_key(scan), &Tracked { analysis: analysis.clone(), watched });
        }

        let (sent_key, substance) = (sent_key(scan), substance(&facts, &basis));
        let sent: Sent = step.get(&sent_key)?.unwrap_or_default();
        if asked.is_none() && sent.substance == substance {
            return Ok(());
        }
        let sequence = sent.sequence + 1;
        let last_asked = asked.as_ref().map_or(sent.last_asked, |asked| asked.at.max(sent.last_asked));
        step.put(sent_key, &Sent { sequence, substance, last_asked });
        let assessment = Assessment { schema: "proofline/assessment@1".into(), analysis, basis, facts };
        let stamp = assessment.analysis.subject.stamp();
        let assessment = self.assessor.blobs.put_document(&assessment)?;
        let node = proofline_proof::ledger::assessment_node(stamp, assessment.hash);
        step.emit(context, Some(node), Assessed { assessment, sequence, asked, at })
    }
}
