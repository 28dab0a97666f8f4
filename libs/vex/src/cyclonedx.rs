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

/// The reference within a BOM. A link into another BOM ends in one, which most tools make the purl.
fn local_reference(reference: &str) -> &str {
    match reference.strip_prefix("urn:cdx:").and_then(|link| link.split_once('#')) {
        Some((_, local)) => local,
        None => reference,
    }
}

/// A component at each listed version that the statement is about. A range is kept as it is written, and so matches
/// nothing.
fn at_versions(component: &str, versions: &[Node], status: VexStatus) -> Vec<String> {
    let purl = match Purl::parse_lenient(component) {
        Ok(purl) if purl.version.is_none() && !versions.is_empty() => purl,
        _ => return vec![component.to_owned()],
    };
    let mut components = Vec::new();
    for entry in versions {
        let contradicts = entry.at("status").text() == Some("affected") && status == VexStatus::NotAffected;
        if contradicts && versions.len() > 1 {
            continue;
        }
        if let Some(version) = entry.at("version").text().or(entry.at("range").text()) {
            components.push(Purl { version: Some(version.into()), ..purl.clone() }.to_string());
        }
    }
    components
}

pub fn read(root: &Node) -> Result<Vec<Statement>, VexError> {
    let metadata = root.at("metadata");
    let mut purls = HashMap::new();
    let mut statements = Vec::new();
    let mut components = [root.at("components").items()?, vec![metadata.at("component")]].concat();
    while let Some(component) = components.pop() {
        components.extend(component.at("components").items()?);
        if let Some(reference) = component.at("bom-ref").text()
            && let Some(purl) = component.at("purl").text()
        {
            purls.insert(reference, purl);
        }
    }
    let issued = metadata.at("timestamp").parsed()?.unwrap_or_default();
    let author = metadata.at("supplier").at("name").text();
    for vulnerability in root.at("vulnerabilities").items()? {
        let analysis = vulnerability.at("analysis");
        if !analysis.at("state").is_present() {
            continue;
        }
        let status = status(&analysis.at("state"))?;
        let mut targets = Vec::new();
        for affected in vulnerability.at("affects").items()? {
            let local = local_reference(affected.at("ref").required()?);
            let component = purls.get(local).copied().unwrap_or(local);
            let versions = affected.at("versions").items()?;
            targets.extend(at_versions(component, &versions, status));
        }
        let aliases =
            vulnerability.at("references").items()?.into_iter().filter_map(|reference| reference.at("id").text());
        let mut names = vec![vulnerability.at("id").required()?.to_owned()];
        names.extend(aliases.map(str::to_owned));
        statements.push(Statement {
            vulnerabilities: names,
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
