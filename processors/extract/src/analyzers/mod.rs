//! Package analyzers. Each is a name, a version and one function of one file; adding one is a file and a line in [`ALL`].

mod apk;
mod binary;
mod byte_order;
mod cargo;
mod copyright;
mod dotnet;
mod dpkg;
mod fields;
mod gem;
mod go;
mod java;
mod node;
mod os_release;
mod python;
mod rpm;
#[cfg(test)]
mod tests;
mod zip;

use proofline_image::{Content, Unpacked};
use proofline_schemas::Digest;
use proofline_schemas::layer::{EntryKind, Fact, FileEntry, FileMetadata};
use rayon::prelude::*;
use std::collections::HashMap;
use std::io;

pub const ALL: &[Analyzer] = &[
    os_release::ANALYZER,
    dpkg::ANALYZER,
    copyright::ANALYZER,
    apk::ANALYZER,
    rpm::ANALYZER,
    java::ANALYZER,
    node::ANALYZER,
    python::ANALYZER,
    gem::ANALYZER,
    dotnet::ANALYZER,
    binary::ANALYZER,
    go::ANALYZER,
    cargo::ANALYZER,
];

/// The most that an analyzer reads into memory at once.
const MAX_METADATA_BYTES: u64 = 256 << 20;
const FINGERPRINT_DIGITS: usize = 16;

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

impl From<&str> for Problem {
    fn from(why: &str) -> Self {
        Self::Unreadable(why.to_owned())
    }
}

impl Candidate<'_> {
    pub fn name(&self) -> &str {
        file_name(self.path)
    }

    /// Up to `length` bytes from `offset`: fewer where the file ends first.
    pub fn range(&self, offset: u64, length: u64) -> Result<Vec<u8>, Problem> {
        let mut bytes = vec![0; self.file.size.saturating_sub(offset).min(length).min(MAX_METADATA_BYTES) as usize];
        if !bytes.is_empty() {
            self.content.read_at(self.file, offset, &mut bytes).map_err(Problem::Cache)?;
        }
        Ok(bytes)
    }

    pub fn json<T: serde::de::DeserializeOwned>(&self) -> Result<T, Problem> {
        serde_json::from_str(&self.text()?)
            .map_err(|error| Problem::Unreadable(format!("its JSON is not valid: {error}")))
    }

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
        if let [0xff, 0xfe, ..] | [0xfe, 0xff, ..] = bytes[..] {
            let text = proofline_text::decode_text(&bytes);
            return text.map(Into::into).map_err(|error| Problem::Unreadable(error.to_string()));
        }
        Ok(proofline_schemas::name_from_bytes(bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&bytes)))
    }
}

fn file_name(path: &str) -> &str {
    path.rsplit('/').next().unwrap_or(path)
}

/// Names this set of analyzers and versions.
pub fn fingerprint() -> String {
    let versions: String = ALL.iter().map(|analyzer| format!("{}:{} ", analyzer.name, analyzer.version)).collect();
    Digest::of(versions.as_bytes()).hex()[..FINGERPRINT_DIGITS].to_owned()
}

/// One file for one analyzer to read.
struct Job<'a> {
    /// The file's position among the layer's entries.
    entry: u32,
    analyzer: &'static Analyzer,
    candidate: Candidate<'a>,
}

impl Job<'_> {
    fn run(self) -> io::Result<FileMetadata> {
        let facts = match (self.analyzer.analyze)(&self.candidate) {
            Ok(facts) => facts,
            Err(Problem::Unreadable(why)) => vec![Fact::Unreadable(why)],
            Err(Problem::Cache(error)) => return Err(error),
        };
        Ok(FileMetadata { entry: self.entry, analyzer: self.analyzer.name.into(), facts })
    }
}

/// Offers each file of a layer to each analyzer.
fn jobs<'a>(layer: &'a Unpacked, content: &'a Content) -> Vec<Job<'a>> {
    let mut jobs = Vec::new();
    let mut files = HashMap::new();
    let has_links = layer.entries.iter().any(|entry| matches!(entry.kind, EntryKind::HardLink(_)));
    for (entry, index) in layer.entries.iter().zip(0..) {
        // pnpm installs hard links to files that its store names by hash, so a link may be wanted where its target is not.
        let (file, target) = match &entry.kind {
            _ if file_name(&entry.path).starts_with(".wh.") => continue,
            EntryKind::File(file) => (file, None),
            EntryKind::HardLink(target) if files.contains_key(target) => (files[target], Some(target)),
            _ => continue,
        };
        if has_links && target.is_none() {
            files.insert(&entry.path, file);
        }
        for analyzer in ALL {
            let wants = |path: &str| (analyzer.wants)(path, file);
            if wants(&entry.path) && !target.is_some_and(|target| wants(target)) {
                jobs.push(Job { entry: index, analyzer, candidate: Candidate { path: &entry.path, file, content } });
            }
        }
    }
    jobs
}

/// What the analyzers find in a layer, in the order of its entries.
pub fn run(layer: &Unpacked, content: &Content) -> io::Result<Vec<FileMetadata>> {
    let mut metadata = jobs(layer, content).into_par_iter().map(Job::run).collect::<io::Result<Vec<_>>>()?;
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
