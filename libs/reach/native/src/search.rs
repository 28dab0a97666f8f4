//! Where the dynamic loader looks for a library.

use proofline_callgraph::Arch;
use proofline_entry::{FileInfo, RootFs, expand_glob, join, parent};
use std::collections::BTreeMap;
use std::io;

const MAX_CONFIG_BYTES: u64 = 4 << 20;
const MAX_CONFIG_FILES: usize = 256;
const CACHE_MAGIC: &[u8] = b"glibc-ld.so.cache1.1";
const GLIBC_DIRECTORIES: &[&str] =
    &["/lib/*-linux-gnu*", "/usr/lib/*-linux-gnu*", "/lib64", "/usr/lib64", "/lib", "/usr/lib"];
const MUSL_DIRECTORIES: &[&str] = &["/lib", "/usr/local/lib", "/usr/lib"];

/// The C library whose loader starts a program. Each searches in its own way.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Libc {
    Glibc,
    Musl,
}

/// A file that a library's name may lead to.
pub(crate) struct Candidate {
    /// The path that the loader would open. The file's own path has its symlinks resolved.
    pub found_at: String,
    pub file: FileInfo,
}

/// The loader's configuration in one image.
pub(crate) struct Search<'a> {
    root: &'a dyn RootFs,
    cache: BTreeMap<String, Vec<String>>,
    glibc: Vec<String>,
    musl: Vec<String>,
    /// From `/etc/ld.so.preload`.
    pub preload: Vec<String>,
}

/// A file that does not exist reads as empty.
fn read_config(root: &dyn RootFs, path: &str) -> io::Result<Vec<u8>> {
    match root.file(path) {
        Some(file) => root.read(&file, MAX_CONFIG_BYTES),
        None => Ok(Vec::new()),
    }
}

pub(crate) fn read_text(root: &dyn RootFs, path: &str) -> io::Result<String> {
    Ok(String::from_utf8_lossy(&read_config(root, path)?).into_owned())
}

fn entries(text: &str) -> impl Iterator<Item = &str> {
    let lines = text.lines().map(|line| line.split('#').next().unwrap_or_default());
    lines.flat_map(|line| line.split([':', ',', ' ', '\t'])).filter(|entry| !entry.is_empty())
}

/// What an entry of a search path may stand for, with its variables filled in.
pub(crate) fn expand(entry: &str, origin: &str, arch: Arch) -> Vec<String> {
    if !entry.contains(['$', '@']) {
        return vec![entry.to_owned()];
    }
    let mut entry = entry.to_owned();
    for name in ["$ORIGIN", "${ORIGIN}", "@loader_path", "@executable_path"] {
        entry = entry.replace(name, origin);
    }
    let entry = entry.replace("${LIB}", "$LIB").replace("${PLATFORM}", "$PLATFORM").replace("$PLATFORM", arch.as_str());
    if !entry.contains("$LIB") {
        return vec![entry];
    }
    [&format!("lib/{}-linux-gnu", arch.as_str()), "lib64", "lib"].map(|lib| entry.replace("$LIB", lib)).into()
}

fn parse_cache(bytes: &[u8]) -> Option<BTreeMap<String, Vec<String>>> {
    // Old caches put a table of an earlier format first.
    let cache = &bytes[bytes.windows(CACHE_MAGIC.len()).position(|window| window == CACHE_MAGIC)?..];
    let number = |at: usize| Some(u32::from_le_bytes(*cache.get(at..)?.first_chunk()?) as usize);
    let text = |at: usize| std::ffi::CStr::from_bytes_until_nul(cache.get(number(at)?..)?).ok()?.to_str().ok();
    let mut libraries: BTreeMap<String, Vec<String>> = BTreeMap::new();
    for entry in (0..number(20)?).map(|index| 48 + 24 * index) {
        let name = text(entry + 4)?;
        let path = text(entry + 8)?;
        if name.len() + path.len() < 1024 && !path.contains("/glibc-hwcaps/") {
            libraries.entry(name.to_owned()).or_default().push(path.to_owned());
        }
    }
    Some(libraries)
}

/// The directories of `/etc/ld.so.conf` and the files that it includes, and then the built-in ones.
fn glibc_directories(root: &dyn RootFs) -> io::Result<Vec<String>> {
    let mut directories = Vec::new();
    let mut pending = vec!["/etc/ld.so.conf".to_owned()];
    for _ in 0..MAX_CONFIG_FILES {
        let Some(path) = pending.pop() else { break };
        for line in read_text(root, &path)?.lines() {
            if let Some(patterns) = line.trim().strip_prefix("include") {
                let included: Vec<_> =
                    entries(patterns).flat_map(|pattern| expand_glob(root, &join(parent(&path), pattern))).collect();
                pending.extend(included.into_iter().rev());
            } else {
                directories.extend(entries(line).filter(|entry| entry.starts_with('/')).map(str::to_owned));
            }
        }
    }
    directories.extend(GLIBC_DIRECTORIES.iter().flat_map(|pattern| expand_glob(root, pattern)));
    Ok(directories)
}

fn musl_directories(root: &dyn RootFs) -> io::Result<Vec<String>> {
    let mut directories = Vec::new();
    for path in expand_glob(root, "/etc/ld-musl-*.path") {
        directories.extend(entries(&read_text(root, &path)?).map(str::to_owned));
    }
    directories.extend(MUSL_DIRECTORIES.iter().map(|directory| directory.to_string()));
    Ok(directories)
}

impl<'a> Search<'a> {
    pub fn new(root: &'a dyn RootFs) -> io::Result<Self> {
        let glibc = glibc_directories(root)?;
        let musl = musl_directories(root)?;
        let cache = parse_cache(&read_config(root, "/etc/ld.so.cache")?).unwrap_or_default();
        let preload = entries(&read_text(root, "/etc/ld.so.preload")?).map(str::to_owned).collect();
        Ok(Self { root, cache, glibc, musl, preload })
    }

    /// The real paths of the directories that hold the system's libraries.
    pub fn system_directories(&self) -> Vec<String> {
        self.glibc.iter().chain(&self.musl).filter_map(|directory| self.root.directory(directory)).collect()
    }

    /// The files that `name` may be, in the loader's order. It takes the first that fits the process.
    pub fn candidates(
        &self,
        name: &str,
        directories: &[String],
        libc: Libc,
    ) -> impl Iterator<Item = Candidate> + use<'a> {
        let mut paths = Vec::new();
        if name.starts_with('/') {
            paths.push(name.to_owned());
        } else {
            let inside = |directory: &String| join(directory, name);
            paths.extend(directories.iter().map(inside));
            match libc {
                Libc::Glibc => {
                    paths.extend(self.cache.get(name).into_iter().flatten().cloned());
                    paths.extend(self.glibc.iter().map(inside));
                }
                Libc::Musl => paths.extend(self.musl.iter().map(inside)),
            }
        }
        let root = self.root;
        paths.into_iter().filter_map(move |found_at| Some(Candidate { file: root.file(&found_at)?, found_at }))
    }
}
