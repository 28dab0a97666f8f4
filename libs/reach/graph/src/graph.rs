//! A scan's stored call graph: every function with its liveness and the edge that first reaches it. It holds all that
//! is needed to judge a new sink and show its path, so neither needs the image.

use crate::debug_symbols::DebugSymbols;
use crate::edge::{CallSiteCode, EdgeKind};
use crate::functions::{Functions, Name};
use crate::liveness::Visit;
use crate::stored;
use proofline_schemas::Digest;
use proofline_schemas::reach::{LoadState, ReachReason};
use serde::{Deserialize, Serialize};
use std::collections::HashMap;
use std::io;

/// What kind of file it is, which decides the [`Language`](crate::Language) that reads its names. The number is stored,
/// so it never changes. The native analyser has 0 to 2, and each new analyser takes the next free numbers.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct FileKind(pub u32);

/// The processor that a file's code is for.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Arch {
    #[default]
    X86_64,
    Arm64,
    /// Another processor, by the number that the file gives it. Zero is for code that is tied to none.
    Other(u16),
}

impl Arch {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::X86_64 => "x86_64",
            Self::Arm64 => "aarch64",
            Self::Other(_) => "other",
        }
    }
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct FileDescription {
    pub path: String,
    pub sha256: Digest,
    pub state: LoadState,
    pub kind: FileKind,
    pub arch: Arch,
    /// What ties a debug file to it.
    pub build_id: Option<String>,
    /// Why its code could not be read, if it could not.
    pub unanalysed: Option<ReachReason>,
}

impl FileDescription {
    /// A file that is surely loaded, was read, and is tied to no processor.
    pub fn new(path: &str, sha256: Digest, kind: FileKind) -> Self {
        Self {
            path: path.to_owned(),
            sha256,
            state: LoadState::Loaded,
            kind,
            arch: Arch::Other(0),
            build_id: None,
            unanalysed: None,
        }
    }
}

/// Ordered from the least to the most live.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) enum Liveness {
    Dead,
    /// The function itself never runs, but a copy of it may, inside a live function.
    MaybeInlined,
    Possible,
    Proven,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct FunctionId {
    pub file: u32,
    pub function: u32,
}

/// The edge by which a live function is first reached.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct IncomingEdge {
    /// `None` for a root.
    pub caller: Option<FunctionId>,
    pub kind: EdgeKind,
    pub site: u32,
    /// It is kept only on a proven path.
    pub code: Option<CallSiteCode>,
}

impl IncomingEdge {
    fn of(visit: Visit) -> Self {
        Self {
            caller: visit.from.map(|from| FunctionId { file: from.file as u32, function: from.node }),
            kind: visit.edge.kind,
            site: visit.edge.site,
            code: if visit.is_proven { Some(visit.edge.code) } else { None },
        }
    }
}

/// One file's part of the call graph.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct FileGraph {
    pub description: FileDescription,
    pub functions: Functions,
    liveness: Vec<Liveness>,
    incoming: Vec<Option<IncomingEdge>>,
}

impl FileGraph {
    /// `visits` has one entry for each function. A visit's caller must be a function, and its file is counted in the
    /// list that [`CallGraph::new`] is given.
    pub fn new(description: FileDescription, functions: Functions, visits: &[Option<Visit>]) -> Self {
        let liveness_of = |visit: &Option<Visit>| match visit {
            Some(visit) if visit.is_proven => Liveness::Proven,
            Some(_) => Liveness::Possible,
            None => Liveness::Dead,
        };
        let liveness = visits.iter().map(liveness_of).collect();
        let incoming = visits.iter().map(|visit| visit.map(IncomingEdge::of)).collect();
        Self { description, functions, liveness, incoming }
    }

    /// Keeps a dead function from ruling a sink out, because a live function may hold a copy of it.
    pub fn mark_maybe_inlined(&mut self, function: u32) {
        if let Some(liveness @ Liveness::Dead) = self.liveness.get_mut(function as usize) {
            *liveness = Liveness::MaybeInlined;
        }
    }

    pub(crate) fn liveness(&self, function: u32) -> Liveness {
        self.liveness.get(function as usize).copied().unwrap_or(Liveness::Possible)
    }

    pub(crate) fn incoming_edge(&self, function: u32) -> Option<IncomingEdge> {
        *self.incoming.get(function as usize)?
    }

    fn add_symbols(&mut self, debug: &DebugSymbols) {
        let functions = &mut self.functions;
        let base = if debug.relative { functions.image_base } else { 0 };
        let mut texts = HashMap::new();
        for symbol in &debug.symbols {
            let Some(function) = functions.at(symbol.address.wrapping_add(base)) else { continue };
            let text = texts.entry(&*symbol.name).or_insert_with(|| functions.intern(&symbol.name)).clone();
            functions.names.push(Name { text, function, inlined: symbol.inlined });
        }
        functions.names.sort_by_key(|name| (name.function, name.inlined));
        functions.source = functions.source.max(debug.source);
        // Every copy of a described function now has a name of its own, so the original is no longer in doubt.
        for function in debug.described.iter().filter_map(|address| functions.at(address.wrapping_add(base))) {
            if let Some(liveness @ Liveness::MaybeInlined) = self.liveness.get_mut(function as usize) {
                *liveness = Liveness::Dead;
            }
        }
    }
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct CallGraph {
    /// Sorted by path.
    files: Vec<FileGraph>,
}

impl CallGraph {
    /// The files may come in any order. Their paths must differ.
    pub fn new(mut files: Vec<FileGraph>) -> Self {
        let mut by_path: Vec<usize> = (0..files.len()).collect();
        by_path.sort_by_key(|&index| &files[index].description.path);
        let mut sorted_index = vec![0; files.len()];
        for (sorted, given) in (0..).zip(by_path) {
            sorted_index[given] = sorted;
        }
        for edge in files.iter_mut().flat_map(|file| &mut file.incoming).flatten() {
            if let Some(caller) = &mut edge.caller {
                caller.file = sorted_index[caller.file as usize];
            }
        }
        files.sort_by(|a, b| a.description.path.cmp(&b.description.path));
        Self { files }
    }

    /// Joins the graphs of two analysers. No edge leads from one to the other.
    pub fn merge(mut self, mut other: Self) -> io::Result<Self> {
        if let Some(shared) = other.files.iter().find(|file| self.file(&file.description.path).is_some()) {
            return Err(io::Error::other(format!("two analysers read {}", shared.description.path)));
        }
        for edge in other.files.iter_mut().flat_map(|file| &mut file.incoming).flatten() {
            if let Some(caller) = &mut edge.caller {
                caller.file += self.files.len() as u32;
            }
        }
        self.files.append(&mut other.files);
        Ok(Self::new(self.files))
    }

    /// The same graph always gives the same bytes.
    pub fn to_bytes(&self) -> io::Result<Vec<u8>> {
        stored::encode(self)
    }

    pub fn from_bytes(bytes: &[u8]) -> io::Result<Self> {
        stored::decode(bytes)
    }

    /// Sorted by path.
    pub fn files(&self) -> &[FileGraph] {
        &self.files
    }

    pub fn file(&self, path: &str) -> Option<&FileGraph> {
        Some(&self.files[self.index_of(path)?])
    }

    fn index_of(&self, path: &str) -> Option<usize> {
        self.files.binary_search_by(|file| file.description.path.as_str().cmp(path)).ok()
    }

    /// Names the functions of the files that have a debug file's build id, and returns how many files that was.
    pub fn add_symbols(&mut self, debug: &DebugSymbols) -> usize {
        let mut named_files = 0;
        for file in &mut self.files {
            let build_id = &file.description.build_id;
            if build_id.is_some() && *build_id == debug.build_id && file.functions.runtime_table.is_none() {
                file.add_symbols(debug);
                named_files += 1;
            }
        }
        named_files
    }

    /// Gives up every claim that code is dead, for when something unseen may be in the process.
    pub fn rule_nothing_out(&mut self) {
        for liveness in self.files.iter_mut().flat_map(|file| &mut file.liveness) {
            *liveness = Liveness::Possible.max(*liveness);
        }
    }

    /// Takes in the files that a running process had mapped. One that was not foreseen may call anything.
    pub fn observe<'p>(&mut self, paths: impl IntoIterator<Item = &'p str>) {
        for path in paths {
            match self.index_of(path) {
                Some(index) => self.files[index].description.state = LoadState::Loaded,
                None => self.rule_nothing_out(),
            }
        }
    }
}
