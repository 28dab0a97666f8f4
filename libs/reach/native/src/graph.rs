//! A scan's stored graph: every function of the closure with its class and the step that first reaches it. It holds
//! all that is needed to class a new sink and show its path, so neither needs the image.

use crate::module::{Arch, EdgeKind, Format, Functions};
use crate::symbols::{DebugSymbols, demangle};
use proofline_schemas::Digest;
use proofline_schemas::callgraph::{Address, FileFunctions, FunctionClass};
use proofline_schemas::reach::{LoadState, ReachReason, Reachability};
use serde::{Deserialize, Serialize};
use std::collections::HashMap;
use std::io;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) enum Class {
    Dead,
    /// These instructions never run, but a copy of them may, inside a live function.
    MaybeInlined,
    Possible,
    Proven,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Step {
    /// The caller's file and function. `None` for a root.
    pub from: Option<(u32, u32)>,
    pub kind: EdgeKind,
    pub site: u32,
    pub code: Option<[u8; 7]>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct FileGraph {
    pub path: String,
    pub sha256: Digest,
    pub state: LoadState,
    pub format: Format,
    pub arch: Arch,
    pub build_id: Option<String>,
    pub fault: Option<ReachReason>,
    pub functions: Functions,
    pub classes: Vec<Class>,
    pub steps: Vec<Option<Step>>,
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Graph {
    /// Sorted by path.
    pub(crate) files: Vec<FileGraph>,
}

impl FileGraph {
    pub fn class(&self, function: u32) -> Class {
        self.classes.get(function as usize).copied().unwrap_or(Class::Possible)
    }

    /// The names that a debug file adds, with their functions and whether each is an inlined copy.
    fn debug_names<'d>(&self, debug: &'d DebugSymbols) -> impl Iterator<Item = (u32, &'d str, bool)> {
        let base = if debug.relative { self.functions.image_base } else { 0 };
        debug.symbols.iter().filter_map(move |symbol| {
            Some((self.functions.at(symbol.address.wrapping_add(base))?, &*symbol.name, symbol.inlined))
        })
    }

    fn add_symbols(&mut self, debug: &DebugSymbols) {
        let names: Vec<_> = self.debug_names(debug).collect();
        let mut texts = HashMap::new();
        for (function, text, inlined) in names {
            let text = texts.entry(text).or_insert_with(|| self.functions.intern(text)).clone();
            self.functions.names.push(crate::module::Name { text, function, inlined });
        }
        self.functions.names.sort_by_key(|name| (name.function, name.inlined));
        self.functions.source = self.functions.source.max(debug.source);
        let base = if debug.relative { self.functions.image_base } else { 0 };
        for function in debug.described.iter().filter_map(|address| self.functions.at(address.wrapping_add(base))) {
            if let Some(class @ Class::MaybeInlined) = self.classes.get_mut(function as usize) {
                *class = Class::Dead;
            }
        }
    }
}

impl Graph {
    /// The same graph always gives the same bytes.
    pub fn to_bytes(&self) -> io::Result<Vec<u8>> {
        crate::stored::encode(self)
    }

    pub fn from_bytes(bytes: &[u8]) -> io::Result<Self> {
        crate::stored::decode(bytes)
    }

    pub(crate) fn file(&self, path: &str) -> Option<usize> {
        self.files.binary_search_by(|file| file.path.as_str().cmp(path)).ok()
    }

    /// Each binary's path, with its build id if it has one.
    pub fn binaries(&self) -> impl Iterator<Item = (&str, Option<&str>)> {
        self.files.iter().map(|file| (&*file.path, file.build_id.as_deref()))
    }

    /// Names the functions of the files with a debug file's build id. Says how many there were.
    pub fn add_symbols(&mut self, debug: &DebugSymbols) -> usize {
        let matching = self.files.iter_mut().filter(|file| file.build_id.is_some() && file.build_id == debug.build_id);
        matching.filter(|file| file.functions.go.is_none()).map(|file| file.add_symbols(debug)).count()
    }

    /// Gives up every claim that code is dead, for when something unseen may be in the process.
    pub(crate) fn distrust(&mut self) {
        self.files.iter_mut().flat_map(|file| &mut file.classes).for_each(|class| *class = Class::Possible.max(*class));
    }

    /// Takes in the files that a running process had mapped. One that was not foreseen may call anything.
    pub fn observe<'p>(&mut self, paths: impl IntoIterator<Item = &'p str>) {
        for path in paths {
            match self.file(path) {
                Some(file) => self.files[file].state = LoadState::Loaded,
                None => self.distrust(),
            }
        }
    }

    /// The class of every function.
    pub fn functions(&self) -> Vec<FileFunctions> {
        let describe = |file: &FileGraph| {
            let function = |index: u32| {
                let range = file.functions.range(index);
                let class = match file.class(index) {
                    Class::Dead | Class::MaybeInlined => Reachability::NotProvenReachable,
                    Class::Possible => Reachability::Unknown,
                    Class::Proven => Reachability::Reachable,
                };
                FunctionClass {
                    start: Address(range.start),
                    end: Address(range.end),
                    name: file.functions.name(index).map(demangle),
                    class,
                }
            };
            let functions = (0..file.functions.list.len() as u32).map(function).collect();
            FileFunctions {
                path: file.path.clone(),
                state: file.state,
                build_id: file.build_id.clone(),
                unanalysed: file.fault,
                functions,
            }
        };
        self.files.iter().map(describe).collect()
    }
}
