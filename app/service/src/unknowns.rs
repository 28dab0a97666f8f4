//! The facts that are missing, ranked.

use crate::instance::Instance;
use crate::lookup::find_scan;
use crate::revision::Revision;
use anyhow::Result;
use proofline_api::fleet::UnknownEntry;
use proofline_schemas::catalog::ScanSummary;
use std::cmp::Reverse;

/// In the order of the revision's result. Each has a remedy that can be pasted.
pub(crate) fn of_revision(revision: &Revision) -> Result<Vec<UnknownEntry>> {
    let ScanSummary { scan_id, image, image_digest, .. } = &revision.scan;
    let command = format!("proofline scan {}", shlex::try_quote(image).unwrap_or_default());
    let mut entries = Vec::new();
    for scored in revision.result()?.unknowns {
        let mut unknown = scored.unknown;
        unknown.remedy = unknown.remedy.replace("proofline scan IMAGE", &command);
        entries.push(UnknownEntry { unknown, scan_id: *scan_id, image: image.clone(), artifact_digest: *image_digest });
    }
    Ok(entries)
}

/// Those of the latest revisions of these scans, the highest score first.
pub fn of_scans(instance: &Instance, scans: Vec<ScanSummary>) -> Result<Vec<UnknownEntry>> {
    let mut entries = Vec::new();
    for scan in scans {
        entries.extend(of_revision(&Revision::load(instance, scan, None)?)?);
    }
    entries.sort_by_key(|entry| Reverse(entry.unknown.score));
    Ok(entries)
}

/// Those of the scan that a user names, or else of the fleet.
pub fn ranked(instance: &Instance, scan: Option<&str>) -> Result<Vec<UnknownEntry>> {
    let scans = match scan {
        Some(text) => vec![find_scan(instance, text)?],
        None => instance.settled_catalog()?.scans("")?.into_iter().filter(|scan| scan.in_fleet).collect(),
    };
    of_scans(instance, scans)
}
