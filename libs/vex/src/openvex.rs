//! OpenVEX 0.0.1 and 0.2.0.

use crate::VexError;
use crate::json::Node;
use proofline_schemas::Timestamp;
use proofline_schemas::report::{Finding, Report};
use proofline_schemas::vex::{Statement, Target, VexStatus};
use serde_json::{Value, json};

const STATEMENT_KEYS: [&str; 15] = [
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
    "action_statement_timestamp",
];

/// The first version names a product with a bare string.
fn identifier(product: &Node) -> Result<String, VexError> {
    match product.text().or(product.at("identifiers").at("purl").text()) {
        Some(name) => Ok(name.to_owned()),
        None => Ok(product.at("@id").required()?.to_owned()),
    }
}

pub fn read(root: &Node) -> Result<Vec<Statement>, VexError> {
    // Canonical puts the document's own fields under `metadata`.
    let metadata = root.at("metadata");
    let document = if metadata.is_present() { &metadata } else { root };
    let issued = document.at("timestamp").parsed()?.unwrap_or_default();
    let author = document.at("author").text().unwrap_or("unknown");
    root.at("statements").items()?.iter().map(|node| read_statement(node, author, issued)).collect()
}

fn read_statement(node: &Node, author: &str, issued: Timestamp) -> Result<Statement, VexError> {
    // A misspelt `products` or `justification` would change what the statement covers.
    let mut keys = node.value.as_object().into_iter().flat_map(|object| object.keys());
    if let Some(key) = keys.find(|key| !STATEMENT_KEYS.contains(&key.as_str())) {
        return Err(node.at(key).error("OpenVEX has no such field"));
    }
    let vulnerability = node.at("vulnerability");
    let name = match vulnerability.text() {
        Some(name) => name,
        None => vulnerability.at("name").required()?,
    };
    let targets = read_targets(node)?;
    let detail = ["impact_statement", "action_statement", "status_notes"].iter().find_map(|key| node.at(key).text());
    Ok(Statement {
        vulnerabilities: [vec![name.to_owned()], vulnerability.at("aliases").texts()?].concat(),
        targets,
        status: node.at("status").parsed()?.ok_or_else(|| node.at("status").error("it is missing"))?,
        justification: node.at("justification").parsed()?,
        detail: detail.unwrap_or_default().into(),
        author: author.into(),
        time: node.at("last_updated").parsed()?.or(node.at("timestamp").parsed()?).unwrap_or(issued),
    })
}

fn read_targets(statement: &Node) -> Result<Vec<Target>, VexError> {
    let mut targets = Vec::new();
    for product in statement.at("products").items()? {
        let id = identifier(&product)?;
        let parts = [product.at("subcomponents").items()?, statement.at("subcomponents").items()?].concat();
        if parts.is_empty() {
            targets.push(Target { component: id.clone(), within: None });
        }
        for part in parts {
            targets.push(Target { component: identifier(&part)?, within: Some(id.clone()) });
        }
    }
    Ok(targets)
}

fn write_statement(finding: &Finding, image: &str) -> Value {
    let conclusion = &finding.vex;
    let mut product = json!({"@id": image});
    if let Some(purl) = &finding.purl {
        product["subcomponents"] = json!([{"@id": purl}]);
    }
    let mut statement = json!({
        "vulnerability": {"name": finding.id, "aliases": finding.aliases},
        "products": [product],
        "status": conclusion.status,
        "status_notes": conclusion.because,
    });
    match conclusion.status {
        VexStatus::NotAffected => {
            if let Some(justification) = conclusion.justification {
                statement["justification"] = json!(justification);
            }
            statement["impact_statement"] = json!(conclusion.because);
        }
        VexStatus::Affected => {
            let action = match &finding.fixed_version {
                Some(fixed) => format!("Upgrade {} to {fixed}.", finding.package),
                None => "No fix is published.".to_owned(),
            };
            statement["action_statement"] = json!(action);
        }
        VexStatus::Fixed | VexStatus::UnderInvestigation => {}
    }
    statement
}

/// Proofline's conclusion on each finding. Whether `not_affected` is allowed was settled when it was scored.
pub fn write(report: &Report) -> Value {
    let image = format!("pkg:oci/image@{}", report.image_digest.to_string().replace(':', "%3A"));
    // A statement with no subcomponent would speak for the whole image.
    let identified = report.findings.iter().filter(|finding| finding.purl.is_some());
    let statements: Vec<_> = identified.map(|finding| write_statement(finding, &image)).collect();
    json!({
        "@context": "https://openvex.dev/ns/v0.2.0",
        "@id": format!("urn:proofline:vex:{}", report.proof_root.hex()),
        "author": "Proofline",
        "timestamp": report.created_at,
        "version": report.revision,
        "statements": statements,
    })
}
