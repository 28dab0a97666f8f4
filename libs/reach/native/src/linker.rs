//! Binds a process's imports to their definitions, as the dynamic linker does.

use crate::binaries::ImportKeys;
use crate::format::{Format, Import};
use crate::module::Export;
use crate::process::{Arrival, Process};
use proofline_callgraph::liveness::{self, Link, LinkedFiles, NodeId, Start, Visits};
use proofline_callgraph::{Edge, EdgeKind};

/// The definitions that one member's imports lead to.
#[derive(Default)]
struct Bindings {
    /// Where each import's definitions end.
    ends: Vec<u32>,
    definitions: Vec<NodeId>,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct ExportEntry {
    key: u64,
    member: usize,
}

#[derive(Default)]
pub(crate) struct Linker {
    /// One entry for each member.
    bindings: Vec<Bindings>,
    /// The ifunc resolvers that the loader calls while it binds.
    resolvers: Vec<Link>,
    /// Every export of every member, sorted.
    exports: Vec<ExportEntry>,
}

/// A member's exports that fit an import. Where either side has no version, any version fits.
fn definitions<'p>(
    process: &'p Process,
    member: usize,
    import: &'p Import,
    keys: ImportKeys,
) -> impl Iterator<Item = &'p Export> {
    let fits = move |export: &&Export| keys.version == 0 || export.version == 0 || export.version == keys.version;
    process.module(member).exported(&import.name, keys.name).filter(fits)
}

impl Linker {
    /// Binds every member again, if any has been loaded since the last call.
    pub fn bind(&mut self, process: &Process) {
        let new_members = self.bindings.len()..process.members.len();
        if new_members.is_empty() {
            return;
        }
        for member in new_members {
            let exports = process.module(member).exports.iter();
            self.exports.extend(exports.map(|export| ExportEntry { key: export.key, member }));
        }
        self.exports.sort();
        self.exports.dedup();
        self.bindings.clear();
        self.resolvers.clear();
        let mut definers = Vec::new();
        for member in 0..process.members.len() {
            self.bind_member(process, member, &mut definers);
        }
    }

    /// The first definition among the files loaded at start wins. Which plug-ins are loaded, in what order and with
    /// what scope is not known, so every definition among them counts. `definers` is only a buffer.
    fn bind_member(&mut self, process: &Process, member: usize, definers: &mut Vec<usize>) {
        let is_loaded_at_start = |member: usize| process.members[member].arrival == Arrival::AtStart;
        let is_plugin = !is_loaded_at_start(member);
        let resolver_kind = if is_plugin { EdgeKind::Loader } else { EdgeKind::Ifunc };
        let module = process.module(member);
        let mut bindings = Bindings::default();
        for (import, &keys) in module.imports.iter().zip(process.members[member].analysis.import_keys()) {
            definers.clear();
            for other in self.definers(keys.name) {
                let is_own_copy = import.copied && other == member;
                if is_own_copy || definitions(process, other, import, keys).next().is_none() {
                    continue;
                }
                definers.push(other);
                // Windows and macOS bind each import to one named library, which need not be the first.
                if is_loaded_at_start(definers[0]) && module.header.format == Format::Elf {
                    break;
                }
            }
            // RTLD_DEEPBIND puts a plug-in's own definitions first, and the loader starts out bound to its own.
            if import.defined && (is_plugin || Some(member) == process.loader) {
                definers.push(member);
            }
            definers.dedup();
            for &definer in definers.iter() {
                for export in definitions(process, definer, import, keys) {
                    bindings.definitions.push(NodeId { file: definer, node: export.node });
                    if export.is_ifunc {
                        self.resolvers.push(Link::root(definer, Edge::unplaced(export.node, resolver_kind)));
                    }
                }
            }
            bindings.ends.push(bindings.definitions.len() as u32);
        }
        self.bindings.push(bindings);
    }

    /// The members that may export a name, in the order of loading.
    pub fn definers(&self, key: u64) -> impl Iterator<Item = usize> {
        let from_key = &self.exports[self.exports.partition_point(|entry| entry.key < key)..];
        from_key.iter().take_while(move |entry| entry.key == key).map(|entry| entry.member)
    }

    /// Finds what the process reaches from its files' own roots and from `links`.
    pub fn visit(&self, process: &Process, links: Vec<Link>, start: Start) -> Visits {
        let mut roots = Vec::new();
        for member in 0..process.members.len() {
            // A library may have an entry point, but only the program's and the loader's run.
            let entry_point_runs = member == 0 || Some(member) == process.loader;
            for &root in &process.module(member).roots {
                if root.kind != EdgeKind::Entry || entry_point_runs {
                    roots.push(Link::root(member, root));
                }
            }
        }
        roots.extend(&self.resolvers);
        liveness::search(&LinkedProcess { linker: self, process }, roots.into_iter().chain(links), start)
    }
}

struct LinkedProcess<'a> {
    linker: &'a Linker,
    process: &'a Process<'a>,
}

impl LinkedFiles for LinkedProcess<'_> {
    fn file_count(&self) -> usize {
        self.process.members.len()
    }

    fn node_count(&self, file: usize) -> usize {
        self.process.module(file).nodes()
    }

    fn edges_of(&self, node: NodeId) -> &[Edge] {
        self.process.module(node.file).edges_of(node.node)
    }

    fn definitions_of(&self, file: usize, import: usize) -> &[NodeId] {
        let Bindings { ends, definitions } = &self.linker.bindings[file];
        let Some(&end) = ends.get(import) else { return &[] };
        let start = if import == 0 { 0 } else { ends[import - 1] };
        &definitions[start as usize..end as usize]
    }

    fn is_surely_loaded(&self, file: usize) -> bool {
        self.process.members[file].arrival != Arrival::Maybe
    }
}
