//! What one scan holds, in a form small enough to keep for a whole fleet: for `fleet find` and `fleet upgrades`.

use proofline_advisories::{Purl, version};
use proofline_schemas::catalog::ScanSummary;
use proofline_schemas::inventory::Ecosystem;
use proofline_schemas::reach::Reachability;
use proofline_schemas::report::Finding;
use proofline_schemas::{Digest, ScanId, Score};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use std::cmp::Reverse;
use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::Arc;

/// A package in an image.
#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Holder {
    pub scan_id: ScanId,
    pub image: String,
    pub package: String,
    pub version: String,
    /// Those that were asked about, or all of the package's. The worst is first.
    pub findings: Vec<Finding>,
}

#[derive(Clone, Default, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Upgrade {
    pub package: String,
    /// The package's purl with no version, and its distribution: releases have different fixes.
    pub line: String,
    /// The lowest version that fixes them all.
    pub to: String,
    pub risk_removed: Score,
    pub findings: usize,
    pub images: usize,
    pub scans: Vec<ScanId>,
}

#[derive(PartialEq, Eq, Hash, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Package {
    id: String,
    name: String,
    version: String,
    source_name: Option<String>,
}

/// A finding apart from its proof, which is all that most images' copies differ in.
struct SharedFinding {
    finding: Finding,
    /// [`Upgrade::line`], if it is open and has a fix.
    line: Option<(String, Ecosystem)>,
}

/// Keeps one copy of each finding and package.
#[derive(Default)]
pub struct Pool {
    findings: HashMap<String, Vec<Arc<SharedFinding>>>,
    packages: HashSet<Arc<Package>>,
}

impl Pool {
    fn share(&mut self, finding: Finding) -> (Arc<SharedFinding>, Digest) {
        let (proof, finding) = (finding.proof_ref, Finding { proof_ref: Digest::default(), ..finding });
        let alike = self.findings.entry(finding.key.clone()).or_default();
        if let Some(known) = alike.iter().find(|known| known.finding == finding) {
            return (known.clone(), proof);
        }
        let purl = finding.purl.as_deref().filter(|_| finding.is_open() && finding.fixed_version.is_some());
        let line = purl.and_then(|purl| Purl::parse_lenient(purl).ok()).map(|mut purl| {
            purl.version = None;
            purl.qualifiers.retain(|key, _| key == "distro");
            (purl.to_string(), purl.kind.parse().unwrap_or(Ecosystem::Generic))
        });
        let shared = Arc::new(SharedFinding { finding, line });
        alike.retain(|known| Arc::strong_count(known) > 1);
        alike.push(shared.clone());
        (shared, proof)
    }

    pub fn share_packages(&mut self, packages: Vec<Package>) -> Arc<[Arc<Package>]> {
        let share = |package: Package| {
            self.packages.get(&package).cloned().unwrap_or_else(|| {
                let package = Arc::new(package);
                self.packages.insert(package.clone());
                package
            })
        };
        packages.into_iter().map(share).collect()
    }
}

/// Where a name occurs in a scan.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Place {
    Finding(u32),
    Package(u32),
}

/// A place that answers a search, and what ranks it.
#[derive(Clone, Copy)]
pub struct Hit {
    place: Place,
    pub is_reachable: bool,
    /// Whether its worst finding is open, and that finding's score.
    pub worst: Option<(bool, Score)>,
}

/// The findings of one line, and the one among them whose fix is the highest version.
struct Fix {
    highest: Arc<SharedFinding>,
    risk: Score,
    findings: usize,
}

pub struct Holdings {
    /// In the order of reports.
    findings: Vec<(Arc<SharedFinding>, Digest)>,
    pub packages: Arc<[Arc<Package>]>,
    /// Sorted by the hash of the name.
    names: Vec<(u16, Place)>,
    /// Each finding under the place of its package, sorted.
    by_package: Vec<(u32, u32)>,
    fixes: Vec<Fix>,
}

/// FNV-1a of the name in lower case, folded. A hit is confirmed against the name itself.
fn name_hash(name: &str) -> u16 {
    let step = |hash: u32, byte: u8| (hash ^ u32::from(byte.to_ascii_lowercase())).wrapping_mul(0x0100_0193);
    let hash = name.bytes().fold(0x811c_9dc5, step);
    (hash ^ (hash >> 16)) as u16
}

fn names_of_finding(finding: &Finding) -> impl Iterator<Item = &String> {
    finding.aliases.iter().chain([&finding.id])
}

fn names_of_package(package: &Package) -> impl Iterator<Item = &String> {
    package.source_name.iter().chain([&package.name])
}

impl Fix {
    fn add(&mut self, other: &Self) {
        let [own, others] = [&self.highest, &other.highest].map(|shared| shared.finding.fixed_version.as_deref());
        let is_higher = |((own, others), (_, kind)): ((&str, &str), &(String, Ecosystem))| {
            own != others && version::compare(*kind, others, own).is_some_and(|order| order.is_gt())
        };
        if own.zip(others).zip(self.highest.line.as_ref()).is_some_and(is_higher) {
            self.highest = other.highest.clone();
        }
        (self.risk, self.findings) = (self.risk + other.risk, self.findings + other.findings);
    }

    fn none(like: &Arc<SharedFinding>) -> Self {
        Self { highest: like.clone(), risk: Score::ZERO, findings: 0 }
    }
}

impl Holdings {
    pub fn new(pool: &mut Pool, mut findings: Vec<Finding>, packages: Arc<[Arc<Package>]>) -> Self {
        findings.sort_by(|a, b| a.rank().cmp(&b.rank()));
        let findings: Vec<_> = findings.into_iter().map(|finding| pool.share(finding)).collect();
        let (mut names, mut fixes) = (Vec::new(), BTreeMap::new());
        for (index, (shared, _)) in (0..).zip(&findings) {
            names.extend(names_of_finding(&shared.finding).map(|name| (name_hash(name), Place::Finding(index))));
            if let Some((line, _)) = &shared.line {
                let own = Fix { highest: shared.clone(), risk: shared.finding.score, findings: 1 };
                fixes.entry(line).or_insert_with(|| Fix::none(shared)).add(&own);
            }
        }
        for (index, package) in (0..).zip(packages.iter()) {
            names.extend(names_of_package(package).map(|name| (name_hash(name), Place::Package(index))));
        }
        names.sort_unstable();
        names.dedup();
        names.shrink_to_fit();
        let fixes = fixes.into_values().collect();
        let places: HashMap<_, u32> = packages.iter().map(|package| &package.id).zip(0..).collect();
        let owners = findings.iter().map(|(shared, _)| places.get(&shared.finding.component).copied());
        let mut by_package: Vec<_> = owners.zip(0..).filter_map(|(owner, index)| Some((owner?, index))).collect();
        by_package.sort_unstable();
        Self { findings, packages, names, by_package, fixes }
    }

    /// The findings, in the order of reports. Their `proof_ref` is blank, and the true one is beside each.
    pub fn findings(&self) -> impl Iterator<Item = (&Finding, Digest)> {
        self.findings.iter().map(|(shared, proof)| (&shared.finding, *proof))
    }

    fn findings_at(&self, place: Place) -> impl Iterator<Item = (&Finding, Digest)> {
        let start_of = |package| self.by_package.partition_point(|(owner, _)| *owner < package);
        let (alone, of_package) = match place {
            Place::Finding(index) => (Some(index), 0..0),
            Place::Package(index) => (None, start_of(index)..start_of(index + 1)),
        };
        let indexes = alone.into_iter().chain(self.by_package[of_package].iter().map(|(_, index)| *index));
        indexes.map(|index| &self.findings[index as usize]).map(|(shared, proof)| (&shared.finding, *proof))
    }

    /// Where a vulnerability's id or alias, or a package's name or source name, occurs.
    pub fn find(&self, name: &str) -> impl Iterator<Item = Hit> {
        let (hash, is_name) = (name_hash(name), move |known: &String| known.eq_ignore_ascii_case(name));
        // Hashes are spread evenly. Walking from where this one should be misses the cache less often than bisecting.
        let guess = (usize::from(hash) * self.names.len()) >> u16::BITS;
        let start = self.names[..guess].iter().rposition(|(known, _)| *known < hash).unwrap_or(0);
        let candidates = self.names[start..].iter().skip_while(move |(known, _)| *known < hash);
        let places = candidates.take_while(move |(known, _)| *known == hash).map(|(_, place)| *place);
        let is_named = move |place: &Place| match *place {
            Place::Finding(index) => names_of_finding(&self.findings[index as usize].0.finding).any(is_name),
            Place::Package(index) => names_of_package(&self.packages[index as usize]).any(is_name),
        };
        places.filter(is_named).map(|place| {
            self.findings_at(place).fold(Hit { place, is_reachable: false, worst: None }, |hit, (finding, _)| Hit {
                is_reachable: hit.is_reachable || finding.reachability == Reachability::Reachable,
                worst: hit.worst.or(Some((finding.is_open(), finding.score))),
                ..hit
            })
        })
    }

    pub fn holder(&self, scan: &ScanSummary, hit: Hit) -> Holder {
        let whole = |(finding, proof_ref): (&Finding, Digest)| Finding { proof_ref, ..finding.clone() };
        let findings: Vec<_> = self.findings_at(hit.place).map(whole).collect();
        let (package, version) = match hit.place {
            Place::Finding(_) => (&findings[0].package, &findings[0].version),
            Place::Package(index) => (&self.packages[index as usize].name, &self.packages[index as usize].version),
        };
        let (package, version) = (package.clone(), version.clone());
        Holder { scan_id: scan.scan_id, image: scan.image.clone(), package, version, findings }
    }
}

/// Ranks single upgrades by the sum of the scores of the open findings that each fixes.
pub fn upgrades<'a>(fleet: impl Iterator<Item = (ScanId, &'a Holdings)>) -> Vec<Upgrade> {
    let mut lines = HashMap::<&str, (Fix, Vec<ScanId>)>::new();
    for (scan, holdings) in fleet {
        for fix in &holdings.fixes {
            let Some((line, _)) = &fix.highest.line else { continue };
            let (sum, scans) = lines.entry(line).or_insert_with(|| (Fix::none(&fix.highest), Vec::new()));
            sum.add(fix);
            scans.push(scan);
        }
    }
    let describe = |(line, (fix, scans)): (&str, (Fix, Vec<_>))| Upgrade {
        package: fix.highest.finding.package.clone(),
        line: line.to_owned(),
        to: fix.highest.finding.fixed_version.clone().unwrap_or_default(),
        risk_removed: fix.risk,
        findings: fix.findings,
        images: scans.len(),
        scans,
    };
    let mut ranked: Vec<_> = lines.into_iter().map(describe).collect();
    ranked.sort_by(|a, b| (Reverse(a.risk_removed), &a.line).cmp(&(Reverse(b.risk_removed), &b.line)));
    ranked
}
