//! The zip: members in the order of their names, with one time and no owner, so that equal members give equal bytes.

use crate::Members;
use flate2::Compression;
use rawzip::{CompressionMethod, ZipArchive, ZipArchiveEntryWayfinder, ZipArchiveWriter, ZipSliceArchive};
use std::io::{self, Read, Write};

/// Both of the zip, and of its members together.
pub const MAX_BUNDLE_BYTES: u64 = 1 << 30;
/// 2 January 1980. Tools refuse an earlier year, in any time zone.
const MEMBER_TIME: i64 = 315_619_200;
const MAX_MEMBERS: usize = 1_000_000;
const COMPRESSION_LEVEL: u32 = 3;

pub fn write(members: &Members) -> Result<Vec<u8>, rawzip::Error> {
    let mut bytes = Vec::new();
    let mut archive = ZipArchiveWriter::new(&mut bytes);
    // Setting up a compressor costs more than most members do, so one serves them all.
    let mut encoder = flate2::write::DeflateEncoder::new(Vec::new(), Compression::new(COMPRESSION_LEVEL));
    for (name, content) in members {
        let file = archive.new_file(name.as_str()).last_modified(rawzip::time::UtcDateTime::from_unix(MEMBER_TIME));
        let (mut entry, config) = file.compression_method(CompressionMethod::DEFLATE).start()?;
        let mut writer = config.wrap(&mut encoder);
        writer.write_all(content)?;
        let (_, descriptor) = writer.finish()?;
        entry.write_all(&encoder.reset(Vec::new())?)?;
        entry.finish(descriptor)?;
    }
    archive.finish()?;
    Ok(bytes)
}

pub struct Entry {
    pub name: String,
    method: CompressionMethod,
    place: ZipArchiveEntryWayfinder,
}

/// A zip of which nothing has been inflated yet.
pub struct Archive<'a> {
    zip: ZipSliceArchive<&'a [u8]>,
    /// A name may occur twice. The empty entries that tools add for directories are left out.
    pub entries: Vec<Entry>,
}

impl<'a> Archive<'a> {
    pub fn open(bytes: &'a [u8]) -> Result<Self, String> {
        let zip = ZipArchive::from_slice(bytes).map_err(|_| "it is cut short, or is not a zip")?;
        let mut listed = zip.entries();
        let mut entries = Vec::new();
        while let Some(entry) = listed.next_entry().map_err(|error| format!("its directory is damaged: {error}"))? {
            let name = String::from_utf8_lossy(entry.file_path().as_ref()).into_owned();
            if !name.ends_with('/') || entry.uncompressed_size_hint() > 0 {
                entries.push(Entry { name, method: entry.compression_method(), place: entry.wayfinder() });
            }
            if entries.len() > MAX_MEMBERS {
                return Err(format!("it has more than the limit of {MAX_MEMBERS} members"));
            }
        }
        Ok(Self { zip, entries })
    }

    pub fn read(&self, entry: &Entry, limit: u64) -> io::Result<Vec<u8>> {
        let stored = self.zip.get_entry(entry.place).map_err(io::Error::other)?.data();
        let content: Box<dyn Read> = match entry.method {
            CompressionMethod::STORE => Box::new(stored),
            CompressionMethod::DEFLATE => Box::new(flate2::bufread::DeflateDecoder::new(stored)),
            _ => return Err(io::Error::other("compressed with a method other than deflate")),
        };
        let mut bytes = Vec::new();
        let length = content.take(limit + 1).read_to_end(&mut bytes)?;
        if length as u64 > limit {
            return Err(io::Error::other(format!("more than {limit} bytes")));
        }
        Ok(bytes)
    }
}
