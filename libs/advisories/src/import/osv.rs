//! Records in the OSV schema. The `*_specific` objects are free-form, so their members are read as plain values.

use super::collection::{GIT, Parsed, latest};
use super::document::{Document, Input, nullable};
use super::{ImportFault, prose};
use crate::range::{End, Event, Versions};
use crate::record::{Affected, Record, cve_in, is_cve};
use crate::release::{Release, ecosystem_of};
use crate::table::encode;
use crate::version::{compare, is_meaningful};
use crate::{lookup, stream};
use proofline_schemas::advisory::{Severity, Sink, SinkOrigin};
use proofline_schemas::inventory::Ecosystem;
use serde::Deserialize;
use serde_json::{Value, value::RawValue};
use std::collections::{BTreeMap, BTreeSet};

/// Real ranges have at most a few hundred events, and sorting them is quadratic.
const MAX_EVENTS: usize = 10_000;
/// Databases whose maintainers review every record, and so mark none.
const CURATED: &[&str] = &["RUSTSEC-", "PYSEC-", "GO-", "PSF-", "CURL-"];

#[derive(Default, Deserialize)]
#[serde(default)]
struct Advisory<'a> {
    id: String,
    modified: Option<String>,
    published: Option<String>,
    withdrawn: Option<String>,
    aliases: Option<Vec<String>>,
    upstream: Option<Vec<String>>,
    related: Option<Vec<String>>,
    summary: Option<String>,
    details: Option<String>,
    #[serde(deserialize_with = "nullable")]
    severity: Vec<Rating>,
    #[serde(borrow)]
    affected: Option<Vec<Entry<'a>>>,
    #[serde(deserialize_with = "nullable")]
    database_specific: Specific,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Rating {
    r#type: String,
    score: Value,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Entry<'a> {
    #[serde(deserialize_with = "nullable")]
    package: Name,
    #[serde(deserialize_with = "nullable")]
    severity: Vec<Rating>,
    #[serde(deserialize_with = "nullable")]
    ranges: Vec<Range>,
    /// Most of a feed's bytes, and seldom needed.
    #[serde(borrow)]
    versions: Option<&'a RawValue>,
    #[serde(deserialize_with = "nullable")]
    ecosystem_specific: Specific,
    #[serde(deserialize_with = "nullable")]
    database_specific: Specific,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Name {
    ecosystem: String,
    name: String,
    purl: Option<String>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Range {
    r#type: String,
    #[serde(deserialize_with = "nullable")]
    events: Vec<Bounds>,
}

#[derive(Deserialize)]
struct Bounds {
    introduced: Option<String>,
    fixed: Option<String>,
    last_affected: Option<String>,
    limit: Option<String>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Specific {
    severity: Value,
    github_reviewed: Value,
    review_status: Value,
    urgency: Value,
    ubuntu_priority: Value,
    informational: Value,
    last_known_affected_version_range: Value,
    imports: Value,
    affects: Value,
    vanir_signatures: Value,
}

impl Advisory<'_> {
    fn is_osv(&self) -> bool {
        !self.id.is_empty() && (self.modified.is_some() || self.affected.is_some())
    }

    fn entries(&self) -> &[Entry<'_>] {
        self.affected.as_deref().unwrap_or_default()
    }

    fn is_from_distribution(&self) -> bool {
        self.entries().iter().any(|entry| ecosystem_of(entry.download()).is_some_and(Ecosystem::is_operating_system))
    }

    /// `related` holds the CVEs only in distributions' older records. Elsewhere it names other flaws.
    fn cves(&self) -> Vec<String> {
        if let Some(cve) = cve_in(&self.id) {
            return vec![cve.to_owned()];
        }
        let cves_in = |lists: &[&Option<Vec<String>>]| -> BTreeSet<String> {
            lists.iter().copied().flatten().flatten().filter_map(|id| cve_in(id)).map(str::to_owned).collect()
        };
        let mut cves = cves_in(&[&self.aliases, &self.upstream]);
        if cves.is_empty() && self.is_from_distribution() {
            cves = cves_in(&[&self.related]);
        }
        cves.into_iter().collect()
    }

    fn is_reviewed(&self) -> bool {
        let Specific { github_reviewed, review_status, .. } = &self.database_specific;
        if let Some(reviewed) = github_reviewed.as_bool() {
            return reviewed;
        }
        if let Some(status) = review_status.as_str() {
            return status == "REVIEWED";
        }
        CURATED.iter().any(|prefix| self.id.starts_with(prefix))
    }

    fn severity_word(&self) -> Option<Severity> {
        let stated = word_in(&self.severity).or_else(|| word(&self.database_specific.severity));
        if let Some(severity) = stated.or_else(|| self.severity_in_title()) {
            return Some(severity);
        }
        let is_notice =
            |entry: &Entry| matches!(entry.database_specific.informational.as_str(), Some("unmaintained" | "notice"));
        if self.entries().iter().any(is_notice) { Some(Severity::Negligible) } else { None }
    }

    /// Red Hat's family puts it before the title: `Important: openssl security update`.
    fn severity_in_title(&self) -> Option<Severity> {
        if !self.is_from_distribution() {
            return None;
        }
        let (word, _) = self.summary.as_deref()?.split_once(':')?;
        prose::severity(word)
    }
}

impl Entry<'_> {
    fn download(&self) -> &str {
        self.package.ecosystem.split(':').next().filter(|name| !name.is_empty()).unwrap_or(GIT)
    }

    /// Rocky's special interest groups show only in the purl: `distro=rocky-linux-9-sig-cloud`.
    fn special_interest_group(&self) -> Option<&str> {
        let (_, distro) = self.package.purl.as_deref()?.split_once("distro=rocky")?;
        let (_, group) = distro.split_once("-sig-")?;
        group.split('&').next()
    }
}

pub fn read(input: &Input) -> Result<Option<Document>, ImportFault> {
    if !input.is_json_object() {
        return Ok(None);
    }
    match input.parse::<Advisory>() {
        Ok(advisory) if advisory.is_osv() => Ok(Some(Document::Osv(read_advisory(advisory)?))),
        _ => Ok(None),
    }
}

/// Fails for an object that has the keys of an OSV record, once every format has declined it.
pub fn refuse_malformed(input: &Input) -> Result<(), ImportFault> {
    let looks_like_osv = input.has_key("affected")? || (input.has_key("id")? && input.has_key("modified")?);
    if !looks_like_osv {
        return Ok(());
    }
    match input.parse::<Advisory>() {
        Ok(_) => Err(ImportFault::damaged("the record has no id")),
        Err(fault) => Err(fault),
    }
}

fn read_advisory(advisory: Advisory) -> Result<Parsed, ImportFault> {
    let from_distribution = advisory.is_from_distribution();
    let title = advisory.summary.as_deref().unwrap_or("");
    let details = advisory.details.as_deref().unwrap_or("");
    let aliases = advisory.aliases.iter().flatten().filter(|&alias| !is_cve(alias) && *alias != advisory.id);
    let mut record = Record {
        id: advisory.id.clone(),
        cves: advisory.cves(),
        aliases: aliases.cloned().collect::<BTreeSet<_>>().into_iter().collect(),
        summary: prose::summary(title, details),
        vectors: vectors(&advisory.severity),
        severity: advisory.severity_word(),
        reviewed: from_distribution || advisory.is_reviewed(),
        sinks: vanir_sinks(advisory.entries()),
    };
    let is_native = from_distribution || advisory.entries().iter().all(|entry| entry.download() == GIT);
    if is_native && record.cves.len() <= 1 {
        record.sinks.extend(prose::sinks(title, details));
    }

    let mut parsed = Parsed {
        date: latest([&advisory.modified, &advisory.published, &advisory.withdrawn]),
        has_placeholder_date: latest([&advisory.modified]).is_none(),
        withdrawn: advisory.withdrawn.as_ref().is_some_and(|date| !date.is_empty()),
        ecosystems: BTreeMap::new(),
        record,
    };
    // Red Hat repeats an entry for each repository, and SUSE for each module.
    let mut seen = BTreeSet::new();
    for entry in advisory.entries() {
        let entries = parsed.ecosystems.entry(entry.download().to_owned()).or_default();
        entries.count += 1;
        let Some((release, channel)) = Release::of_osv(&entry.package.ecosystem) else { continue };
        if entry.package.name.is_empty() {
            continue;
        }
        let affected = affected(&parsed.record, title, entry, release.ecosystem, channel)?;
        if affected.versions.unreadable.is_some() {
            entries.unreadable += 1;
        }
        seen.insert((release.download, lookup::key(&release, &entry.package.name), encode(&affected, Vec::new())));
    }
    for (download, key, affected) in seen {
        let entries = parsed.ecosystems.entry(download.to_owned()).or_default();
        entries.encoded = encode(&(key, affected), std::mem::take(&mut entries.encoded));
    }
    Ok(parsed)
}

fn affected(
    record: &Record,
    title: &str,
    entry: &Entry,
    ecosystem: Ecosystem,
    channel: Option<&str>,
) -> Result<Affected, ImportFault> {
    let versions = versions(entry, ecosystem)?;
    let Specific { urgency, ubuntu_priority, .. } = &entry.ecosystem_specific;
    let rating = word(urgency).or(word(ubuntu_priority)).or(word_in(&entry.severity)).or(record.severity);
    let is_modular = ecosystem == Ecosystem::Rpm && versions.fixes().any(stream::is_modular);
    Ok(Affected {
        record: record.id.clone(),
        rating: if ecosystem.is_operating_system() { rating } else { None },
        vectors: vectors(&entry.severity),
        sinks: package_sinks(&entry.ecosystem_specific),
        channel: channel.or_else(|| entry.special_interest_group()).map(str::to_owned),
        module_streams: if is_modular { stream::streams_in(title) } else { Vec::new() },
        versions,
    })
}

fn versions(entry: &Entry, ecosystem: Ecosystem) -> Result<Versions, ImportFault> {
    let mut versions = Versions::default();
    let mut has_ranges = false;
    for range in entry.ranges.iter().filter(|range| range.r#type != "GIT") {
        has_ranges = true;
        let mut events: Vec<Event> = range.events.iter().flat_map(Bounds::events).collect();
        if let [Event { end: None, .. }] = events.as_slice() {
            events.extend(last_known_affected(entry).filter(|event| is_meaningful(ecosystem, event.version)));
        }
        if !matches!(range.r#type.as_str(), "ECOSYSTEM" | "SEMVER") || events.len() > MAX_EVENTS {
            versions.unreadable = Some("its range is of an unknown type, or too long".into());
        } else {
            versions.add_range(ecosystem, &events);
        }
    }
    // A distribution's list is made from its ranges.
    if has_ranges && ecosystem.is_operating_system() && versions.unreadable.is_none() {
        return Ok(versions);
    }
    let listed: BTreeSet<String> = serde_json::from_str(entry.versions.map_or("[]", RawValue::get))
        .map_err(|_| ImportFault::damaged("`versions` is not a list of strings"))?;
    if !has_ranges && listed.is_empty() {
        versions.unreadable = Some("it names the package but no version".into());
    }
    let is_in_ranges = |version: &str| {
        is_meaningful(ecosystem, version) && versions.interval_of(|bound| compare(ecosystem, version, bound)).is_some()
    };
    versions.listed = listed.into_iter().filter(|version| !is_in_ranges(version)).collect();
    Ok(versions)
}

impl Bounds {
    fn events(&self) -> impl Iterator<Item = Event<'_>> {
        let limit = self.limit.as_deref().filter(|limit| !limit.contains('*'));
        [
            (None, self.introduced.as_deref()),
            (Some(End::Fixed), self.fixed.as_deref()),
            (Some(End::LastAffected), self.last_affected.as_deref()),
            (Some(End::Limit), limit),
        ]
        .into_iter()
        .filter_map(|(end, version)| Some(Event { end, version: version?.trim() }))
    }
}

/// GitHub leaves a range open where it knows no fix, and gives the range's real end here.
fn last_known_affected<'a>(entry: &'a Entry) -> Option<Event<'a>> {
    let bound = entry.database_specific.last_known_affected_version_range.as_str()?.strip_prefix('<')?;
    match bound.strip_prefix('=') {
        Some(version) => Some(Event { end: Some(End::LastAffected), version: version.trim() }),
        None => Some(Event { end: Some(End::Limit), version: bound.trim() }),
    }
}

fn vectors(ratings: &[Rating]) -> Vec<String> {
    let vectors = ratings.iter().filter(|rating| rating.r#type.starts_with("CVSS"));
    vectors.filter_map(|rating| Some(rating.score.as_str()?.trim().to_owned())).collect()
}

fn word(value: &Value) -> Option<Severity> {
    prose::severity(value.as_str()?)
}

fn word_in(ratings: &[Rating]) -> Option<Severity> {
    ratings.iter().find_map(|rating| word(&rating.score))
}

fn items(list: &Value) -> impl Iterator<Item = &Value> {
    list.as_array().into_iter().flatten()
}

fn package_sinks(specific: &Specific) -> Vec<Sink> {
    let mut sinks = BTreeSet::new();
    for import in items(&specific.imports) {
        let Some(path) = import["path"].as_str() else { continue };
        let symbols: Vec<_> = items(&import["symbols"]).filter_map(Value::as_str).collect();
        let symbols = if symbols.is_empty() { vec!["*"] } else { symbols };
        sinks.extend(symbols.iter().map(|symbol| Sink { name: format!("{path}.{symbol}"), origin: SinkOrigin::Go }));
    }
    let functions = items(&specific.affects["functions"]).filter_map(Value::as_str);
    sinks.extend(functions.map(|name| Sink { name: name.to_owned(), origin: SinkOrigin::RustSec }));
    sinks.into_iter().collect()
}

/// The functions that a fix changed, but for those of its tests.
fn vanir_sinks(entries: &[Entry]) -> Vec<Sink> {
    let specifics = entries.iter().flat_map(|entry| [&entry.database_specific, &entry.ecosystem_specific]);
    let targets =
        specifics.flat_map(|specific| items(&specific.vanir_signatures)).map(|signature| &signature["target"]);
    let is_test = |file: &str| file.split('/').any(|part| matches!(part, "test" | "tests" | "fuzz"));
    let targets = targets.filter(|target| !target["file"].as_str().is_some_and(is_test));
    let names: BTreeSet<_> = targets.filter_map(|target| target["function"].as_str()).collect();
    names.into_iter().map(|name| Sink { name: name.to_owned(), origin: SinkOrigin::Vanir }).collect()
}
