//! The members of a saved image, in a directory or a tar, as ranges of files on disk.

use crate::compression::{self, Compression};
use crate::tree::normalize;
use crate::{COPY_BUFFER_BYTES, ImageError, LayerStore, limits};
use proofline_schemas::name_from_bytes;
use std::collections::HashMap;
use std::fs::File;
use std::io::{self, BufRead, BufReader, Read, Seek};
use std::path::{Path, PathBuf};

#[derive(Debug, Clone)]
pub struct Member {
    pub file: PathBuf,
    pub offset: u64,
    pub size: u64,
}

impl Member {
    pub fn open(&self) -> io::Result<io::Take<File>> {
        let mut file = File::open(&self.file)?;
        file.seek(io::SeekFrom::Start(self.offset))?;
        Ok(file.take(self.size))
    }
}

pub enum Archive {
    Directory(PathBuf),
    Tar { members: HashMap<String, Member>, links: HashMap<String, String> },
}

impl Archive {
    pub fn open(path: &Path, store: &LayerStore) -> Result<Self, ImageError> {
        if path.is_dir() {
            return Ok(Self::Directory(path.to_owned()));
        }
        let unreadable = |error| ImageError::unreadable(path, error);
        let file = File::open(path).map_err(unreadable)?;
        let limit = compression::inflated_limit(file.metadata().map_err(unreadable)?.len());
        let mut reader = BufReader::with_capacity(COPY_BUFFER_BYTES, file);
        let damaged = |error| ImageError::Invalid(format!("{} is not a whole image archive: {error}", path.display()));
        if Compression::sniff(reader.fill_buf().map_err(unreadable)?) == Compression::None {
            return Self::index(path).map_err(damaged);
        }
        // Members are read by offset, so a compressed archive is inflated first.
        let plain = store.stage(|out| {
            let mut inflated = compression::inflate(reader).map_err(damaged)?.take(limit);
            let mut buffer = vec![0; COPY_BUFFER_BYTES];
            loop {
                match inflated.read(&mut buffer).map_err(damaged)? {
                    0 if inflated.limit() == 0 => return Err(compression::too_large(&path.display())),
                    0 => return Ok(()),
                    read => out.write_all(&buffer[..read]).map_err(|error| store.cache_error(error))?,
                }
            }
        })?;
        Self::index(&plain.path).map_err(damaged)
    }

    fn index(path: &Path) -> io::Result<Self> {
        let file = File::open(path)?;
        let length = file.metadata()?.len();
        let mut members = HashMap::new();
        let mut links = HashMap::new();
        for entry in tar::Archive::new(file).entries_with_seek()?.take(limits::ENTRIES_PER_LAYER) {
            // The tar crate's own message quotes the bytes that it could not parse.
            let entry = entry.map_err(|_| io::Error::other("it is cut short, or is not a tar"))?;
            let name = normalize(&name_from_bytes(&entry.path_bytes()));
            let kind = entry.header().entry_type();
            let offset = entry.raw_file_position();
            let size = entry.size();
            if offset.saturating_add(size) > length {
                return Err(io::Error::other(format!("it is cut short in {}", &name[1..])));
            }
            match entry.link_name_bytes().map(|target| name_from_bytes(&target)) {
                Some(target) if kind.is_symlink() => {
                    let target = normalize(&format!("{name}/../{target}"));
                    links.insert(name, target);
                }
                Some(target) if kind.is_hard_link() => {
                    links.insert(name, normalize(&target));
                }
                _ if kind.is_file() => {
                    members.insert(name, Member { file: path.to_owned(), offset, size });
                }
                _ => {}
            }
        }
        Ok(Self::Tar { members, links })
    }

    pub fn member(&self, name: &str) -> Option<Member> {
        let name = normalize(name);
        match self {
            Self::Directory(root) => {
                let file = root.join(&name[1..]);
                let size = file.metadata().ok().filter(|metadata| metadata.is_file())?.len();
                Some(Member { file, offset: 0, size })
            }
            Self::Tar { members, links } => {
                let chain = std::iter::successors(Some(&name), |name| links.get(*name));
                chain.take(limits::SYMLINK_HOPS as usize).find_map(|name| members.get(name)).cloned()
            }
        }
    }

    /// A member that is an index, a manifest or a config.
    pub fn document(&self, name: &str) -> Result<Option<Vec<u8>>, ImageError> {
        let Some(member) = self.member(name) else { return Ok(None) };
        if member.size > limits::MANIFEST_BYTES {
            return Err(ImageError::Invalid(format!(
                "{name} is over the manifest size limit of {} bytes",
                limits::MANIFEST_BYTES
            )));
        }
        let mut bytes = Vec::new();
        let unreadable = |error| ImageError::unreadable(&member.file, error);
        member.open().map_err(unreadable)?.read_to_end(&mut bytes).map_err(unreadable)?;
        Ok(Some(bytes))
    }
}
