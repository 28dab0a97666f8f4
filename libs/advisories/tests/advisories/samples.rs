//! Builds small feeds and packages in place.

use proofline_advisories::{Feeds, ImportError, Imported, Source, import};
use proofline_schemas::inventory::{Distribution, Package};
use serde_json::{Value, json};

pub fn open(imported: &Imported) -> Source {
    Source::open(imported.describe(), imported.bytes.clone().into()).unwrap()
}

pub fn snapshot(imported: &[Imported]) -> Feeds {
    Feeds::new(imported.iter().map(|source| open(source).into()).collect())
}

pub fn system(id: &str, version: &str) -> Distribution {
    let version = Some(version.to_owned()).filter(|version| !version.is_empty());
    Distribution { id: id.into(), version, ..Distribution::default() }
}

#[cfg(feature = "shared-data")]
pub fn shared(path: &str) -> std::path::PathBuf {
    std::path::Path::new(&std::env::var("PROOFLINE_SHARED").expect("PROOFLINE_SHARED is set")).join("data").join(path)
}

/// Events are written `1.0` (introduced), `<2.0` (fixed) and `<=2.0` (last affected); `..` is for the eye.
pub fn entry(ecosystem: &str, name: &str, events: &str) -> Value {
    let event = |word: &str| match (word.strip_prefix("<="), word.strip_prefix('<')) {
        (Some(version), _) => json!({"last_affected": version}),
        (_, Some(version)) => json!({"fixed": version}),
        _ => json!({"introduced": word}),
    };
    let events: Vec<_> = events.split(' ').filter(|&word| word != "..").map(event).collect();
    json!({"package": {"ecosystem": ecosystem, "name": name}, "ranges": [{"type": "ECOSYSTEM", "events": events}]})
}

pub fn advisory(id: &str, ecosystem: &str, name: &str, events: &str) -> Value {
    json!({"id": id, "modified": "2025-01-02T03:04:05Z", "affected": [entry(ecosystem, name, events)]})
}

pub trait With {
    fn with(self, members: Value) -> Self;
    fn with_in_entry(self, members: Value) -> Self;
}

impl With for Value {
    fn with(mut self, members: Value) -> Self {
        self.as_object_mut().unwrap().extend(members.as_object().unwrap().clone());
        self
    }

    fn with_in_entry(mut self, members: Value) -> Self {
        self["affected"][0] = self["affected"][0].take().with(members);
        self
    }
}

pub fn import_file(name: &str, bytes: &[u8]) -> Result<Vec<Imported>, ImportError> {
    let directory = tempfile::tempdir().unwrap();
    std::fs::write(directory.path().join(name), bytes).unwrap();
    import(&directory.path().join(name), &|_, _| {})
}

pub fn zip(documents: &[Value]) -> Vec<u8> {
    let mut bytes = Vec::new();
    let mut archive = rawzip::ZipArchiveWriter::new(&mut bytes);
    for (index, document) in documents.iter().enumerate() {
        let (mut member, config) = archive.new_file(format!("{index}.json").as_str()).start().unwrap();
        let mut writer = config.wrap(&mut member);
        serde_json::to_writer(&mut writer, document).unwrap();
        let (_, descriptor) = writer.finish().unwrap();
        member.finish(descriptor).unwrap();
    }
    archive.finish().unwrap();
    bytes
}

pub fn sources(documents: &[Value]) -> Vec<Imported> {
    import_file("all.zip", &zip(documents)).unwrap()
}

pub fn feeds(documents: &[Value]) -> Feeds {
    snapshot(&sources(documents))
}

/// Each finding as `id` or `id<fix`, then each undecided advisory as `id?`.
pub fn outcome(feeds: &Feeds, distribution: Option<&Distribution>, package: &Package) -> String {
    let matches = feeds.check(distribution, package).unwrap();
    let found = matches.vulnerabilities.into_iter().map(|it| match it.fixed_version {
        Some(fix) => format!("{}<{fix}", it.id),
        None => it.id,
    });
    found.chain(matches.undecided.into_iter().map(|it| it.id + "?")).collect::<Vec<_>>().join(" ")
}
