//! Zips inside a layer, read member by member.

use super::{MAX_METADATA_BYTES, Problem};
use rawzip::{CompressionMethod, RECOMMENDED_BUFFER_SIZE, ZipArchive, ZipArchiveEntryWayfinder};
use std::io::{Read, Seek};

const MAX_MEMBERS: usize = 1_000_000;

pub trait Source: Read + Seek {}

impl<T: Read + Seek> Source for T {}

pub struct Member {
    pub name: String,
    method: CompressionMethod,
    place: ZipArchiveEntryWayfinder,
}

impl Member {
    pub fn size(&self) -> u64 {
        self.place.uncompressed_size_hint()
    }
}

pub struct Zip<'a> {
    archive: ZipArchive<Box<dyn rawzip::ReaderAt + 'a>>,
    pub members: Vec<Member>,
}

struct Seeking<'a>(std::cell::RefCell<&'a mut dyn Source>);

impl rawzip::ReaderAt for Seeking<'_> {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> std::io::Result<usize> {
        let mut source = self.0.borrow_mut();
        source.seek(std::io::SeekFrom::Start(offset))?;
        source.read(buffer)
    }
}

fn damaged(cause: impl std::fmt::Display) -> Problem {
    Problem::Unreadable(format!("the archive is damaged: {cause}"))
}

impl<'a> Zip<'a> {
    /// Bytes before the zip, such as a launch script, are passed over.
    pub fn open(source: &'a mut dyn Source) -> Result<Self, Problem> {
        let size = source.seek(std::io::SeekFrom::End(0)).map_err(damaged)?;
        let reader: Box<dyn rawzip::ReaderAt> = Box::new(Seeking(source.into()));
        let mut buffer = vec![0; RECOMMENDED_BUFFER_SIZE];
        let located = rawzip::ZipLocator::new().locate_in_reader(reader, &mut buffer, size);
        let archive = located.map_err(|_| "it is cut short, or is not a zip")?;
        let mut members = Vec::new();
        let mut entries = archive.entries(&mut buffer);
        while let Some(entry) = entries.next_entry().map_err(damaged)? {
            let name = String::from_utf8_lossy(entry.file_path().as_ref()).into_owned();
            members.push(Member { name, method: entry.compression_method(), place: entry.wayfinder() });
            if members.len() > MAX_MEMBERS {
                return Err(Problem::Unreadable(format!(
                    "it has over {MAX_MEMBERS} members, the limit for an archive"
                )));
            }
        }
        Ok(Self { archive, members })
    }

    pub fn member(&self, name: &str) -> Option<&Member> {
        self.members.iter().find(|member| member.name.eq_ignore_ascii_case(name))
    }

    /// Never more bytes than [`Member::size`].
    pub fn read(&self, member: &Member) -> Result<Vec<u8>, Problem> {
        if member.size() > MAX_METADATA_BYTES {
            return Err(Problem::Unreadable(format!("it is over the size limit of {MAX_METADATA_BYTES} bytes")));
        }
        let entry = self.archive.get_entry(member.place).map_err(damaged)?;
        let inflated: Box<dyn Read> = match member.method {
            CompressionMethod::STORE => Box::new(entry.reader()),
            CompressionMethod::DEFLATE => Box::new(flate2::read::DeflateDecoder::new(entry.reader())),
            _ => return Err("it is compressed with a method other than deflate".into()),
        };
        let mut bytes = Vec::new();
        entry.verifying_reader(inflated.take(member.size())).read_to_end(&mut bytes).map_err(damaged)?;
        Ok(bytes)
    }
}
