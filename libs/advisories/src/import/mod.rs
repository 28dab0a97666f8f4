//! Turns published feeds into sources. A file's kind is told by its content.

mod archive;
mod collection;
mod cve;
mod document;
mod epss;
mod kev;
mod osv;
mod prose;

use collection::Collection;
use document::{Document, Input};
use proofline_schemas::advisory::FeedSource;
use proofline_schemas::{BlobHash, Timestamp};
use proofline_text::TextError;
use rayon::prelude::*;
use std::fs::{self, File};
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering};

/// Reads one feed format. A text in another format gives `None`, and a broken one in this format gives an error.
type FormatReader = fn(&Input) -> Result<Option<Document>, ImportFault>;

/// Every feed format, in the order in which a text is offered to them. Adding one is a file and a line here.
/// Nearly every document is OSV, so that comes first.
const FORMATS: &[FormatReader] = &[
    osv::read,  // One OSV record.
    cve::read,  // One CVE JSON 5 record.
    kev::read,  // CISA's whole catalogue.
    epss::read, // FIRST's table for one day.
];

/// The most that one file or zip member may inflate to. The largest real ones, EPSS and Ubuntu's kernel records, are
/// about a tenth of it.
const MAX_DOCUMENT_BYTES: u64 = 256 << 20;
const MAX_DIRECTORY_DEPTH: usize = 32;
/// The most that is allocated for a document on the word of its stated size.
const MAX_RESERVED_BYTES: u64 = 1 << 20;

/// One source, ready to be stored.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Imported {
    /// `osv/Debian`, `epss`, `kev`, `cve5/openssl`.
    pub name: String,
    pub as_of: Timestamp,
    pub records: u64,
    pub bytes: Vec<u8>,
    pub warnings: Vec<String>,
}

impl Imported {
    pub fn describe(&self) -> FeedSource {
        FeedSource {
            name: self.name.clone(),
            as_of: self.as_of,
            records: self.records.try_into().unwrap_or(i64::MAX),
            blob: BlobHash::of(&self.bytes),
        }
    }
}

#[derive(Debug, thiserror::Error)]
#[error("cannot import {}: {fault}", path.display())]
pub struct ImportError {
    pub path: PathBuf,
    pub fault: ImportFault,
}

#[derive(Debug, thiserror::Error)]
pub enum ImportFault {
    #[error("{0}; check the path and its permissions")]
    Unreadable(io::Error),
    #[error("it is empty; download it again")]
    Empty,
    /// Sound, for all that is known, but of another kind. A caller may try other readers on it.
    #[error("it holds no OSV record, CVE 5 record, EPSS table or KEV catalogue; check that it is the right file")]
    NotAFeed,
    #[error("it is cut short or damaged ({0}); download it again")]
    Damaged(String),
    #[error("{0}")]
    Encoding(TextError),
    #[error("{0}")]
    Unsupported(String),
}

impl ImportFault {
    fn damaged(cause: impl std::fmt::Display) -> Self {
        Self::Damaged(cause.to_string())
    }

    fn at(self, path: &Path) -> ImportError {
        ImportError { path: path.to_owned(), fault: self }
    }
}

/// Imports a feed, or every feed under a directory. The sources come sorted by name and then date: a directory may
/// hold several days of EPSS or KEV. `progress` gets the bytes read and the total, from any thread.
pub fn import(path: &Path, progress: &(dyn Fn(u64, u64) + Sync)) -> Result<Vec<Imported>, ImportError> {
    let mut files = Vec::new();
    list_files(path, &mut Vec::new(), &mut files)?;
    let done = AtomicU64::new(0);
    let total: u64 = files.iter().map(|file| file.size).sum();
    let advance = |bytes: u64| {
        let done = done.fetch_add(bytes, Ordering::Relaxed) + bytes;
        progress(done.min(total), total)
    };
    let contents: Vec<_> = files.par_iter().map(|file| read_file(&file.path, file.size, &advance)).collect();

    let mut collection = Collection::default();
    let mut loose = Vec::new();
    for (ListedFile { path: file, .. }, content) in files.iter().zip(contents) {
        match content {
            Ok(Content::Archive(documents)) => collection.add_archive(file, documents),
            Ok(Content::Single(document)) => loose.push(document),
            Err(ImportFault::NotAFeed) if file != path => collection.skip(file.strip_prefix(path).unwrap_or(file)),
            Err(fault) => return Err(fault.at(file)),
        }
    }
    collection.add_loose(path, loose);
    let imported = collection.finish();
    progress(total, total);
    if imported.is_empty() { Err(ImportFault::NotAFeed.at(path)) } else { Ok(imported) }
}

struct ListedFile {
    path: PathBuf,
    size: u64,
}

/// Lists files in the order of their names. Hidden ones, such as `.git`, are left out, and so are links that loop.
fn list_files(path: &Path, parents: &mut Vec<PathBuf>, files: &mut Vec<ListedFile>) -> Result<(), ImportError> {
    let unreadable = |error| ImportFault::Unreadable(error).at(path);
    let metadata = fs::metadata(path).map_err(unreadable)?;
    if !metadata.is_dir() {
        // A pipe is read when it is named, and never waited for when it merely lies in a directory.
        if metadata.is_file() || parents.is_empty() {
            files.push(ListedFile { path: path.to_owned(), size: metadata.len() });
        }
        return Ok(());
    }
    let real = path.canonicalize().map_err(unreadable)?;
    if parents.contains(&real) {
        return Ok(());
    }
    if parents.len() >= MAX_DIRECTORY_DEPTH {
        let cause = format!("it lies more than {MAX_DIRECTORY_DEPTH} directories deep; name a deeper directory");
        return Err(ImportFault::Unsupported(cause).at(path));
    }
    let mut names = Vec::new();
    for entry in fs::read_dir(path).map_err(unreadable)? {
        names.push(entry.map_err(unreadable)?.file_name());
    }
    names.sort();
    parents.push(real);
    for name in names.iter().filter(|name| !name.as_encoded_bytes().starts_with(b".")) {
        list_files(&path.join(name), parents, files)?;
    }
    parents.pop();
    Ok(())
}

enum Content {
    Archive(Vec<Document>),
    Single(Document),
}

fn read_file(path: &Path, size: u64, advance: &(dyn Fn(u64) + Sync)) -> Result<Content, ImportFault> {
    let file = File::open(path).map_err(ImportFault::Unreadable)?;
    let mut magic = Vec::new();
    (&file).take(2).read_to_end(&mut magic).map_err(ImportFault::Unreadable)?;
    let whole = magic.as_slice().chain(&file);
    let bytes = match magic.as_slice() {
        b"PK" => return archive::read(file, advance).map(Content::Archive),
        [0x1f, 0x8b] => read_bounded(flate2::read::MultiGzDecoder::new(whole), size)?,
        _ => read_bounded(whole, size)?,
    };
    advance(size);
    document::read(&bytes, &path.to_string_lossy()).map(Content::Single)
}

fn read_bounded(reader: impl Read, expected: u64) -> Result<Vec<u8>, ImportFault> {
    let mut bytes = Vec::with_capacity(expected.min(MAX_RESERVED_BYTES) as usize + 1);
    reader.take(MAX_DOCUMENT_BYTES + 1).read_to_end(&mut bytes).map_err(ImportFault::damaged)?;
    if bytes.len() as u64 > MAX_DOCUMENT_BYTES {
        let limit = MAX_DOCUMENT_BYTES >> 20;
        return Err(ImportFault::Unsupported(format!("it holds over {limit} MiB, the limit for one feed document")));
    }
    Ok(bytes)
}
