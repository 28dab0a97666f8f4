//! Which scans hold a package or a vulnerability, so that a change in a feed finds its scans without reading any.

use proofline_advisories::Changes;
use proofline_core::{Fault, Step};
use proofline_schemas::ScanId;
use serde::{Deserialize, Serialize};
use std::collections::BTreeSet;

const ALL: &str = "all/";
const PACKAGES: &str = "package/";
const VULNERABILITIES: &str = "vulnerability/";
/// Ends a name within a key. Package names contain slashes.
const END: char = '\n';
/// With more changed names than this, reading the whole index is quicker than seeking each.
const MAX_SEEKS: usize = 2000;

/// The names under which a feed's change could alter a scan.
#[derive(Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Watched {
    /// With the image's digest, under which evidence about it finds it.
    pub packages: BTreeSet<String>,
    pub vulnerabilities: BTreeSet<String>,
}

pub fn update(scan: ScanId, old: &Watched, new: &Watched, step: &mut Step) {
    step.put(format!("{ALL}{scan}"), &());
    for (prefix, old, new) in
        [(PACKAGES, &old.packages, &new.packages), (VULNERABILITIES, &old.vulnerabilities, &new.vulnerabilities)]
    {
        old.difference(new).for_each(|name| step.delete(format!("{prefix}{name}{END}{scan}")));
        new.difference(old).for_each(|name| step.put(format!("{prefix}{name}{END}{scan}"), &()));
    }
}

pub fn remove(scan: ScanId, watched: &Watched, step: &mut Step) {
    update(scan, watched, &Watched::default(), step);
    step.delete(format!("{ALL}{scan}"));
}

fn scans_under(prefix: &str, step: &Step) -> Result<BTreeSet<ScanId>, Fault> {
    Ok(step.scan::<()>(prefix)?.iter().filter_map(|(scan, ())| scan.parse().ok()).collect())
}

pub fn all(step: &Step) -> Result<BTreeSet<ScanId>, Fault> {
    scans_under(ALL, step)
}

pub fn touched(changes: &Changes, step: &Step) -> Result<BTreeSet<ScanId>, Fault> {
    let mut scans = BTreeSet::new();
    for (prefix, names) in [(PACKAGES, &changes.package_keys), (VULNERABILITIES, &changes.vulnerability_ids)] {
        if names.len() <= MAX_SEEKS {
            for name in names {
                scans.extend(scans_under(&format!("{prefix}{name}{END}"), step)?);
            }
        } else {
            let entries = step.scan::<()>(prefix)?;
            let changed =
                entries.iter().filter_map(|(key, ())| key.rsplit_once(END)).filter(|(name, _)| names.contains(*name));
            scans.extend(changed.filter_map(|(_, scan)| scan.parse::<ScanId>().ok()));
        }
    }
    Ok(scans)
}
