//! The breakdowns behind a revision's numbers, as `score explain`, the API and the console give them.

use crate::revision::Revision;
use anyhow::Result;
use proofline_api::proofs::{Envelopes, ImageProof, Proof};
use proofline_schemas::events::{ScoredFinding, ScoredUnknown};
use proofline_schemas::proof::ProofNode;
use proofline_schemas::reach::Reachability;
use proofline_schemas::report::{Finding, Reason};
use serde::Deserialize;
use std::collections::BTreeMap;

pub fn of_image(revision: &Revision) -> Result<ImageProof> {
    #[derive(Deserialize)]
    struct OwnBreakdown {
        reasons: Vec<Reason>,
        #[serde(rename = "ledger")]
        nodes: Vec<ProofNode>,
    }
    let OwnBreakdown { reasons, nodes } = revision.part_of_result()?;
    let Revision { scan, scored, .. } = revision;
    Ok(ImageProof {
        scan_id: scan.scan_id,
        image: scan.image.clone(),
        revision: scored.revision,
        score: scored.score,
        verdict: scored.verdict,
        proof_root: scored.proof_root,
        reasons,
        nodes,
        manifest: serde_json::from_slice(&scored.manifest.payload.0)?,
        envelopes: Envelopes { manifest: scored.manifest.clone(), proof_root: scored.root.clone() },
    })
}

/// By a vulnerability's id or alias, a finding's key or proofRef, or an unknown's id. Empty if there is none.
pub fn named(revision: &Revision, name: &str) -> Result<Vec<Proof>> {
    // The console asks by key, and that takes one event to answer.
    if let Some(scored) = revision.catalog.unchanged_finding(&revision.scan, revision.scored.revision, name)? {
        return of_findings(revision, vec![scored]);
    }
    if let Some(scored) = revision.result()?.unknowns.into_iter().find(|scored| scored.unknown.id == name) {
        return Ok(vec![of_unknown(scored)]);
    }
    let mut findings = revision.recorded_findings()?;
    findings.retain(|scored| is_called(&scored.finding, name));
    of_findings(revision, findings)
}

fn is_called(finding: &Finding, name: &str) -> bool {
    let proof_ref = finding.proof_ref.to_string();
    let mut names = [&finding.id, &finding.key, &proof_ref].into_iter().chain(&finding.aliases);
    names.any(|known| known.eq_ignore_ascii_case(name))
}

/// Every finding's and every unknown's.
pub(crate) fn all(revision: &Revision) -> Result<Vec<Proof>> {
    let mut proofs = of_findings(revision, revision.recorded_findings()?)?;
    proofs.extend(revision.result()?.unknowns.into_iter().map(of_unknown));
    Ok(proofs)
}

fn of_unknown(scored: ScoredUnknown) -> Proof {
    Proof::Unknown { unknown: Box::new(scored.unknown), nodes: scored.ledger }
}

fn of_findings(revision: &Revision, mut findings: Vec<ScoredFinding>) -> Result<Vec<Proof>> {
    findings.sort_by(|a, b| a.finding.rank().cmp(&b.finding.rank()));
    let mut paths = BTreeMap::new();
    if findings.iter().any(|scored| scored.finding.reachability == Reachability::Reachable) {
        for facts in revision.assessment()?.facts.findings {
            if let Some(witness) = facts.reach.witness {
                paths.insert(facts.key, witness);
            }
        }
    }
    let mut proofs = Vec::new();
    for ScoredFinding { finding, ledger: nodes } in findings {
        let path = paths.remove(&finding.key);
        proofs.push(Proof::Finding { finding: Box::new(finding), nodes, path });
    }
    Ok(proofs)
}
