//! The documents that people exchange. Each writer is a pure function of a [`Report`], so equal reports give equal bytes.

mod bom_index;
mod cyclonedx;
pub mod diff;
mod license;
mod read;
mod sarif;
mod spdx2;
mod spdx3;

pub use bom_index::bom_index;
pub use cyclonedx::{Encoding, Fragment, LinkedBom, cyclonedx, cyclonedx_with_fragments};
pub use read::{SbomError, read_sbom, read_sbom_value};
pub use sarif::sarif;
pub use spdx2::spdx2;
pub use spdx3::spdx3;

use proofline_advisories::Purl;
use proofline_schemas::Digest;
use proofline_schemas::inventory::Component;
use proofline_schemas::report::Report;
use std::collections::HashSet;

const TOOL: &str = "proofline";
const TOOL_VERSION: &str = env!("CARGO_PKG_VERSION");
const HASHED_ID_DIGITS: usize = 20;

/// Narrows a report to its usage view: what the entrypoint loads or may load, and the findings in that.
pub fn keep_used(report: &mut Report) {
    report.components.retain(|component| component.used_by_entrypoint);
    let used: HashSet<_> = report.components.iter().map(|component| component.id.clone()).collect();
    report.findings.retain(|finding| used.contains(&finding.component));
    for component in &mut report.components {
        component.depends_on.retain(|id| used.contains(id));
        component.owned_by.take_if(|id| !used.contains(id));
    }
}

/// A UUID of version 8, which leaves the meaning of its bits to the maker.
fn uuid(content: &[u8]) -> String {
    let mut digest = Digest::of(content);
    // These bits hold the version and the variant.
    digest.0[6] = digest.0[6] & 0x0f | 0x80;
    digest.0[8] = digest.0[8] & 0x3f | 0x80;
    let hex = digest.hex();
    [&hex[..8], &hex[8..12], &hex[12..16], &hex[16..20], &hex[20..32]].join("-")
}

/// Differs between the views, the revisions and the formats of one scan.
fn document_uuid(report: &Report, format: &str) -> String {
    let components = report.components.len();
    let findings = report.findings.len();
    uuid(format!("{} {} {format} {components} {findings}", report.proof_root, report.image).as_bytes())
}

/// A name for a component that is safe in any identifier.
fn hashed_id(id: &str) -> String {
    Digest::of(id.as_bytes()).hex()[..HASHED_ID_DIGITS].to_owned()
}

fn image_purl(report: &Report) -> String {
    let last = report.image.split('@').next().unwrap_or_default().trim_end_matches('/').rsplit('/').next();
    let name = last.and_then(|last| last.split(':').next()).filter(|name| !name.is_empty()).unwrap_or("image");
    Purl {
        kind: "oci".into(),
        name: name.to_lowercase(),
        version: Some(report.image_digest.to_string()),
        ..Purl::default()
    }
    .to_string()
}

/// The hash of a component that is one file. A package's evidence is only its metadata.
fn own_hash(component: &Component) -> Option<&str> {
    component.id.strip_prefix("bin:")
}

fn locations(component: &Component) -> impl Iterator<Item = String> {
    let files = component.evidence.iter().filter(|evidence| evidence.path.starts_with('/'));
    files.map(|evidence| match &evidence.member {
        Some(member) => format!("{}!/{member}", evidence.path),
        None => evidence.path.clone(),
    })
}

fn json(value: &impl serde::Serialize) -> Vec<u8> {
    let mut bytes = serde_json::to_vec_pretty(value).expect("every key is a string");
    bytes.push(b'\n');
    bytes
}
