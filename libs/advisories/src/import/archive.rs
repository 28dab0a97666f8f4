//! Zips of records. Members are read by offset, so every core can inflate its own.

use super::document::{self, Document};
use super::{ImportFault, read_bounded};
use rawzip::{CompressionMethod, RECOMMENDED_BUFFER_SIZE, ZipArchive, ZipArchiveEntryWayfinder};
use rayon::prelude::*;
use std::fs::File;

/// Several times the largest real zip, that of all ecosystems.
const MAX_MEMBERS: usize = 5_000_000;

struct Member {
    name: String,
    method: CompressionMethod,
    place: ZipArchiveEntryWayfinder,
}

pub fn read(file: File, advance: &(dyn Fn(u64) + Sync)) -> Result<Vec<Document>, ImportFault> {
    let mut buffer = vec![0; RECOMMENDED_BUFFER_SIZE];
    let archive = ZipArchive::from_file(file, &mut buffer)
        .map_err(|_| ImportFault::damaged("the zip's directory, which ends the file, is missing"))?;
    let mut members = Vec::new();
    let mut entries = archive.entries(&mut buffer);
    let mut listed = 0;
    while let Some(entry) = entries.next_entry().map_err(ImportFault::damaged)? {
        listed += 1;
        let name = String::from_utf8_lossy(entry.file_path().as_ref()).into_owned();
        // macOS adds a `._name` beside each file that it zips.
        let is_hidden = name.rsplit('/').next().is_some_and(|file| file.starts_with('.'));
        if !entry.is_dir() && !is_hidden {
            members.push(Member { name, method: entry.compression_method(), place: entry.wayfinder() });
        }
        if members.len() > MAX_MEMBERS {
            return Err(ImportFault::Unsupported(format!("it has over {MAX_MEMBERS} members, the limit for a zip")));
        }
    }
    if listed < archive.entries_hint() {
        return Err(ImportFault::Damaged(format!("the zip lists {listed} of its {} members", archive.entries_hint())));
    }
    if members.is_empty() {
        return Err(ImportFault::Empty);
    }
    // Members that overlap could inflate the same bytes without end.
    let stored = members.iter().fold(0, |sum: u64, member| sum.saturating_add(member.place.compressed_size_hint()));
    if stored > archive.directory_offset() {
        return Err(ImportFault::damaged("the zip's members are larger than the zip"));
    }

    let read_member = |member: &Member| {
        let entry = archive.get_entry(member.place).map_err(ImportFault::damaged)?;
        let size = member.place.uncompressed_size_hint();
        let bytes = match member.method {
            CompressionMethod::STORE => read_bounded(entry.verifying_reader(entry.reader()), size)?,
            CompressionMethod::DEFLATE => {
                read_bounded(entry.verifying_reader(flate2::read::DeflateDecoder::new(entry.reader())), size)?
            }
            _ => return Err(ImportFault::Unsupported("only deflate is supported; unzip it first".into())),
        };
        advance(member.place.compressed_size_hint());
        document::read(&bytes, &member.name)
    };
    let results: Vec<_> = members.par_iter().map(read_member).collect();
    keep_feeds(&members, results)
}

/// Leaves out the members that are no feeds. A member that is a broken feed fails the whole zip.
fn keep_feeds(members: &[Member], results: Vec<Result<Document, ImportFault>>) -> Result<Vec<Document>, ImportFault> {
    let mut documents = Vec::with_capacity(results.len());
    for (Member { name, .. }, result) in members.iter().zip(results) {
        match result {
            Ok(document) => documents.push(document),
            Err(ImportFault::NotAFeed) => {}
            Err(ImportFault::Empty) => return Err(ImportFault::Damaged(format!("member {name:?} is empty"))),
            Err(ImportFault::Damaged(cause)) => return Err(ImportFault::Damaged(format!("member {name:?}: {cause}"))),
            Err(fault) => return Err(ImportFault::Unsupported(format!("member {name:?}: {fault}"))),
        }
    }
    if documents.is_empty() && members.iter().any(|member| member.name.ends_with(".zip")) {
        return Err(ImportFault::Unsupported("it holds another zip; unzip it and import that one".into()));
    }
    if documents.is_empty() { Err(ImportFault::NotAFeed) } else { Ok(documents) }
}
