//! Ranks single upgrades by the sum of the scores of the open findings that each fixes.

use proofline_advisories::{Purl, version};
use proofline_api::fleet::Upgrade;
use proofline_schemas::inventory::Ecosystem;
use proofline_schemas::report::Finding;
use proofline_schemas::{ScanId, Score};
use std::cmp::Reverse;
use std::collections::HashMap;
use std::sync::Arc;

/// The upgrade that would close one finding.
pub struct FixTarget {
    /// As [`Upgrade::line`].
    pub line: String,
    ecosystem: Ecosystem,
    package: String,
    version: String,
}

impl FixTarget {
    /// `None` unless the finding is open and has a fix.
    pub fn of(finding: &Finding) -> Option<Self> {
        if !finding.is_open() {
            return None;
        }
        let version = finding.fixed_version.clone()?;
        let mut purl = Purl::parse_lenient(finding.purl.as_deref()?).ok()?;
        purl.version = None;
        purl.qualifiers.retain(|key, _| key == "distro");
        let ecosystem = purl.kind.parse().unwrap_or(Ecosystem::Generic);
        Some(Self { line: purl.to_string(), ecosystem, package: finding.package.clone(), version })
    }

    fn is_below(&self, other: &Self) -> bool {
        self.version != other.version
            && version::compare(self.ecosystem, &other.version, &self.version).is_some_and(|order| order.is_gt())
    }
}

/// The findings of one package line, summed.
pub struct Fix {
    /// The highest version that any of them needs.
    pub target: Arc<FixTarget>,
    pub risk: Score,
    pub findings: usize,
}

impl Fix {
    pub fn empty(target: &Arc<FixTarget>) -> Self {
        Self { target: target.clone(), risk: Score::ZERO, findings: 0 }
    }

    pub fn add(&mut self, other: &Self) {
        if self.target.is_below(&other.target) {
            self.target = other.target.clone();
        }
        self.risk = self.risk + other.risk;
        self.findings += other.findings;
    }
}

struct FleetFix {
    sum: Fix,
    scans: Vec<ScanId>,
}

/// It takes each scan with its fixes. The upgrade that removes the most risk is first.
pub fn rank_upgrades<'a>(fleet: impl Iterator<Item = (ScanId, &'a [Fix])>) -> Vec<Upgrade> {
    let mut by_line = HashMap::<&str, FleetFix>::new();
    for (scan, fixes) in fleet {
        for fix in fixes {
            let total = by_line.entry(&fix.target.line);
            let total = total.or_insert_with(|| FleetFix { sum: Fix::empty(&fix.target), scans: Vec::new() });
            total.sum.add(fix);
            total.scans.push(scan);
        }
    }
    let describe = |FleetFix { sum, scans }| Upgrade {
        package: sum.target.package.clone(),
        line: sum.target.line.clone(),
        to: sum.target.version.clone(),
        risk_removed: sum.risk,
        findings: sum.findings,
        images: scans.len(),
        scans,
    };
    let mut ranked: Vec<_> = by_line.into_values().map(describe).collect();
    ranked.sort_by(|a, b| (Reverse(a.risk_removed), &a.line).cmp(&(Reverse(b.risk_removed), &b.line)));
    ranked
}
