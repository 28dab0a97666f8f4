//! The ledgers behind a revision's numbers, as `score explain`, the API and the console give them.

use crate::revision::Revision;
use anyhow::Result;
use proofline_schemas::callgraph::Witness;
use proofline_schemas::events::{ScoredFinding, ScoredUnknown};
use proofline_schemas::proof::{DsseEnvelope, ProofNode};
use proofline_schemas::reach::Reachability;
use proofline_schemas::report::{Finding, Reason, Unknown, Verdict};
use proofline_schemas::{Digest, ScanId, Score};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;

#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct ImageProof {
    pub scan_id: ScanId,
    pub image: String,
    pub revision: i32,
    pub score: Score,
    pub verdict: Verdict,
    pub proof_root: Digest,
    pub reasons: Vec<Reason>,
    pub nodes: Vec<ProofNode>,
    /// Exactly as it was signed.
    #[schemars(with = "proofline_schemas::proof::Manifest")]
    pub manifest: serde_json::Value,
    pub envelopes: Envelopes,
}

#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Envelopes {
    pub manifest: DsseEnvelope,
    pub proof_root: DsseEnvelope,
}

/// The ledger of a finding or of an unknown.
#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(untagged)]
pub enum Proof {
    Finding { finding: Box<Finding>, nodes: Vec<ProofNode>, path: Option<Witness> },
    Unknown { unknown: Box<Unknown>, nodes: Vec<ProofNode> },
}

impl From<ScoredUnknown> for Proof {
    fn from(ScoredUnknown { unknown, ledger }: ScoredUnknown) -> Self {
        Self::Unknown { unknown: Box::new(unknown), nodes: ledger }
    }
}

pub fn of_image(revision: &Revision) -> Result<ImageProof> {
    #[derive(Deserialize)]
    struct OwnLedger {
        reasons: Vec<Reason>,
        ledger: Vec<ProofNode>,
    }
    let (Revision { scan, scored, .. }, result) = (revision, revision.part_of_result::<OwnLedger>()?);
    Ok(ImageProof {
        scan_id: scan.scan_id,
        image: scan.image.clone(),
        revision: scored.revision,
        score: scored.score,
        verdict: scored.verdict,
        proof_root: scored.proof_root,
        reasons: result.reasons,
        nodes: result.ledger,
        manifest: serde_json::from_slice(&scored.manifest.payload.0)?,
        envelopes: Envelopes { manifest: scored.manifest.clone(), proof_root: scored.root.clone() },
    })
}

/// By a vulnerability's id or alias, a finding's key or proofRef, or an unknown's id. Empty if there is none.
pub fn named(revision: &Revision, name: &str) -> Result<Vec<Proof>> {
    // The console asks by key, and that takes one event to answer.
    if let Some(scored) = revision.catalog.unchanged_finding(&revision.scan, revision.scored.revision, name)? {
        return with_paths(revision, vec![scored]);
    }
    if let Some(scored) = revision.result()?.unknowns.into_iter().find(|scored| scored.unknown.id == name) {
        return Ok(vec![scored.into()]);
    }
    let mut findings = revision.catalog.recorded_findings(&revision.scan, revision.scored.revision)?;
    findings.retain(|ScoredFinding { finding, .. }| {
        let names = [&finding.id, &finding.key, &finding.proof_ref.to_string()].map(String::clone);
        names.iter().chain(&finding.aliases).any(|known| known.eq_ignore_ascii_case(name))
    });
    with_paths(revision, findings)
}

/// Every finding's and every unknown's.
pub fn all(revision: &Revision) -> Result<Vec<Proof>> {
    let findings = revision.catalog.recorded_findings(&revision.scan, revision.scored.revision)?;
    let unknowns = revision.result()?.unknowns.into_iter().map(Proof::from);
    Ok(with_paths(revision, findings)?.into_iter().chain(unknowns).collect())
}

fn with_paths(revision: &Revision, mut findings: Vec<ScoredFinding>) -> Result<Vec<Proof>> {
    findings.sort_by(|a, b| a.finding.rank().cmp(&b.finding.rank()));
    let mut paths = BTreeMap::new();
    if findings.iter().any(|scored| scored.finding.reachability == Reachability::Reachable) {
        let facts = revision.assessment()?.facts.findings.into_iter();
        paths.extend(facts.filter_map(|facts| Some((facts.key, facts.reach.witness?))));
    }
    let proof = |ScoredFinding { finding, ledger }| Proof::Finding {
        path: paths.remove(&finding.key),
        finding: Box::new(finding),
        nodes: ledger,
    };
    Ok(findings.into_iter().map(proof).collect())
}
