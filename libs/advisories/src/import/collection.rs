//! Sorts the records of one import into sources, and writes them.

use super::Imported;
use super::document::Document;
use crate::record::{Record, is_announcement};
use crate::release::ecosystem_of;
use crate::source::{Depth, SourceWriter};
use crate::table::decode;
use proofline_schemas::Timestamp;
use rayon::prelude::*;
use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;

/// OSV's name for records that speak of repositories, not packages.
pub const GIT: &str = "GIT";

/// A record, before it is known which source it belongs to.
#[derive(Default)]
pub struct Parsed {
    pub record: Record,
    /// Its latest real date.
    pub date: Option<Timestamp>,
    pub has_placeholder_date: bool,
    pub withdrawn: bool,
    pub ecosystems: BTreeMap<String, Entries>,
}

/// A record's entries for one ecosystem.
#[derive(Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Entries {
    pub count: usize,
    pub unreadable: usize,
    /// Pairs of package key and encoded entry. Ubuntu's feed has millions, too many to hold as structs.
    pub encoded: Vec<u8>,
}

/// The latest of some dates, leaving out placeholders such as Go's year 1.
pub fn latest<'a>(dates: impl IntoIterator<Item = &'a Option<String>>) -> Option<Timestamp> {
    dates.into_iter().filter_map(|date| date.as_ref()?.parse().ok()).filter(|&date| date > Timestamp(0)).max()
}

#[derive(Default)]
pub struct Collection {
    pending: BTreeMap<String, Pending>,
    whole: Vec<Imported>,
    skipped: Vec<String>,
}

#[derive(Default)]
struct Pending {
    records: Vec<Arc<Parsed>>,
    warnings: Vec<String>,
}

impl Collection {
    /// A zip covers the one ecosystem that most of its records name: for any other it is not the whole truth.
    pub fn add_archive(&mut self, path: &Path, documents: Vec<Document>) {
        let records = self.keep_others(path, documents);
        let Some(ecosystem) = most_named(&records) else { return };
        let pending = self.pending.entry(format!("osv/{ecosystem}")).or_default();
        let foreign = records.iter().filter(|parsed| !belongs(parsed, &ecosystem) && !parsed.withdrawn).count();
        if foreign > 0 {
            pending.warnings.push(format!("records left out because they do not name {ecosystem}: {foreign}"));
        }
        pending.records.extend(records.into_iter().filter(|parsed| belongs(parsed, &ecosystem)));
    }

    /// Loose records make as few sources as will hold them all, so an unpacked zip gives what the zip gives.
    pub fn add_loose(&mut self, root: &Path, documents: Vec<Document>) {
        let records = self.keep_others(root, documents);
        let mut unplaced = records.clone();
        while let Some(ecosystem) = most_named(&unplaced) {
            let members = records.iter().filter(|parsed| belongs(parsed, &ecosystem)).cloned();
            self.pending.entry(format!("osv/{ecosystem}")).or_default().records.extend(members);
            unplaced.retain(|parsed| !belongs(parsed, &ecosystem));
        }
    }

    pub fn skip(&mut self, path: &Path) {
        self.skipped.push(format!("{path:?}"));
    }

    /// Files everything but the OSV records, which it returns.
    fn keep_others(&mut self, path: &Path, documents: Vec<Document>) -> Vec<Arc<Parsed>> {
        let mut osv = Vec::new();
        let cve_source = cve_source_name(path);
        for document in documents {
            match document {
                Document::Osv(parsed) => osv.push(Arc::new(parsed)),
                Document::Cve(parsed) => {
                    self.pending.entry(cve_source.clone()).or_default().records.push(parsed.into())
                }
                Document::Whole(imported) => self.whole.push(imported),
            }
        }
        osv
    }

    pub fn finish(self) -> Vec<Imported> {
        let mut sources = self.whole;
        sources.par_extend(self.pending.into_par_iter().map(|(name, pending)| pending.write(name)));
        sources.sort_by(|a, b| (&a.name, a.as_of).cmp(&(&b.name, b.as_of)));
        if let (Some(source), Some(example)) = (sources.first_mut(), self.skipped.first()) {
            source.warnings.push(format!("files skipped as not feeds: {}, such as {example}", self.skipped.len()));
        }
        sources
    }
}

fn belongs(parsed: &Parsed, ecosystem: &str) -> bool {
    parsed.ecosystems.is_empty() || parsed.ecosystems.contains_key(ecosystem)
}

/// How often the records of an import name one ecosystem.
#[derive(Clone, Copy, Default)]
struct Mentions {
    records: usize,
    entries: usize,
}

fn most_named(records: &[Arc<Parsed>]) -> Option<String> {
    if records.is_empty() {
        return None;
    }
    let mut counts: BTreeMap<&str, Mentions> = BTreeMap::new();
    for (ecosystem, entries) in records.iter().flat_map(|parsed| &parsed.ecosystems) {
        let mentions = counts.entry(ecosystem).or_default();
        mentions.records += 1;
        mentions.entries += entries.count;
    }
    // Every record in Wolfi's zip names Chainguard too, but not the other way round.
    let most = counts.into_iter().max_by_key(|&(name, mentions)| {
        (mentions.records, ecosystem_of(name).is_some(), name == "Wolfi", mentions.entries, Reverse(name))
    });
    match most {
        Some((name, _)) => Some(name.to_owned()),
        None => Some(GIT.to_owned()),
    }
}

/// CVE records do not say which collection they are from, so the file's name does, less any date before it.
fn cve_source_name(path: &Path) -> String {
    let path = if path.file_name().is_some() { path.to_owned() } else { path.canonicalize().unwrap_or_default() };
    let file = path.file_name().unwrap_or_default().to_string_lossy();
    let stem = file.split('.').next().unwrap_or_default();
    let stem = stem.trim_start_matches("cve5").trim_start_matches(|first: char| !first.is_alphabetic());
    let stem: String = stem.chars().filter(|&it| it.is_alphanumeric() || matches!(it, '-' | '_')).collect();
    format!("cve5/{}", if stem.is_empty() { "all" } else { &stem })
}

impl Pending {
    fn write(self, name: String) -> Imported {
        let Self { mut records, mut warnings } = self;
        // Of two copies of a record the later wins, and content breaks a tie so that the order of files does not.
        records.sort_by(|a, b| {
            a.record
                .id
                .cmp(&b.record.id)
                .then_with(|| b.date.cmp(&a.date))
                .then_with(|| b.withdrawn.cmp(&a.withdrawn))
                .then_with(|| b.ecosystems.cmp(&a.ecosystems))
                .then_with(|| b.record.cmp(&a.record))
        });
        records.dedup_by(|later, kept| later.record.id == kept.record.id);
        let as_of = records.iter().filter_map(|parsed| parsed.date).max().unwrap_or_default();
        let undated = records.iter().filter(|parsed| parsed.has_placeholder_date).count();
        if undated * 2 > records.len() {
            warnings.push(format!("most records do not say when they changed, so the data may be newer than {as_of}"));
        }
        records.retain(|parsed| !parsed.withdrawn);

        let ecosystem = name.strip_prefix("osv/");
        let mut writer = SourceWriter::default();
        let mut unreadable = Vec::new();
        for parsed in &records {
            writer.add_record(&parsed.record);
            let Some(entries) = ecosystem.and_then(|ecosystem| parsed.ecosystems.get(ecosystem)) else { continue };
            if entries.unreadable > 0 {
                unreadable.push(&parsed.record.id);
            }
            let depth = if is_announcement(&parsed.record.id) { Depth::Announcements } else { Depth::Full };
            for (key, entry) in decode::<(&str, &[u8])>(&entries.encoded).expect("this import encoded them") {
                writer.tables.packages.add_encoded(key, entry);
                let release = key.split('/').next().unwrap_or_default();
                if writer.releases.get(release).is_none_or(|&known| known < depth) {
                    writer.releases.insert(release.to_owned(), depth);
                }
            }
        }
        if let Some(example) = unreadable.first() {
            let count = unreadable.len();
            warnings.push(format!("records with a range that cannot be evaluated: {count}, such as {example:?}"));
        }
        if let Some(ecosystem) = ecosystem
            && ecosystem != GIT
            && ecosystem_of(ecosystem).is_none()
        {
            warnings.push(format!("{ecosystem:?} packages are not matched; its records only lend their ratings"));
        }
        Imported { name, as_of, records: records.len() as u64, bytes: writer.finish(), warnings }
    }
}
