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

/// A record with CVEs goes under each of them. One with none joins the records that it shares a name with.
fn group(hits: &[Hit]) -> BTreeMap<&str, Vec<&Hit>> {
    let mut groups: BTreeMap<&str, Vec<&Hit>> = BTreeMap::new();
    let mut clusters: Vec<(BTreeSet<&String>, Vec<&Hit>)> = Vec::new();
    for hit in hits {
        for cve in &hit.cves {
            groups.entry(cve).or_default().push(hit);
        }
        if hit.cves.is_empty() {
            let (mut names, mut members) = (hit.names().collect::<BTreeSet<_>>(), vec![hit]);
            for (more_names, more) in clusters.extract_if(.., |(known, _)| hit.names().any(|it| known.contains(it))) {
                names.extend(more_names);
                members.extend(more);
            }
            clusters.push((names, members));
        }
    }
    for (names, members) in clusters {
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
    let mut others = Others::find(feeds, id, &hits)?;

    let rated = |basis| move |(vector, score): (&String, Score)| (basis, Some(vector.clone()), Some(score));
    let severity_word = leading.iter().find_map(|hit| hit.record.severity);
    let (cvss_basis, cvss_vector, cvss) = best_vector(own.iter().flat_map(|hit| hit.vectors()))
        .map(rated(CvssBasis::OwnVector))
        .or_else(|| others.borrow_vector().map(rated(CvssBasis::BorrowedVector)))
        .or_else(|| best_vector(lumped.iter().flat_map(|hit| hit.vectors())).map(rated(CvssBasis::BorrowedVector)))
        .unwrap_or((severity_word.map_or(CvssBasis::Unrated, |_| CvssBasis::SeverityWord), None, None));

    let trust = if hits.iter().any(|hit| hit.record.reviewed) {
        AdvisoryTrust::Reviewed
    } else if hits.windows(2).any(|pair| pair[0].record.id != pair[1].record.id)
        || others.borrow(|_| Some(())).is_some()
    {
        AdvisoryTrust::PartlyCorroborated
    } else {
        AdvisoryTrust::Uncorroborated
    };

    let summary_of = |record: &Record| Some(record.summary.clone()).filter(|summary| !summary.is_empty());
    let summary = (own.iter().find_map(|hit| summary_of(&hit.record)))
        .or_else(|| others.borrow(summary_of))
        .or_else(|| lumped.iter().find_map(|hit| summary_of(&hit.record)));

    let sinks = sinks(package, own, &mut others);
    let aliases: BTreeSet<_> = hits.iter().flat_map(|hit| hit.names()).filter(|&name| name != id).cloned().collect();
    let records: BTreeSet<_> = hits.iter().map(|hit| hit.citation.clone()).chain(others.cited).collect();
    // Where records disagree, only the highest fix satisfies them all.
    let fixed_version = leading.iter().filter_map(|hit| hit.fixed.as_ref()).reduce(|highest, next| {
        if version::compare(package.ecosystem, next, highest).is_some_and(|order| order.is_gt()) {
            next
        } else {
            highest
        }
    });
    Ok(Vulnerability {
        id: id.to_owned(),
        aliases: aliases.into_iter().collect(),
        summary: summary.unwrap_or_default(),
        fixed_version: fixed_version.cloned(),
        cvss_basis,
        cvss_vector,
        cvss,
        severity_word,
        distribution_rating: leading.iter().filter_map(|hit| hit.entry.rating).max(),
        epss: feeds.try_epss(id)?,
        kev: feeds.try_in_kev(id)?,
        trust,
        records: records.into_iter().collect(),
        sinks,
    })
}

/// The newest version of CVSS, and of several such vectors the worst.
fn best_vector<'a>(vectors: impl Iterator<Item = &'a String>) -> Option<(&'a String, Score)> {
    let scored = vectors.filter_map(|vector| Some((vector, cvss::score(vector)?)));
    scored.max_by_key(|&(vector, score)| (cvss::edition(vector), score, vector))
}

/// Functions tied to the package win over those listed for the CVE, and those over names from prose.
fn sinks(package: &Package, own: &[&Hit], others: &mut Others) -> Vec<Sink> {
    let mut sinks: BTreeSet<Sink> = own.iter().flat_map(|hit| &hit.entry.sinks).cloned().collect();
    for from_prose in [false, true] {
        let fitting = |record: &Record| {
            let fits = |sink: &&Sink| (sink.origin == SinkOrigin::Prose) == from_prose && could_be_in(package, sink);
            Some(record.sinks.iter().filter(fits).cloned().collect::<Vec<_>>()).filter(|sinks| !sinks.is_empty())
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
struct Others<'a> {
    records: Vec<(&'a Source, Record)>,
    cited: Vec<RecordRef>,
}

impl<'a> Others<'a> {
    fn find(feeds: &'a Feeds, id: &str, hits: &[&Hit]) -> Result<Self, FeedError> {
        let mut records = Vec::new();
        for source in feeds.sources().iter().filter(|_| is_cve(id)) {
            for record in source.records_about(id)? {
                if !is_announcement(&record.id) && hits.iter().all(|hit| hit.record != record) {
                    records.push((&**source, record));
                }
            }
        }
        Ok(Self { records, cited: Vec::new() })
    }

    fn borrow<T>(&mut self, take: impl Fn(&Record) -> Option<T>) -> Option<T> {
        let (source, record, taken) = self.records.iter().find_map(|(source, it)| Some((source, it, take(it)?)))?;
        self.cited.push(cite(source, record, None));
        Some(taken)
    }

    fn borrow_vector(&mut self) -> Option<(&String, Score)> {
        let (vector, score) = best_vector(self.records.iter().flat_map(|(_, record)| &record.vectors))?;
        let (source, record) = self.records.iter().find(|(_, record)| record.vectors.contains(vector))?;
        self.cited.push(cite(source, record, None));
        Some((vector, score))
    }
}
