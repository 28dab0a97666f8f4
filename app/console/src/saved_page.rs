//! The console's page of one scan as a single file.

use crate::assets::{SCAN_SCRIPTS, STANDALONE_SCRIPT, STYLES};
use base64::prelude::*;
use proofline_schemas::Digest;
use proofline_schemas::report::Report;
use serde_json::{Value, json};

/// Text as the content of an element, or of an attribute in double quotes.
pub fn escape(text: &str) -> String {
    proofline_text::plain(text).replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace('"', "&quot;")
}

/// One module from several. Their top-level names differ, so it is enough to drop the imports.
fn joined_scripts() -> String {
    let mut script = String::new();
    let mut is_in_import = false;
    for asset in SCAN_SCRIPTS.iter().chain(STANDALONE_SCRIPT) {
        for line in asset.text.lines() {
            if is_in_import || line.starts_with("import ") {
                is_in_import = !line.ends_with(';');
            } else {
                script += line.strip_prefix("export ").unwrap_or(line);
                script += "\n";
            }
        }
    }
    script
}

/// As a content security policy names an inline script or style.
fn hash_of(text: &str) -> String {
    BASE64_STANDARD.encode(Digest::of(text.as_bytes()).0)
}

/// `answers` holds what the page would ask a server for, by each answer's path under the API's root.
pub fn saved_page(report: &Report, answers: Value) -> String {
    let script = joined_scripts();
    let script_hash = hash_of(&script);
    let style: String = STYLES.iter().map(|asset| asset.text).collect();
    let style_hash = hash_of(&style);
    // With no `<`, nothing in the data can end its element.
    let data = json!({"scanId": report.scan_id, "answers": answers}).to_string().replace('<', "\\u003c");
    let image = escape(&report.image);
    let Report { verdict, score, .. } = report;
    format!(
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
}
