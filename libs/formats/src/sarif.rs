//! SARIF 2.1.0, shaped for code-scanning services: a rule for each vulnerability and a result for each open finding.

use crate::{TOOL, TOOL_VERSION};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use proofline_schemas::advisory::Severity;
use proofline_schemas::report::{Finding, Report};
use serde_json::{Value, json};
use std::collections::HashMap;

const PATH: &AsciiSet = &NON_ALPHANUMERIC.remove(b'/').remove(b'.').remove(b'-').remove(b'_');
/// GitHub refuses a longer description.
const MAX_DESCRIPTION_CHARACTERS: usize = 1000;
const SHORT_DESCRIPTION_CHARACTERS: usize = 120;

/// SARIF reads brackets as links and braces as placeholders.
fn message(text: &str) -> Value {
    let no_links = text.replace('\\', "\\\\").replace('[', "\\[").replace(']', "\\]");
    json!({"text": no_links.replace('{', "{{").replace('}', "}}")})
}

fn level(finding: &Finding) -> &'static str {
    match Severity::of_cvss(finding.cvss) {
        Severity::Critical | Severity::High => "error",
        Severity::Medium => "warning",
        _ => "note",
    }
}

fn rule(finding: &Finding) -> Value {
    let summary = if finding.summary.is_empty() { &finding.id } else { &finding.summary };
    let cut = |length| message(&summary.chars().take(length).collect::<String>());
    json!({
        "id": finding.id,
        "shortDescription": cut(SHORT_DESCRIPTION_CHARACTERS),
        "fullDescription": cut(MAX_DESCRIPTION_CHARACTERS / 2),
        "help": message(summary),
        "helpUri": format!("https://osv.dev/vulnerability/{}", utf8_percent_encode(&finding.id, PATH)),
        "defaultConfiguration": {"level": level(finding)},
        "properties": {
            "security-severity": format!("{:.1}", finding.cvss.to_f64()),
            "tags": ["security", "vulnerability"],
        },
    })
}

/// `path` is the file that shows the finding's component, from the image's root.
fn result(finding: &Finding, rule_index: usize, path: &str) -> Value {
    let Finding { id, package, version, score, reachability, reachability_detail, .. } = finding;
    let fix = match &finding.fixed_version {
        Some(fixed) => format!("Fixed in {fixed}"),
        None => "No fix is known".to_owned(),
    };
    let text = format!(
        "{package} {version} has {id}, with score {score:.2}. {fix}. Reachability is {reachability}: {reachability_detail}."
    );
    json!({
        "ruleId": id,
        "ruleIndex": rule_index,
        "level": level(finding),
        "message": message(&text),
        "locations": [{
            "physicalLocation": {
                "artifactLocation": {"uri": utf8_percent_encode(path, PATH).to_string()},
                "region": {"startLine": 1},
            },
            "logicalLocations": [{"name": package, "fullyQualifiedName": finding.component}],
        }],
        // Every system package has the same location, so this is what tells their alerts apart.
        "partialFingerprints": {"primaryLocationLineHash": format!("{}:1", finding.key)},
        "properties": {
            "score": score,
            "reachability": reachability,
            "kev": finding.kev,
            "fixedVersion": finding.fixed_version,
            "proofRef": finding.proof_ref,
        },
    })
}

pub fn sarif(report: &Report) -> Vec<u8> {
    let components: HashMap<_, _> = report.components.iter().map(|component| (&component.id, component)).collect();
    let mut rules = Vec::new();
    let mut rule_indexes = HashMap::new();
    let mut results = Vec::new();
    for finding in report.findings.iter().filter(|finding| finding.is_open()) {
        let index = *rule_indexes.entry(&finding.id).or_insert_with(|| {
            rules.push(rule(finding));
            rules.len() - 1
        });
        let path = components
            .get(&finding.component)
            .and_then(|component| component.evidence.iter().find_map(|file| file.path.strip_prefix('/')));
        results.push(result(finding, index, path.unwrap_or("sbom")));
    }
    let gaps = report.coverage.iter().filter(|line| !line.covered);
    let gaps = gaps.map(
        |line| json!({"level": "warning", "message": message(&format!("Not covered: {}: {}", line.name, line.detail))}),
    );
    let mut run = json!({
        "tool": {"driver": {"name": TOOL, "semanticVersion": TOOL_VERSION, "rules": rules}},
        "invocations": [{"executionSuccessful": true, "toolExecutionNotifications": gaps.collect::<Vec<_>>()}],
        "properties": {"image": report.image, "imageDigest": report.image_digest, "proofRoot": report.proof_root},
    });
    run["results"] = results.into();
    crate::json(&json!({"$schema": "https://json.schemastore.org/sarif-2.1.0.json", "version": "2.1.0", "runs": [run]}))
}
