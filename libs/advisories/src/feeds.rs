//! A snapshot of sources, and the questions that a scan asks of it.

use crate::finding::{self, Hit};
use crate::lookup::Lookup;
use crate::range::Verdict;
use crate::record::{Affected, Record, cve_in, is_announcement};
use crate::release::{Release, lists_unfixed, osv_ecosystem};
use crate::source::{Depth, FeedError, Source};
use crate::stream;
use proofline_schemas::Score;
use proofline_schemas::advisory::{RecordRef, Undecided, Vulnerability};
use proofline_schemas::inventory::{Coverage, CoverageKind, Distribution, Ecosystem, Package};
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

#[derive(Debug, Clone, Default)]
pub struct Feeds {
    sources: Vec<Arc<Source>>,
}

/// What the feeds say about one package. Both lists are sorted by id.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Matches {
    pub vulnerabilities: Vec<Vulnerability>,
    /// A package with any of these is not known to be clean.
    pub undecided: Vec<Undecided>,
}

impl Feeds {
    /// The order of the sources does not matter.
    pub fn new(mut sources: Vec<Arc<Source>>) -> Self {
        sources.sort_by(|a, b| (&a.meta().name, a.meta().blob).cmp(&(&b.meta().name, b.meta().blob)));
        Self { sources }
    }

    pub fn sources(&self) -> &[Arc<Source>] {
        &self.sources
    }

    /// The confirmed half of [`Feeds::check`].
    pub fn vulnerabilities(
        &self,
        distribution: Option<&Distribution>,
        package: &Package,
    ) -> Result<Vec<Vulnerability>, FeedError> {
        Ok(self.check(distribution, package)?.vulnerabilities)
    }

    /// One vulnerability for each CVE that affects the package, and the advisories that could not be evaluated.
    pub fn check(&self, distribution: Option<&Distribution>, package: &Package) -> Result<Matches, FeedError> {
        let Some(lookup) = Lookup::new(distribution, package) else { return Ok(Matches::default()) };
        let mut hits = Vec::new();
        let mut doubts = BTreeMap::new();
        for source in &self.sources {
            let entries = source.affected(&lookup.key)?;
            for of_record in entries.chunk_by(|a, b| a.record == b.record) {
                for entry in stream::in_channel(of_record, package) {
                    let verdict = judge(&lookup, entry);
                    if verdict == Verdict::Unaffected {
                        continue;
                    }
                    let record = source.record(&entry.record)?;
                    let Some(cves) = cves_left_to(&record, &entries, &lookup) else { continue };
                    match verdict {
                        Verdict::Affected { fixed } => hits.push(Hit::new(source, record, entry.clone(), cves, fixed)),
                        Verdict::Undecided(reason) => {
                            let reason = format!("{}: {reason}", record.id);
                            let ids = if cves.is_empty() { vec![record.id] } else { cves };
                            doubts.extend(ids.into_iter().map(|id| (id, reason.clone())));
                        }
                        Verdict::Unaffected => {}
                    }
                }
            }
        }
        let vulnerabilities = finding::merge(self, package, &hits)?;
        let found: BTreeSet<_> = vulnerabilities.iter().flat_map(|it| it.aliases.iter().chain([&it.id])).collect();
        let undecided = doubts.into_iter().filter(|(id, _)| !found.contains(id));
        let undecided = undecided.map(|(id, reason)| Undecided { id, reason }).collect();
        Ok(Matches { vulnerabilities, undecided })
    }

    /// Whether the distribution has ruled on a flaw for one of its packages, either way. Its ruling then covers the
    /// libraries that the package installs, since it fixes them without changing their version numbers.
    pub fn has_ruling(
        &self,
        distribution: Option<&Distribution>,
        package: &Package,
        flaw: &Vulnerability,
    ) -> Result<bool, FeedError> {
        if !lists_unfixed(distribution) {
            return Ok(false);
        }
        let Some(lookup) = Lookup::new(distribution, package) else { return Ok(false) };
        let is_flaw = |entry: &Affected| {
            cve_in(&entry.record).is_some_and(|cve| cve == flaw.id || flaw.aliases.iter().any(|alias| alias == cve))
        };
        for source in &self.sources {
            if source.affected(&lookup.key)?.iter().any(is_flaw) {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// The canonical JSON that one of a package's citations is the hash of: a record, and its entry for the package.
    pub fn cited(
        &self,
        distribution: Option<&Distribution>,
        package: &Package,
        citation: &RecordRef,
    ) -> Result<Option<Vec<u8>>, FeedError> {
        let Some(source) = self.sources.iter().find(|source| source.meta().name == citation.source) else {
            return Ok(None);
        };
        let record = source.record(&citation.id)?;
        let entries = match Lookup::new(distribution, package) {
            Some(lookup) => source.affected(&lookup.key)?,
            None => Vec::new(),
        };
        // A record that only lent its rating or summary is cited with no entry.
        let candidates = entries.iter().filter(|entry| entry.record == citation.id).map(Some).chain([None]);
        let mut documents = candidates.map(|entry| proofline_proof::canonical::to_vec(&(&record, entry)));
        Ok(documents.find(|json| proofline_schemas::Digest::of(json) == citation.digest))
    }

    /// Whether no finding for these packages really means that none is known.
    pub fn coverage(&self, distribution: Option<&Distribution>, ecosystem: Ecosystem) -> Coverage {
        let Some(Release { download, name, .. }) = Release::of_image(distribution, ecosystem) else {
            return unmapped(distribution, ecosystem);
        };
        let depths = self.sources.iter().filter_map(|source| Some((source.releases.get(&name)?, &source.meta().name)));
        let is_imported = self.sources.iter().any(|source| source.meta().name.strip_prefix("osv/") == Some(download));
        let reason = match depths.max() {
            Some((Depth::Full, source)) => {
                return Coverage { kind: CoverageKind::Ecosystem, name, covered: true, detail: source.clone() };
            }
            Some((Depth::Announcements, source)) => {
                format!("{source} has only announcements of fixes for {name}, so unfixed flaws are missing")
            }
            None if is_imported => {
                format!("osv/{download} has no advisory for {name}; import a newer or complete copy")
            }
            None => format!("no feed covers it; import OSV's {download}/all.zip with `proofline feeds import`"),
        };
        not_covered(name, reason)
    }

    /// `None` also where the source is damaged, which [`Feeds::check`] reports as an error.
    pub fn epss(&self, cve: &str) -> Option<Score> {
        self.try_epss(cve).ok()?
    }

    /// `false` also where the source is damaged, which [`Feeds::check`] reports as an error.
    pub fn in_kev(&self, cve: &str) -> bool {
        self.try_in_kev(cve) == Ok(true)
    }

    pub(crate) fn try_epss(&self, cve: &str) -> Result<Option<Score>, FeedError> {
        for source in &self.sources {
            if let Some(millionths) = source.epss_millionths(cve)? {
                return Ok(Some(Score::from_millionths(millionths)));
            }
        }
        Ok(None)
    }

    pub(crate) fn try_in_kev(&self, cve: &str) -> Result<bool, FeedError> {
        for source in &self.sources {
            if source.in_kev(cve)? {
                return Ok(true);
            }
        }
        Ok(false)
    }
}

fn judge(lookup: &Lookup, entry: &Affected) -> Verdict {
    match (stream::same_module(entry, lookup.package), lookup.judge(&entry.versions)) {
        (Some(false), _) => Verdict::Unaffected,
        (None, Verdict::Affected { .. }) => Verdict::Undecided("its fix may be for another module stream".into()),
        (_, verdict) => verdict,
    }
}

/// The CVEs that a record may report, or `None` if it has nothing left to say. An announcement lumps flaws
/// together, so it yields to a CVE's own record where that one clears the package.
fn cves_left_to(record: &Record, entries: &[Affected], lookup: &Lookup) -> Option<Vec<String>> {
    if !is_announcement(&record.id) || record.cves.is_empty() {
        return Some(record.cves.clone());
    }
    let is_cleared = |of_record: &[Affected]| {
        let in_channel = stream::in_channel(of_record, lookup.package);
        !in_channel.is_empty() && in_channel.iter().all(|entry| judge(lookup, entry) == Verdict::Unaffected)
    };
    let mut left = record.cves.clone();
    for of_record in entries.chunk_by(|a, b| a.record == b.record) {
        if let Some(entry) = of_record.first()
            && let Some(cve) = cve_in(&entry.record)
            && let Ok(position) = left.binary_search_by(|listed| listed.as_str().cmp(cve))
            && is_cleared(of_record)
        {
            left.remove(position);
        }
    }
    if left.is_empty() { None } else { Some(left) }
}

fn not_covered(name: String, reason: String) -> Coverage {
    Coverage { kind: CoverageKind::Ecosystem, name, covered: false, detail: reason }
}

/// The coverage of packages that no feed could cover.
fn unmapped(distribution: Option<&Distribution>, ecosystem: Ecosystem) -> Coverage {
    if let Some(download) = osv_ecosystem(distribution, ecosystem) {
        return not_covered(download, "the image does not say which release it is".into());
    }
    if !ecosystem.is_operating_system() {
        return not_covered(ecosystem.to_string(), "no feed covers software of this kind".into());
    }
    let Some(Distribution { id, version, .. }) = distribution.filter(|it| !it.id.is_empty()) else {
        return not_covered(ecosystem.to_string(), "the image does not say which distribution it is".into());
    };
    let name = match version {
        Some(version) => format!("{id}:{version}"),
        None => id.clone(),
    };
    not_covered(name, format!("Proofline has no feed for {ecosystem} packages on {id}"))
}
