//! The findings and packages of one scan, searchable by name, in a form small enough to keep for a whole fleet.

use super::upgrades::{Fix, FixTarget};
use crate::revision::sort_findings;
use proofline_api::fleet::{Occurrence, Search};
use proofline_schemas::catalog::ScanSummary;
use proofline_schemas::reach::Reachability;
use proofline_schemas::report::Finding;
use proofline_schemas::{Digest, Score};
use serde::Deserialize;
use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::Arc;

/// As much of a component as a search needs.
#[derive(PartialEq, Eq, Hash, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Package {
    id: String,
    name: String,
    version: String,
    source_name: Option<String>,
}

pub type Packages = Arc<[Arc<Package>]>;

/// A finding with a blank `proof_ref`, which is all that most images' copies of it differ in.
struct SharedFinding {
    finding: Finding,
    fix: Option<Arc<FixTarget>>,
}

pub struct IndexedFinding {
    shared: Arc<SharedFinding>,
    proof_ref: Digest,
}

impl IndexedFinding {
    /// Its `proof_ref` is blank.
    pub fn without_proof(&self) -> &Finding {
        &self.shared.finding
    }

    pub fn to_finding(&self) -> Finding {
        Finding { proof_ref: self.proof_ref, ..self.shared.finding.clone() }
    }
}

/// Keeps one copy of each finding and package.
#[derive(Default)]
pub struct Interner {
    findings_by_key: HashMap<String, Vec<Arc<SharedFinding>>>,
    packages: HashSet<Arc<Package>>,
}

impl Interner {
    fn finding(&mut self, mut finding: Finding) -> IndexedFinding {
        let proof_ref = std::mem::take(&mut finding.proof_ref);
        let alike = self.findings_by_key.entry(finding.key.clone()).or_default();
        if let Some(known) = alike.iter().find(|known| known.finding == finding) {
            return IndexedFinding { shared: known.clone(), proof_ref };
        }
        let shared = Arc::new(SharedFinding { fix: FixTarget::of(&finding).map(Arc::new), finding });
        // A copy that only the interner holds belongs to no scan any more.
        alike.retain(|known| Arc::strong_count(known) > 1);
        alike.push(shared.clone());
        IndexedFinding { shared, proof_ref }
    }

    pub fn packages(&mut self, packages: Vec<Package>) -> Packages {
        packages.into_iter().map(|package| self.package(package)).collect()
    }

    fn package(&mut self, package: Package) -> Arc<Package> {
        if let Some(known) = self.packages.get(&package) {
            return known.clone();
        }
        let package = Arc::new(package);
        self.packages.insert(package.clone());
        package
    }
}

/// What has a name in a scan, by its index.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Named {
    Finding(u32),
    Package(u32),
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct NameEntry {
    hash: u16,
    named: Named,
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct PackageFinding {
    package: u32,
    finding: u32,
}

/// What ranks a hit. An open finding outranks any that is suppressed.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Rank {
    is_open: bool,
    score: Score,
}

/// A finding or a package that has the name that was searched for.
#[derive(Clone, Copy)]
pub struct Hit {
    named: Named,
    is_reachable: bool,
    /// That of its worst finding, if it has any.
    pub worst: Option<Rank>,
}

impl Hit {
    pub fn answers(&self, search: &Search) -> bool {
        self.is_reachable || !search.wants_only_reachable()
    }
}

pub struct ScanIndex {
    /// In the order of reports.
    findings: Vec<IndexedFinding>,
    pub packages: Packages,
    /// Sorted.
    names: Vec<NameEntry>,
    /// Sorted.
    package_findings: Vec<PackageFinding>,
    fixes: Vec<Fix>,
}

impl ScanIndex {
    pub fn new(interner: &mut Interner, mut findings: Vec<Finding>, packages: Packages) -> Self {
        sort_findings(&mut findings);
        let findings: Vec<_> = findings.into_iter().map(|finding| interner.finding(finding)).collect();
        Self {
            names: index_names(&findings, &packages),
            package_findings: index_packages(&findings, &packages),
            fixes: sum_fixes(&findings),
            findings,
            packages,
        }
    }

    /// In the order of reports.
    pub fn findings(&self) -> &[IndexedFinding] {
        &self.findings
    }

    pub fn fixes(&self) -> &[Fix] {
        &self.fixes
    }

    /// Where a vulnerability's id or alias, or a package's name or source name, occurs.
    pub fn find(&self, name: &str) -> impl Iterator<Item = Hit> {
        let hash = name_hash(name);
        // Hashes are spread evenly. Walking from where this one should be misses the cache less often than bisecting.
        let guess = (usize::from(hash) * self.names.len()) >> u16::BITS;
        let start = self.names[..guess].iter().rposition(|entry| entry.hash < hash).unwrap_or(0);
        let from_hash = self.names[start..].iter().skip_while(move |entry| entry.hash < hash);
        let candidates = from_hash.take_while(move |entry| entry.hash == hash).map(|entry| entry.named);
        candidates.filter(move |&named| self.has_name(named, name)).map(|named| self.hit(named))
    }

    fn has_name(&self, named: Named, name: &str) -> bool {
        let is_name = |known: &String| known.eq_ignore_ascii_case(name);
        match named {
            Named::Finding(index) => names_of_finding(self.findings[index as usize].without_proof()).any(is_name),
            Named::Package(index) => names_of_package(&self.packages[index as usize]).any(is_name),
        }
    }

    fn hit(&self, named: Named) -> Hit {
        let mut hit = Hit { named, is_reachable: false, worst: None };
        for finding in self.findings_of(named).map(IndexedFinding::without_proof) {
            hit.is_reachable |= finding.reachability == Reachability::Reachable;
            // The first is the worst.
            hit.worst.get_or_insert(Rank { is_open: finding.is_open(), score: finding.score });
        }
        hit
    }

    /// The finding itself, or all of the package's.
    fn findings_of(&self, named: Named) -> impl Iterator<Item = &IndexedFinding> {
        let mut itself = None;
        let mut of_package: &[PackageFinding] = &[];
        match named {
            Named::Finding(index) => itself = Some(index),
            Named::Package(index) => {
                let start = self.package_findings.partition_point(|entry| entry.package < index);
                let end = self.package_findings.partition_point(|entry| entry.package <= index);
                of_package = &self.package_findings[start..end];
            }
        }
        let indexes = itself.into_iter().chain(of_package.iter().map(|entry| entry.finding));
        indexes.map(|index| &self.findings[index as usize])
    }

    pub fn occurrence(&self, scan: &ScanSummary, hit: Hit) -> Occurrence {
        let package;
        let version;
        match hit.named {
            Named::Finding(index) => {
                let finding = self.findings[index as usize].without_proof();
                package = finding.package.clone();
                version = finding.version.clone();
            }
            Named::Package(index) => {
                let found = &self.packages[index as usize];
                package = found.name.clone();
                version = found.version.clone();
            }
        }
        let findings = self.findings_of(hit.named).map(IndexedFinding::to_finding).collect();
        Occurrence { scan_id: scan.scan_id, image: scan.image.clone(), package, version, findings }
    }
}

fn index_names(findings: &[IndexedFinding], packages: &[Arc<Package>]) -> Vec<NameEntry> {
    let mut entries = Vec::new();
    for (index, finding) in (0..).zip(findings) {
        for name in names_of_finding(finding.without_proof()) {
            entries.push(NameEntry { hash: name_hash(name), named: Named::Finding(index) });
        }
    }
    for (index, package) in (0..).zip(packages) {
        for name in names_of_package(package) {
            entries.push(NameEntry { hash: name_hash(name), named: Named::Package(index) });
        }
    }
    entries.sort_unstable();
    entries.dedup();
    entries.shrink_to_fit();
    entries
}

fn index_packages(findings: &[IndexedFinding], packages: &[Arc<Package>]) -> Vec<PackageFinding> {
    let indexes: HashMap<&String, u32> = packages.iter().map(|package| &package.id).zip(0..).collect();
    let mut entries = Vec::new();
    for (index, finding) in (0..).zip(findings) {
        if let Some(&package) = indexes.get(&finding.without_proof().component) {
            entries.push(PackageFinding { package, finding: index });
        }
    }
    entries.sort_unstable();
    entries
}

fn sum_fixes(findings: &[IndexedFinding]) -> Vec<Fix> {
    let mut by_line = BTreeMap::new();
    for IndexedFinding { shared, .. } in findings {
        if let Some(target) = &shared.fix {
            let own = Fix { target: target.clone(), risk: shared.finding.score, findings: 1 };
            by_line.entry(&target.line).or_insert_with(|| Fix::empty(target)).add(&own);
        }
    }
    by_line.into_values().collect()
}

fn names_of_finding(finding: &Finding) -> impl Iterator<Item = &String> {
    finding.aliases.iter().chain([&finding.id])
}

fn names_of_package(package: &Package) -> impl Iterator<Item = &String> {
    package.source_name.iter().chain([&package.name])
}

/// FNV-1a of the name in lower case, folded to 16 bits. A hit is confirmed against the name itself.
fn name_hash(name: &str) -> u16 {
    const OFFSET_BASIS: u32 = 0x811c_9dc5;
    const PRIME: u32 = 0x0100_0193;
    let mut hash = OFFSET_BASIS;
    for byte in name.bytes() {
        hash = (hash ^ u32::from(byte.to_ascii_lowercase())).wrapping_mul(PRIME);
    }
    (hash ^ (hash >> 16)) as u16
}
