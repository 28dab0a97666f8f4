//! Package analyzers. Each is a name, a version and one function of one file; adding one is a file and a line in [`ALL`].

mod apk;
mod dpkg;
mod os_release;

use proofline_image::{Content, Unpacked};
use proofline_schemas::Digest;
use proofline_schemas::layer::{EntryKind, Fact, FileEntry, FileMetadata};
use rayon::prelude::*;
use std::io;

pub const ALL: &[Analyzer] = &[os_release::ANALYZER, dpkg::ANALYZER, apk::ANALYZER];

/// The most that an analyzer reads into memory at once.
const MAX_METADATA_BYTES: u64 = 256 << 20;

pub struct Analyzer {
    pub name: &'static str,
    /// Rises whenever the same file could give other facts.
    pub version: i32,
    /// Cheap: it sees every file of every layer.
    wants: fn(path: &str, file: &FileEntry) -> bool,
    analyze: fn(&Candidate) -> Result<Vec<Fact>, Problem>,
}

/// A file that an analyzer wanted.
pub struct Candidate<'a> {
    pub path: &'a str,
    pub file: &'a FileEntry,
    pub content: &'a Content,
}

pub enum Problem {
    /// The file is at fault. It is listed under coverage, and the scan goes on.
    Unreadable(String),
    /// This machine is at fault, so nothing may be recorded.
    Cache(io::Error),
}

impl Candidate<'_> {
    pub fn bytes(&self) -> Result<Vec<u8>, Problem> {
        if self.file.size > MAX_METADATA_BYTES {
            return Err(Problem::Unreadable(format!(
                "it is over the metadata size limit of {MAX_METADATA_BYTES} bytes"
            )));
        }
        self.content.read(self.file, u64::MAX).map_err(Problem::Cache)
    }

    /// Bytes that are not UTF-8 are escaped as in the tree's own names, so that listed paths still match.
    pub fn text(&self) -> Result<String, Problem> {
        let bytes = self.bytes()?;
        Ok(proofline_schemas::name_from_bytes(bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&bytes)))
    }
}

/// Names this set of analyzers and versions.
pub fn fingerprint() -> String {
    let versions: String = ALL.iter().map(|analyzer| format!("{}:{} ", analyzer.name, analyzer.version)).collect();
    Digest::of(versions.as_bytes()).hex()[..16].to_owned()
}

/// What the analyzers find in a layer, in the order of its entries.
pub fn run(layer: &Unpacked, content: &Content) -> io::Result<Vec<FileMetadata>> {
    let mut jobs = Vec::new();
    for (entry, index) in layer.entries.iter().zip(0..) {
        let EntryKind::File(file) = &entry.kind else { continue };
        let is_whiteout = entry.path.rsplit('/').next().is_some_and(|name| name.starts_with(".wh."));
        let wanting = ALL.iter().filter(|analyzer| !is_whiteout && (analyzer.wants)(&entry.path, file));
        jobs.extend(wanting.map(|analyzer| (index, analyzer, Candidate { path: &entry.path, file, content })));
    }
    let analyzed = jobs.into_par_iter().map(|(entry, analyzer, candidate)| {
        let facts = match (analyzer.analyze)(&candidate) {
            Ok(facts) => facts,
            Err(Problem::Unreadable(why)) => vec![Fact::Unreadable(why)],
            Err(Problem::Cache(error)) => return Err(error),
        };
        Ok(FileMetadata { entry, analyzer: analyzer.name.into(), facts })
    });
    let mut metadata = analyzed.collect::<io::Result<Vec<_>>>()?;
    for (entry, why) in &layer.unread {
        metadata.push(FileMetadata {
            entry: *entry,
            analyzer: "tar".into(),
            facts: vec![Fact::Unreadable(why.clone())],
        });
    }
    metadata.retain(|file| !file.facts.is_empty());
    metadata.sort_by_key(|file| file.entry);
    Ok(metadata)
}

/// The facts in a layer of one file.
#[cfg(test)]
fn facts_of(path: &str, content: impl AsRef<[u8]>) -> Vec<Fact> {
    use proofline_image::testing::{Layer, Workshop};
    let mut workshop = Workshop::default();
    let image = workshop.image(&[&Layer::default().file(path, content).tar()]);
    let (unpacked, content) = workshop.store.unpack(&image.layers[0]).unwrap();
    run(&unpacked, &content).unwrap().into_iter().flat_map(|file| file.facts).collect()
}
