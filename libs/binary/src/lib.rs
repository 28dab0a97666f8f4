//! Which files an image's entrypoint loads.

mod search;

pub use proofline_entry::{FileInfo, HostDir, RootFs};

use proofline_entry::parent;
use proofline_schemas::reach::{Closure, Launch, LoadState, LoadedFile};
use std::collections::{BTreeMap, VecDeque};
use std::io;

/// Changes whenever the same input may give another result.
pub const ANALYZER_VERSION: u32 = 1;

/// Keeps results for single files. A key holds the analyzer's version and the file's hash.
pub trait Memo: Sync {
    fn get(&self, key: &str) -> Option<bytes::Bytes>;
    fn put(&self, key: &str, value: &[u8]) -> io::Result<()>;
}

/// The files that the entrypoint loads. Fails only when a file cannot be read or the memo cannot be written.
pub fn closure(root: &dyn RootFs, launch: &Launch, _memo: &dyn Memo) -> io::Result<Closure> {
    let trace = proofline_entry::trace(root, launch)?;
    let search = search::Search::new(root)?;
    let mut closure = Closure { entry: trace.entry, open_doors: trace.open_doors, ..Closure::default() };
    let mut files = BTreeMap::new();
    let mut pending: VecDeque<_> =
        trace.programs.into_iter().map(|p| (p.file, p.because)).chain(trace.scripts).collect();
    while let Some((file, because)) = pending.pop_front() {
        if files.contains_key(&file.path) {
            continue;
        }
        if let Ok(elf) = goblin::elf::Elf::parse(&root.read(&file, file.size)?) {
            let lists = elf.rpaths.iter().chain(&elf.runpaths).flat_map(|list| list.split(':'));
            let directories: Vec<_> = lists.map(|entry| entry.replace("$ORIGIN", parent(&file.path))).collect();
            let preload = search.preload.iter().map(String::as_str);
            for name in preload.chain(elf.libraries.iter().copied()).chain(elf.interpreter) {
                let musl = elf.interpreter.is_some_and(|loader| loader.contains("musl"));
                let found = search.candidates(name, &directories, musl).next();
                pending.extend(found.map(|(_, library)| (library, format!("needed by {}", file.path))));
            }
        }
        files.insert(
            file.path.clone(),
            LoadedFile { path: file.path, sha256: file.sha256, state: LoadState::Loaded, because },
        );
    }
    closure.files = files.into_values().collect();
    Ok(closure)
}
