//! The file tree that the analysis reads.

use proofline_schemas::Digest;
use sha2::Digest as _;
use std::collections::HashMap;
use std::fs::{self, File};
use std::io::{self, Read};
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;
use std::sync::{Mutex, PoisonError};

/// Linux gives up after the same number.
const MAX_SYMLINKS: usize = 40;
const MAX_TREE_DEPTH: usize = 32;
const KERNEL_DIRECTORIES: [&str; 3] = ["proc", "sys", "dev"];

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct FileInfo {
    /// Real and absolute.
    pub path: String,
    pub size: u64,
    pub mode: u32,
    pub sha256: Digest,
}

/// Paths are absolute, and may hold `.`, `..` and symlinks.
pub trait RootFs: Sync {
    /// A regular file, with symlinks and hard links followed inside the root.
    fn file(&self, path: &str) -> Option<FileInfo>;
    /// The real path of a directory.
    fn directory(&self, path: &str) -> Option<String>;
    /// Sorted entry names.
    fn list(&self, directory: &str) -> Vec<String>;
    /// The first `limit` bytes.
    fn read(&self, file: &FileInfo, limit: u64) -> io::Result<Vec<u8>>;

    /// Every path that is named like a shared object. It is one question, so that other files have no part in the answer.
    fn shared_objects(&self) -> Vec<String> {
        let tops = self.list("/").into_iter().filter(|name| !KERNEL_DIRECTORIES.contains(&name.as_str()));
        let paths = tops.map(|name| join("/", &name)).flat_map(|top| match self.directory(&top) {
            Some(real) if real == top => walk(self, &top, MAX_TREE_DEPTH),
            Some(_) => Vec::new(),
            None => vec![top],
        });
        paths.filter(|path| is_shared_object(path)).collect()
    }
}

/// What [`RootFs::shared_objects`] gives, for a root that can find every path with such a name faster than a walk does.
pub fn shared_objects_among(root: &dyn RootFs, mut paths: Vec<String>) -> Vec<String> {
    fn top(path: &str) -> &str {
        path.split('/').nth(1).unwrap_or_default()
    }
    paths.retain(|path| {
        !KERNEL_DIRECTORIES.contains(&top(path))
            && path.matches('/').count() <= MAX_TREE_DEPTH + 1
            && root.directory(path).is_none()
    });
    paths.sort_by(|a, b| (top(a), a).cmp(&(top(b), b)));
    paths
}

pub fn is_shared_object(path: &str) -> bool {
    let name = file_name(path);
    if !name.contains('.') {
        return false;
    }
    let versioned =
        name.rsplit_once(".so.").is_some_and(|(_, version)| version.starts_with(|c: char| c.is_ascii_digit()));
    versioned
        || [".so", ".node", ".dll", ".dylib", ".bundle"]
            .iter()
            .any(|ending| name.len() > ending.len() && name.ends_with(ending))
}

/// `path` as seen from the directory `base`.
pub fn join(base: &str, path: &str) -> String {
    if path.starts_with('/') { path.to_owned() } else { format!("{}/{path}", base.trim_end_matches('/')) }
}

/// A path's directory and last name.
pub fn split_name(path: &str) -> (&str, &str) {
    match path.rsplit_once('/') {
        Some(("", name)) => ("/", name),
        Some(parts) => parts,
        None => (".", path),
    }
}

pub fn parent(path: &str) -> &str {
    let (parent, _) = split_name(path);
    parent
}

pub(crate) fn file_name(path: &str) -> &str {
    let (_, name) = split_name(path);
    name
}

/// The paths of everything but directories, to `depth` levels below `directory`. Links to directories are not followed.
pub fn walk(root: &(impl RootFs + ?Sized), directory: &str, depth: usize) -> Vec<String> {
    let mut found = Vec::new();
    let mut pending: Vec<_> = root.directory(directory).map(|real| (real, depth)).into_iter().collect();
    while let Some((directory, depth)) = pending.pop() {
        for name in root.list(&directory) {
            let path = join(&directory, &name);
            match root.directory(&path) {
                Some(real) if real == path && depth > 1 => pending.push((real, depth - 1)),
                Some(_) => {}
                None => found.push(path),
            }
        }
    }
    found.sort();
    found
}

/// A directory of this machine, taken as a root: no link leads out of it. Its files are assumed not to change.
pub struct HostDir {
    base: PathBuf,
    hashes: Mutex<HashMap<String, Digest>>,
    links: Mutex<HashMap<String, Option<PathBuf>>>,
}

impl HostDir {
    pub fn new(base: impl Into<PathBuf>) -> Self {
        Self { base: base.into(), hashes: Mutex::default(), links: Mutex::default() }
    }

    fn host(&self, real: &str) -> PathBuf {
        self.base.join(real.trim_start_matches('/'))
    }

    fn link(&self, path: String) -> Option<PathBuf> {
        let mut links = self.links.lock().unwrap_or_else(PoisonError::into_inner);
        links.entry(path).or_insert_with_key(|path| fs::read_link(self.host(path)).ok()).clone()
    }

    fn resolve(&self, path: &str) -> Option<String> {
        let mut pending: Vec<String> = path.rsplit('/').map(str::to_owned).collect();
        let mut real = String::new();
        let mut links = 0;
        while let Some(name) = pending.pop() {
            match name.as_str() {
                "" | "." => {}
                ".." => real.truncate(real.rfind('/').unwrap_or(0)),
                _ => match self.link(format!("{real}/{name}")) {
                    Some(_) if links == MAX_SYMLINKS => return None,
                    Some(target) => {
                        links += 1;
                        if target.is_absolute() {
                            real.clear();
                        }
                        pending.extend(target.to_str()?.rsplit('/').map(str::to_owned));
                    }
                    None => real = format!("{real}/{name}"),
                },
            }
        }
        Some(if real.is_empty() { "/".to_owned() } else { real })
    }

    fn hash(&self, real: &str) -> io::Result<Digest> {
        let hashes = || self.hashes.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(known) = hashes().get(real) {
            return Ok(*known);
        }
        let mut file = File::open(self.host(real))?;
        let mut hasher = sha2::Sha256::new();
        let mut buffer = vec![0; 1 << 16];
        while let length @ 1.. = file.read(&mut buffer)? {
            hasher.update(&buffer[..length]);
        }
        Ok(*hashes().entry(real.to_owned()).or_insert(hasher.into()))
    }
}

impl RootFs for HostDir {
    fn file(&self, path: &str) -> Option<FileInfo> {
        let path = self.resolve(path)?;
        let metadata = fs::symlink_metadata(self.host(&path)).ok().filter(fs::Metadata::is_file)?;
        let sha256 = self.hash(&path).ok()?;
        Some(FileInfo { path, size: metadata.len(), mode: metadata.permissions().mode() & 0o7777, sha256 })
    }

    fn directory(&self, path: &str) -> Option<String> {
        self.resolve(path).filter(|real| self.host(real).is_dir())
    }

    fn list(&self, directory: &str) -> Vec<String> {
        let entries = self.resolve(directory).and_then(|real| fs::read_dir(self.host(&real)).ok());
        let mut names: Vec<_> =
            entries.into_iter().flatten().filter_map(|entry| entry.ok()?.file_name().into_string().ok()).collect();
        names.sort();
        names
    }

    fn read(&self, file: &FileInfo, limit: u64) -> io::Result<Vec<u8>> {
        let mut bytes = Vec::with_capacity(file.size.min(limit) as usize);
        File::open(self.host(&file.path))?.take(limit).read_to_end(&mut bytes)?;
        Ok(bytes)
    }
}
