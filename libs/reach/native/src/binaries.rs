//! The binaries of one image, each analysed once.

use crate::format::{self, Header, Unreadable, catch_panic};
use crate::memo::{ANALYZER_VERSION, Memo};
use crate::module::{MAX_BINARY_BYTES, Module, key};
use crate::search::{Libc, Search, expand};
use proofline_callgraph::stored;
use proofline_entry::{FileInfo, RootFs, parent};
use proofline_schemas::Digest;
use proofline_schemas::reach::ReachReason;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use std::collections::{BTreeMap, HashMap, HashSet};
use std::io;
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};

/// A file's functions and edges. One that could not be read has a fault and no functions.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Analysis {
    pub module: Module,
    pub fault: Option<Fault>,
    #[serde(skip)]
    import_keys: OnceLock<Vec<ImportKeys>>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Fault {
    pub reason: ReachReason,
    pub detail: String,
    /// False for a text file that only has the name of a library, such as a linker script.
    pub is_binary: bool,
}

/// The [`key`]s of an import's name and version.
#[derive(Debug, Clone, Copy)]
pub(crate) struct ImportKeys {
    pub name: u64,
    pub version: u64,
}

/// Enough of a shared object to tell whose plug-in it may be.
#[derive(Debug, Default, Serialize, Deserialize)]
pub(crate) struct Needs {
    pub header: Header,
    /// The keys of the symbols that it imports with no version.
    pub imports: Vec<u64>,
}

/// Each file's result has a lock of its own, so that a thread waits for one that is under way.
type Results<T> = Mutex<HashMap<Digest, Arc<Mutex<Option<Arc<T>>>>>>;

pub(crate) struct Binaries<'a> {
    pub root: &'a dyn RootFs,
    pub search: Search<'a>,
    memo: &'a dyn Memo,
    analyses: Results<Analysis>,
    needs: Results<Needs>,
    started: Mutex<HashSet<Digest>>,
    /// Files that wait for a core, the largest last: one that began late would leave the other cores idle.
    waiting: Mutex<BTreeMap<(u64, Digest), FileInfo>>,
}

fn locked<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Analysis {
    pub fn new(result: Result<Module, Unreadable>) -> Self {
        let error = match result {
            Ok(module) => return Self { module, fault: None, import_keys: OnceLock::new() },
            Err(error) => error,
        };
        let reason = if matches!(error, Unreadable::Packed(_)) { ReachReason::Packed } else { ReachReason::Limit };
        let fault = Fault { reason, detail: error.to_string(), is_binary: error != Unreadable::NotBinary };
        Self { module: Module::default(), fault: Some(fault), import_keys: OnceLock::new() }
    }

    /// One entry for each import.
    pub fn import_keys(&self) -> &[ImportKeys] {
        self.import_keys.get_or_init(|| {
            let imports = self.module.imports.iter();
            imports.map(|import| ImportKeys { name: key(&import.name), version: key(&import.version) }).collect()
        })
    }
}

impl<'a> Binaries<'a> {
    pub fn new(root: &'a dyn RootFs, memo: &'a dyn Memo) -> io::Result<Self> {
        Ok(Self {
            root,
            search: Search::new(root)?,
            memo,
            analyses: Mutex::default(),
            needs: Mutex::default(),
            started: Mutex::default(),
            waiting: Mutex::default(),
        })
    }

    fn memoised<T: Serialize + DeserializeOwned>(
        &self,
        kind: &str,
        file: &FileInfo,
        cache: &Results<T>,
        compute: impl FnOnce(Result<&[u8], Unreadable>) -> T,
    ) -> io::Result<Arc<T>> {
        let slot = locked(cache).entry(file.sha256).or_default().clone();
        let mut slot = locked(&slot);
        if let Some(known) = &*slot {
            return Ok(known.clone());
        }
        let key = format!("binary-{kind}-{ANALYZER_VERSION}-{}", file.sha256.hex());
        let value = match self.memo.get(&key).and_then(|stored| stored::decode(&stored).ok()) {
            Some(value) => value,
            None => {
                let value = if file.size <= MAX_BINARY_BYTES {
                    compute(Ok(&self.root.read(file, file.size)?))
                } else {
                    compute(Err(Unreadable::Limit("file size")))
                };
                self.memo.put(&key, &stored::encode(&value)?)?;
                value
            }
        };
        Ok(slot.insert(Arc::new(value)).clone())
    }

    pub fn analysis(&self, file: &FileInfo) -> io::Result<Arc<Analysis>> {
        self.analysis_and_tell(file, &|_| {})
    }

    fn analysis_and_tell(&self, file: &FileInfo, parsed: &dyn Fn(&Header)) -> io::Result<Arc<Analysis>> {
        self.memoised("graph", file, &self.analyses, |bytes| {
            Analysis::new(bytes.and_then(|bytes| Module::analyse_and_tell(bytes, None, parsed)))
        })
    }

    pub fn needs(&self, file: &FileInfo) -> io::Result<Arc<Needs>> {
        self.memoised("needs", file, &self.needs, |bytes| {
            let layout = bytes.and_then(|bytes| catch_panic(|| format::parse(bytes))).unwrap_or_default();
            let imports = layout.imports.iter().filter(|import| import.version.is_empty() && !import.defined);
            Needs { imports: imports.map(|import| key(&import.name)).collect(), header: layout.header }
        })
    }

    /// Lets go of every analysis, so that each is freed by its last user.
    pub fn release(&self) {
        locked(&self.analyses).clear();
    }

    /// Analyses some files, and the libraries that they are likely to need, on all cores. The loader then finds them
    /// ready. An error here is met again, and reported, when the file is really asked for.
    pub fn prefetch(&self, files: Vec<FileInfo>) {
        rayon::scope(|scope| {
            for file in files {
                self.spawn(scope, file);
            }
        });
    }

    fn spawn<'s>(&'s self, scope: &rayon::Scope<'s>, file: FileInfo) {
        if !locked(&self.started).insert(file.sha256) {
            return;
        }
        self.memo.expect(&file);
        locked(&self.waiting).insert((file.size, file.sha256), file);
        scope.spawn(move |scope| {
            let Some((_, file)) = locked(&self.waiting).pop_last() else { return };
            let spawn_needs = |header: &Header| self.spawn_needs(scope, &file, header);
            // A file whose analysis was memoised is never parsed.
            if let Ok(analysis) = self.analysis_and_tell(&file, &spawn_needs) {
                spawn_needs(&analysis.module.header);
            }
        });
    }

    fn spawn_needs<'s>(&'s self, scope: &rayon::Scope<'s>, file: &FileInfo, header: &Header) {
        let lists = header.rpath.iter().chain(&header.runpath);
        let directories: Vec<_> = lists.flat_map(|entry| expand(entry, parent(&file.path), header.arch)).collect();
        let names = || header.needed.iter().chain(&header.loader);
        let libc = if names().any(|name| name.contains("musl")) { Libc::Musl } else { Libc::Glibc };
        for name in names() {
            if let Some(library) = self.search.candidates(name, &directories, libc).next() {
                self.spawn(scope, library.file);
            }
        }
    }
}
