//! OpenVEX 0.0.1 and 0.2.0.

use crate::VexError;
use crate::json::Node;
use proofline_schemas::report::{Finding, Report};
use proofline_schemas::vex::{Justification, Statement, Target, VexStatus};
use serde_json::{Value, json};

const STATEMENT_KEYS: [&str; 14] = [
    "@id",
    "version",
    "vulnerability",
    "vuln_description",
    "timestamp",
    "last_updated",
    "products",
    "subcomponents",
    "status",
    "supplier",
    "status_notes",
    "justification",
    "impact_statement",
    "action_statement",
];

/// The first version names a product with a bare string.
fn identifier(product: &Node) -> Result<String, VexError> {
    let named = product.text().or(product.at("identifiers").at("purl").text());
    named.map_or_else(|| product.at("@id").required(), Ok).map(str::to_owned)
}

pub fn read(root: &Node) -> Result<Vec<Statement>, VexError> {
    // Canonical puts the document's own fields under `metadata`.
    let document = Some(root.at("metadata")).filter(Node::is_present).unwrap_or(root.clone());
    let issued = document.at("timestamp").parsed()?.unwrap_or_default();
    let statement = |node: &Node| {
        // A misspelt `products` or `justification` would change what the statement covers.
        let mut keys = node.value.as_object().into_iter().flat_map(|object| object.keys());
        if let Some(key) =
            keys.find(|key| !STATEMENT_KEYS.contains(&key.as_str()) && *key != "action_statement_timestamp")
        {
            return Err(node.at(key).error("OpenVEX has no such field"));
        }
        let vulnerability = node.at("vulnerability");
        let name = vulnerability.text().map_or_else(|| vulnerability.at("name").required(), Ok)?;
        let mut targets = Vec::new();
        for product in node.at("products").items()? {
            let (id, parts) = (
                identifier(&product)?,
                [product.at("subcomponents").items()?, node.at("subcomponents").items()?].concat(),
            );
            targets.extend(parts.is_empty().then(|| Target { component: id.clone(), within: None }));
            for part in parts {
                targets.push(Target { component: identifier(&part)?, within: Some(id.clone()) });
            }
        }
        Ok(Statement {
            vulnerabilities: [vec![name.to_owned()], vulnerability.at("aliases").texts()?].concat(),
            targets,
            status: node.at("status").parsed()?.ok_or_else(|| node.at("status").error("it is missing"))?,
            justification: node.at("justification").parsed()?,
            detail: ["impact_statement", "action_statement", "status_notes"]
                .iter()
                .find_map(|key| node.at(key).text())
                .unwrap_or_default()
                .into(),
            author: document.at("author").text().unwrap_or("unknown").into(),
            time: node.at("last_updated").parsed()?.or(node.at("timestamp").parsed()?).unwrap_or(issued),
        })
    };
    root.at("statements").items()?.iter().map(statement).collect()
}

/// Proofline's conclusion on each finding. Whether `not_affected` is allowed was settled when it was scored.
pub fn write(report: &Report) -> Value {
    let image = format!("pkg:oci/image@{}", report.image_digest.to_string().replace(':', "%3A"));
    let statement = |finding: &Finding| {
        let conclusion = &finding.vex;
        let mut product = json!({"@id": image});
        finding.purl.iter().for_each(|purl| product["subcomponents"] = json!([{"@id": purl}]));
        let mut statement = json!({
            "vulnerability": {"name": finding.id, "aliases": finding.aliases},
            "products": [product],
            "status": conclusion.status,
            "status_notes": conclusion.because,
        });
        match (conclusion.status, &finding.fixed_version) {
            (VexStatus::NotAffected, _) => {
                conclusion.justification.iter().for_each(|why: &Justification| statement["justification"] = json!(why));
                statement["impact_statement"] = json!(conclusion.because);
            }
            (VexStatus::Affected, Some(fixed)) => {
                statement["action_statement"] = json!(format!("Upgrade {} to {fixed}.", finding.package))
            }
            (VexStatus::Affected, None) => statement["action_statement"] = json!("No fix is published."),
            _ => {}
        }
        statement
    };
    // A statement with no subcomponent would speak for the whole image.
    let statements: Vec<_> = report.findings.iter().filter(|finding| finding.purl.is_some()).map(statement).collect();
    json!({
        "@context": "https://openvex.dev/ns/v0.2.0",
        "@id": format!("urn:proofline:vex:{}", report.proof_root.hex()),
        "author": "Proofline",
        "timestamp": report.created_at,
        "version": report.revision,
        "statements": statements,
    })
}
