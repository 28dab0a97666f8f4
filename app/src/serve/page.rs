//! The console's page of one scan as a single file, which holds the answers that the page would ask a server for.

use super::api::{Attestation, Entropy};
use super::assets::{SCAN_SCRIPTS, STANDALONE_SCRIPT, STYLES};
use crate::explanation::{self, Proof};
use crate::history::history;
use crate::revision::Revision;
use anyhow::Result;
use base64::prelude::*;
use proofline_schemas::Digest;
use proofline_schemas::report::Report;
use serde_json::{Value, json};

/// Text as the content of an element, or of an attribute in double quotes.
pub fn escape(text: &str) -> String {
    crate::output::plain(text).replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace('"', "&quot;")
}

/// One module from several. Their top-level names differ, so it is enough to drop the imports.
fn bundle() -> String {
    let (mut script, mut is_in_import) = (String::new(), false);
    for line in SCAN_SCRIPTS.iter().chain(STANDALONE_SCRIPT).flat_map(|(_, text)| text.lines()) {
        if is_in_import || line.starts_with("import ") {
            is_in_import = !line.ends_with(';');
        } else {
            script.extend([line.strip_prefix("export ").unwrap_or(line), "\n"]);
        }
    }
    script
}

/// By their paths under the API's root.
fn answers(revision: &Revision, report: &Report) -> Result<Value> {
    let mut entries = history(revision.catalog, revision.blobs, &revision.scan)?;
    entries.retain(|entry| entry.revision <= report.revision);
    let parts = [
        ("report", serde_json::to_value(report)?),
        ("history", serde_json::to_value(entries)?),
        ("entropy", serde_json::to_value(Entropy::of(revision, false)?)?),
        ("attestation", serde_json::to_value(Attestation::of(revision))?),
        ("proofs", serde_json::to_value(explanation::of_image(revision)?)?),
    ];
    let mut answers = json!({});
    for (name, answer) in parts {
        answers[format!("scans/{}/{name}", report.scan_id)] = answer;
    }
    for proof in explanation::all(revision)? {
        let name = match &proof {
            Proof::Finding { finding, .. } if report.findings.iter().all(|shown| shown.key != finding.key) => continue,
            Proof::Finding { finding, .. } => &finding.key,
            Proof::Unknown { unknown, .. } => &unknown.id,
        };
        answers[format!("scans/{}/proofs/{name}", report.scan_id)] = serde_json::to_value([&proof])?;
    }
    Ok(answers)
}

pub fn render(revision: &Revision, report: &Report) -> Result<Vec<u8>> {
    let (script, style) = (bundle(), STYLES.iter().map(|(_, text)| *text).collect::<String>());
    let [script_hash, style_hash] = [&script, &style].map(|text| BASE64_STANDARD.encode(Digest::of(text.as_bytes()).0));
    // With no `<`, nothing in it can end its element.
    let data =
        json!({"scanId": report.scan_id, "answers": answers(revision, report)?}).to_string().replace('<', "\\u003c");
    let (image, verdict, score) = (escape(&report.image), report.verdict, report.score);
    Ok(format!(
        r#"<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; script-src 'sha256-{script_hash}'; style-src 'sha256-{style_hash}'; base-uri 'none'; form-action 'none'; require-trusted-types-for 'script'">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>{image} · Proofline</title>
<style>{style}</style>
</head>
<body>
<noscript>{image}: the verdict is {verdict}, and the score {score:.2}. The rest of this report needs JavaScript.</noscript>
<script type="application/json" id="embedded">{data}</script>
<script type="module">{script}</script>
</body>
</html>
"#
    )
    .into_bytes())
}
