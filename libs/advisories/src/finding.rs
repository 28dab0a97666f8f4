//! Merges the records that matched a package into one finding for each vulnerability.

use crate::record::{Affected, Record, is_announcement, is_cve};
use crate::source::{FeedError, Source};
use crate::{Feeds, cvss, version};
use proofline_proof::canonical;
use proofline_schemas::Score;
use proofline_schemas::advisory::{AdvisoryTrust, CvssBasis, RecordRef, Sink, SinkOrigin, Vulnerability};
use proofline_schemas::inventory::{Ecosystem, Package};
use std::collections::{BTreeMap, BTreeSet};

/// A record whose entry holds the installed version.
pub struct Hit {
    record: Record,
    entry: Affected,
    cves: Vec<String>,
    fixed: Option<String>,
    citation: RecordRef,
}

impl Hit {
    pub fn new(source: &Source, record: Record, entry: Affected, cves: Vec<String>, fixed: Option<String>) -> Self {
        Self { citation: cite(source, &record, Some(&entry)), record, entry, cves, fixed }
    }

    fn names(&self) -> impl Iterator<Item = &String> {
        self.record.aliases.iter().chain([&self.record.id])
    }

    fn vectors(&self) -> &[String] {
        if self.entry.vectors.is_empty() { &self.record.vectors } else { &self.entry.vectors }
    }
}

/// Covers only the entry that matched, so that news about another package or release leaves a finding as it was.
fn cite(source: &Source, record: &Record, entry: Option<&Affected>) -> RecordRef {
    RecordRef { source: source.meta().name.clone(), id: record.id.clone(), digest: canonical::digest(&(record, entry)) }
}

pub fn merge(feeds: &Feeds, package: &Package, hits: &[Hit]) -> Result<Vec<Vulnerability>, FeedError> {
    group(hits).into_iter().map(|(id, hits)| describe(feeds, package, id, hits)).collect()
}

/// Records that have no CVE, and that share names with each other.
struct Cluster<'a> {
    names: BTreeSet<&'a String>,
    members: Vec<&'a Hit>,
}

/// A record with CVEs goes under each of them. One with none joins the records that it shares a name with.
fn group(hits: &[Hit]) -> BTreeMap<&str, Vec<&Hit>> {
    let mut groups: BTreeMap<&str, Vec<&Hit>> = BTreeMap::new();
    let mut clusters: Vec<Cluster> = Vec::new();
    for hit in hits {
        for cve in &hit.cves {
            groups.entry(cve).or_default().push(hit);
        }
        if hit.cves.is_empty() {
            let mut joined = Cluster { names: hit.names().collect(), members: vec![hit] };
            for cluster in clusters.extract_if(.., |cluster| hit.names().any(|name| cluster.names.contains(name))) {
                joined.names.extend(cluster.names);
                joined.members.extend(cluster.members);
            }
            clusters.push(joined);
        }
    }
    for Cluster { names, members } in clusters {
        let linked = hits.iter().filter(|hit| hit.names().any(|name| names.contains(name)));
        let mut ids: BTreeSet<&String> = linked.flat_map(|hit| &hit.cves).collect();
        if ids.is_empty() {
            ids.extend(members.iter().map(|hit| &hit.record.id).min());
        }
        for id in ids {
            groups.entry(id).or_default().extend(&members);
        }
    }
    groups
}

fn describe(feeds: &Feeds, package: &Package, id: &str, mut hits: Vec<&Hit>) -> Result<Vulnerability, FeedError> {
    // An update that fixes several flaws is rated and described as a whole, so records about this flaw alone lead.
    let is_lumped = |hit: &Hit| {
        is_announcement(&hit.record.id) || (package.ecosystem.is_operating_system() && hit.record.cves.len() > 1)
    };
    hits.sort_by_key(|&hit| (is_lumped(hit), !hit.record.reviewed, &hit.citation));
    let (own, lumped) = hits.split_at(hits.partition_point(|hit| !is_lumped(hit)));
    let leading = if own.is_empty() { lumped } else { own };
    let mut others = UnmatchedRecords::find(feeds, id, &hits)?;

    let severity_word = leading.iter().find_map(|hit| hit.record.severity);
    let rating = match rate(own, lumped, &mut others) {
        Some(rating) => rating,
        None if severity_word.is_some() => CvssRating::without_vector(CvssBasis::SeverityWord),
        None => CvssRating::without_vector(CvssBasis::Unrated),
    };
    let trust = trust(&hits, &mut others);
    let summary = summary(own, lumped, &mut others);
    let sinks = sinks(package, own, &mut others);
    let aliases: BTreeSet<_> = hits.iter().flat_map(|hit| hit.names()).filter(|&name| name != id).cloned().collect();
    let records: BTreeSet<_> = hits.iter().map(|hit| hit.citation.clone()).chain(others.cited).collect();
    Ok(Vulnerability {
        id: id.to_owned(),
        aliases: aliases.into_iter().collect(),
        summary: summary.unwrap_or_default(),
        fixed_version: highest_fix(package.ecosystem, leading).cloned(),
        cvss_basis: rating.basis,
        cvss_vector: rating.vector,
        cvss: rating.score,
        severity_word,
        distribution_rating: leading.iter().filter_map(|hit| hit.entry.rating).max(),
        epss: feeds.try_epss(id)?,
        kev: feeds.try_in_kev(id)?,
        trust,
        records: records.into_iter().collect(),
        sinks,
    })
}

struct CvssRating {
    basis: CvssBasis,
    vector: Option<String>,
    score: Option<Score>,
}

impl CvssRating {
    fn with_vector(basis: CvssBasis, vector: &str, score: Score) -> Self {
        Self { basis, vector: Some(vector.to_owned()), score: Some(score) }
    }

    fn without_vector(basis: CvssBasis) -> Self {
        Self { basis, vector: None, score: None }
    }
}

/// `None` if no record has a vector that can be scored.
fn rate(own: &[&Hit], lumped: &[&Hit], others: &mut UnmatchedRecords) -> Option<CvssRating> {
    if let Some((vector, score)) = best_vector(own.iter().flat_map(|hit| hit.vectors())) {
        return Some(CvssRating::with_vector(CvssBasis::OwnVector, vector, score));
    }
    if let Some((vector, score)) = others.borrow_vector() {
        return Some(CvssRating::with_vector(CvssBasis::BorrowedVector, vector, score));
    }
    let (vector, score) = best_vector(lumped.iter().flat_map(|hit| hit.vectors()))?;
    Some(CvssRating::with_vector(CvssBasis::BorrowedVector, vector, score))
}

fn trust(hits: &[&Hit], others: &mut UnmatchedRecords) -> AdvisoryTrust {
    if hits.iter().any(|hit| hit.record.reviewed) {
        return AdvisoryTrust::Reviewed;
    }
    let has_several_records = hits.windows(2).any(|pair| pair[0].record.id != pair[1].record.id);
    if has_several_records || others.cite_first() {
        AdvisoryTrust::PartlyCorroborated
    } else {
        AdvisoryTrust::Uncorroborated
    }
}

fn summary(own: &[&Hit], lumped: &[&Hit], others: &mut UnmatchedRecords) -> Option<String> {
    let summary_of = |record: &Record| if record.summary.is_empty() { None } else { Some(record.summary.clone()) };
    own.iter()
        .find_map(|hit| summary_of(&hit.record))
        .or_else(|| others.borrow(summary_of))
        .or_else(|| lumped.iter().find_map(|hit| summary_of(&hit.record)))
}

/// Where records disagree, only the highest fix satisfies them all.
fn highest_fix<'a>(ecosystem: Ecosystem, hits: &[&'a Hit]) -> Option<&'a String> {
    let fixes = hits.iter().copied().filter_map(|hit| hit.fixed.as_ref());
    fixes.reduce(|highest, next| {
        let is_higher = version::compare(ecosystem, next, highest).is_some_and(|order| order.is_gt());
        if is_higher { next } else { highest }
    })
}

/// The newest version of CVSS, and of several such vectors the worst.
fn best_vector<'a>(vectors: impl Iterator<Item = &'a String>) -> Option<(&'a String, Score)> {
    let scored = vectors.filter_map(|vector| Some((vector, cvss::score(vector)?)));
    scored.max_by_key(|&(vector, score)| (cvss::edition(vector), score, vector))
}

/// Functions tied to the package win over those listed for the CVE, and those over names from prose.
fn sinks(package: &Package, own: &[&Hit], others: &mut UnmatchedRecords) -> Vec<Sink> {
    let mut sinks: BTreeSet<Sink> = own.iter().flat_map(|hit| &hit.entry.sinks).cloned().collect();
    for from_prose in [false, true] {
        let fitting = |record: &Record| {
            let fits = |sink: &&Sink| (sink.origin == SinkOrigin::Prose) == from_prose && could_be_in(package, sink);
            let sinks: Vec<Sink> = record.sinks.iter().filter(fits).cloned().collect();
            if sinks.is_empty() { None } else { Some(sinks) }
        };
        if sinks.is_empty() {
            sinks.extend(own.iter().filter_map(|hit| fitting(&hit.record)).flatten());
        }
        if sinks.is_empty() {
            sinks.extend(others.borrow(fitting).into_iter().flatten());
        }
    }
    sinks.into_iter().collect()
}

/// One CVE can span products, and another product's function would be "absent" from this one.
fn could_be_in(package: &Package, sink: &Sink) -> bool {
    let is_go = sink.origin == SinkOrigin::ProgramRoutines && sink.name.contains('.');
    let has_host = sink.name.split_once('/').is_some_and(|(first, _)| first.contains('.'));
    match package.ecosystem {
        Ecosystem::Go if package.name == "stdlib" => is_go && !has_host,
        Ecosystem::Go => {
            is_go && sink.name.strip_prefix(&package.name).is_some_and(|rest| rest.starts_with(['/', '.']))
        }
        ecosystem => ecosystem.is_operating_system() && !is_go,
    }
}

/// The records about the same CVE that did not match the package. Each is cited only if something is taken from it.
struct UnmatchedRecords<'a> {
    records: Vec<(&'a Source, Record)>,
    cited: Vec<RecordRef>,
}

impl<'a> UnmatchedRecords<'a> {
    fn find(feeds: &'a Feeds, id: &str, hits: &[&Hit]) -> Result<Self, FeedError> {
        let mut records = Vec::new();
        if !is_cve(id) {
            return Ok(Self { records, cited: Vec::new() });
        }
        for source in feeds.sources() {
            for record in source.records_about(id)? {
                if !is_announcement(&record.id) && hits.iter().all(|hit| hit.record != record) {
                    records.push((&**source, record));
                }
            }
        }
        Ok(Self { records, cited: Vec::new() })
    }

    /// Cites the first record as corroboration, and says whether there was one.
    fn cite_first(&mut self) -> bool {
        let Some((source, record)) = self.records.first() else { return false };
        self.cited.push(cite(source, record, None));
        true
    }

    /// Takes a value from the first record that has one, and cites that record.
    fn borrow<T>(&mut self, take: impl Fn(&Record) -> Option<T>) -> Option<T> {
        for (source, record) in &self.records {
            if let Some(taken) = take(record) {
                self.cited.push(cite(source, record, None));
                return Some(taken);
            }
        }
        None
    }

    fn borrow_vector(&mut self) -> Option<(&String, Score)> {
        let (vector, score) = best_vector(self.records.iter().flat_map(|(_, record)| &record.vectors))?;
        let (source, record) = self.records.iter().find(|(_, record)| record.vectors.contains(vector))?;
        self.cited.push(cite(source, record, None));
        Some((vector, score))
    }
}
