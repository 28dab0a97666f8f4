//! Which scans hold a package or a vulnerability, so that a change in a feed finds its scans without reading any.

use crate::state::{ALL_SCANS, END_OF_NAME, SCANS_BY_PACKAGE, SCANS_BY_VULNERABILITY, ScansByName, Watched};
use proofline_advisories::Changes;
use proofline_core::{Fault, StateStore, Step};
use proofline_schemas::ScanId;
use std::collections::BTreeSet;

/// With more changed names than this, reading the whole index is quicker than seeking each.
const MAX_SEEKS: usize = 2000;

pub fn update(scan: ScanId, old: &Watched, new: &Watched, step: &mut Step) {
    ALL_SCANS.put(step, &scan, &());
    update_names(&SCANS_BY_PACKAGE, scan, &old.packages, &new.packages, step);
    update_names(&SCANS_BY_VULNERABILITY, scan, &old.vulnerabilities, &new.vulnerabilities, step);
}

fn update_names(index: &ScansByName, scan: ScanId, old: &BTreeSet<String>, new: &BTreeSet<String>, step: &mut Step) {
    for name in old.difference(new) {
        index.of(name).delete(step, &scan);
    }
    for name in new.difference(old) {
        index.of(name).put(step, &scan, &());
    }
}

pub fn remove(scan: ScanId, watched: &Watched, step: &mut Step) {
    update(scan, watched, &Watched::default(), step);
    ALL_SCANS.delete(step, &scan);
}

fn scans_in(store: &StateStore<ScanId, ()>, step: &Step) -> Result<BTreeSet<ScanId>, Fault> {
    Ok(store.entries(step)?.iter().filter_map(|entry| entry.key.parse().ok()).collect())
}

pub fn all(step: &Step) -> Result<BTreeSet<ScanId>, Fault> {
    scans_in(&ALL_SCANS, step)
}

/// The scans that hold one of the changed packages or vulnerabilities.
pub fn touched(changes: &Changes, step: &Step) -> Result<BTreeSet<ScanId>, Fault> {
    let mut scans = scans_under(&SCANS_BY_PACKAGE, &changes.package_keys, step)?;
    scans.extend(scans_under(&SCANS_BY_VULNERABILITY, &changes.vulnerability_ids, step)?);
    Ok(scans)
}

fn scans_under(index: &ScansByName, names: &BTreeSet<String>, step: &Step) -> Result<BTreeSet<ScanId>, Fault> {
    let mut scans = BTreeSet::new();
    if names.len() <= MAX_SEEKS {
        for name in names {
            scans.extend(scans_in(&index.of(name), step)?);
        }
        return Ok(scans);
    }
    for entry in index.all_groups().entries(step)? {
        if let Some((name, scan)) = entry.key.rsplit_once(END_OF_NAME)
            && names.contains(name)
            && let Ok(scan) = scan.parse()
        {
            scans.insert(scan);
        }
    }
    Ok(scans)
}
