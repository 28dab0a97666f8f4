//! Answers one question by reading every scan of the fleet.

use super::scan_index::{Interner, ScanIndex};
use super::upgrades::rank_upgrades;
use crate::instance::Instance;
use crate::revision::{Revision, inventory};
use anyhow::Result;
use proofline_api::fleet::{Search, SearchResult, Upgrade};
use proofline_api::scans::ScanSet;
use proofline_schemas::catalog::ScanSummary;
use std::cmp::Reverse;
use std::sync::Arc;

/// In the order of their ids.
fn scans(instance: &Instance, which: ScanSet) -> Result<Vec<ScanSummary>> {
    let mut scans = instance.settled_catalog()?.scans("")?;
    scans.retain(|scan| scan.in_fleet || which == ScanSet::All);
    Ok(scans)
}

/// The riskiest first.
pub fn ranked_scans(instance: &Instance, which: ScanSet) -> Result<Vec<ScanSummary>> {
    let mut scans = scans(instance, which)?;
    scans.sort_by_key(|scan| (Reverse(scan.score), scan.scan_id));
    Ok(scans)
}

pub fn search(instance: &Instance, search: &Search) -> Result<SearchResult> {
    let catalog = instance.catalog()?;
    let scans = scans(instance, ScanSet::Fleet)?;
    // No package is called so, and reading the inventories is most of the work.
    let is_cve = search.name.get(..4).is_some_and(|start| start.eq_ignore_ascii_case("CVE-"));
    let mut interner = Interner::default();
    let mut found = Vec::new();
    for scan in &scans {
        let mut packages = Arc::default();
        if !is_cve {
            let image = Revision::load(instance, scan.clone(), None)?.assembled_image_hash()?;
            packages = interner.packages(inventory(instance.blobs(), image)?);
        }
        let index = ScanIndex::new(&mut interner, catalog.findings(scan, scan.revision)?, packages);
        for hit in index.find(&search.name).filter(|hit| hit.answers(search)) {
            found.push((hit.worst, index.occurrence(scan, hit)));
        }
    }
    found.sort_by_key(|(worst, _)| Reverse(*worst));
    let occurrences = found.into_iter().map(|(_, occurrence)| occurrence).collect();
    Ok(SearchResult { occurrences, images: scans.len() })
}

pub fn upgrades(instance: &Instance, top: usize) -> Result<Vec<Upgrade>> {
    let catalog = instance.catalog()?;
    let mut interner = Interner::default();
    let mut indexes = Vec::new();
    for scan in scans(instance, ScanSet::Fleet)?.iter().filter(|scan| scan.findings.fixable > 0) {
        let findings = catalog.findings(scan, scan.revision)?;
        indexes.push((scan.scan_id, ScanIndex::new(&mut interner, findings, Arc::default())));
    }
    let mut upgrades = rank_upgrades(indexes.iter().map(|(scan, index)| (*scan, index.fixes())));
    upgrades.truncate(top);
    Ok(upgrades)
}
