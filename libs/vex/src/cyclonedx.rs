//! The `analysis` of vulnerabilities in CycloneDX 1.4 to 1.6.

use crate::VexError;
use crate::json::Node;
use proofline_advisories::Purl;
use proofline_schemas::vex::{Justification, Statement, Target, VexStatus};
use std::collections::HashMap;

fn status(node: &Node) -> Result<VexStatus, VexError> {
    Ok(match node.required()? {
        "not_affected" | "false_positive" => VexStatus::NotAffected,
        "resolved" | "resolved_with_pedigree" => VexStatus::Fixed,
        "exploitable" => VexStatus::Affected,
        "in_triage" => VexStatus::UnderInvestigation,
        other => return Err(node.error(format!("CycloneDX has no state {other:?}"))),
    })
}

fn justification(node: &Node) -> Result<Option<Justification>, VexError> {
    Ok(Some(match node.text() {
        None => return Ok(None),
        Some("code_not_present") => Justification::CodeNotPresent,
        Some("code_not_reachable") => Justification::NotInExecutePath,
        Some("requires_configuration" | "requires_dependency" | "requires_environment") => {
            Justification::NotControllable
        }
        Some(text) if text.starts_with("protected_") => Justification::Mitigated,
        Some(other) => return Err(node.error(format!("CycloneDX has no justification {other:?}"))),
    }))
}

pub fn read(root: &Node) -> Result<Vec<Statement>, VexError> {
    let (metadata, mut purls, mut statements) = (root.at("metadata"), HashMap::new(), Vec::new());
    let mut components = [root.at("components").items()?, vec![metadata.at("component")]].concat();
    while let Some(component) = components.pop() {
        components.extend(component.at("components").items()?);
        purls.extend(component.at("bom-ref").text().zip(component.at("purl").text()));
    }
    let (issued, author) =
        (metadata.at("timestamp").parsed()?.unwrap_or_default(), metadata.at("supplier").at("name").text());
    for vulnerability in root.at("vulnerabilities").items()? {
        let analysis = vulnerability.at("analysis");
        if !analysis.at("state").is_present() {
            continue;
        }
        let (status, mut targets) = (status(&analysis.at("state"))?, Vec::new());
        for affected in vulnerability.at("affects").items()? {
            // A link into another BOM ends in a reference, which most tools make the purl.
            let reference = affected.at("ref").required()?;
            let local =
                reference.strip_prefix("urn:cdx:").and_then(|link| Some(link.split_once('#')?.1)).unwrap_or(reference);
            let (component, versions) = (purls.get(local).copied().unwrap_or(local), affected.at("versions").items()?);
            match Purl::parse_lenient(component).ok().filter(|purl| purl.version.is_none() && !versions.is_empty()) {
                None => targets.push(component.to_owned()),
                // A range is kept as it is written, and so matches nothing.
                Some(purl) => {
                    let agrees = |entry: &&Node| {
                        entry.at("status").text() != Some("affected")
                            || status != VexStatus::NotAffected
                            || versions.len() == 1
                    };
                    let listed = versions
                        .iter()
                        .filter(agrees)
                        .filter_map(|entry| entry.at("version").text().or(entry.at("range").text()));
                    targets.extend(
                        listed.map(|version| Purl { version: Some(version.into()), ..purl.clone() }.to_string()),
                    );
                }
            }
        }
        let aliases =
            vulnerability.at("references").items()?.into_iter().filter_map(|reference| reference.at("id").text());
        statements.push(Statement {
            vulnerabilities: [vulnerability.at("id").required()?]
                .into_iter()
                .chain(aliases)
                .map(str::to_owned)
                .collect(),
            targets: targets.into_iter().map(|component| Target { component, within: None }).collect(),
            status,
            justification: justification(&analysis.at("justification"))?,
            detail: analysis.at("detail").text().unwrap_or_default().into(),
            author: author.unwrap_or("unknown").into(),
            time: analysis.at("lastUpdated").parsed()?.or(analysis.at("firstIssued").parsed()?).unwrap_or(issued),
        });
    }
    Ok(statements)
}
