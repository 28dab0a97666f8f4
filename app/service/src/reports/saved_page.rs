//! Gathers the answers that the console's page of one scan would ask a server for.

use crate::entropy::{self, Windows};
use crate::revision::Revision;
use crate::{attestation, explanation, history};
use anyhow::Result;
use proofline_api::proofs::Proof;
use proofline_schemas::report::Report;
use serde_json::{Map, Value, to_value};

/// The page as one file. `report` is the revision's, and may have been narrowed.
pub fn saved_page(revision: &Revision, report: &Report) -> Result<Vec<u8>> {
    let mut answers = Map::new();
    let mut add = |path: &str, answer: Value| answers.insert(format!("scans/{}/{path}", report.scan_id), answer);

    let mut history = history::of_scan(revision.instance, &revision.scan)?;
    history.retain(|entry| entry.revision <= report.revision);
    add("report", to_value(report)?);
    add("history", to_value(history)?);
    add("entropy", to_value(entropy::of_layers(revision, Windows::LeftOut)?)?);
    add("attestation", to_value(attestation::check_signatures(revision))?);
    add("proofs", to_value(explanation::of_image(revision)?)?);
    for proof in explanation::all(revision)? {
        let name = match &proof {
            Proof::Finding { finding, .. } if report.findings.iter().all(|shown| shown.key != finding.key) => continue,
            Proof::Finding { finding, .. } => &finding.key,
            Proof::Unknown { unknown, .. } => &unknown.id,
        };
        add(&format!("proofs/{name}"), to_value([&proof])?);
    }
    Ok(proofline_console::saved_page(report, answers.into()).into_bytes())
}
