//! What a connected file shows to the rest of a process: its names, its exports, its roots and the programs that it names.

use super::edges::Builder;
use super::{Export, key};
use crate::format::Pointee;
use crate::symbols::is_go_initializer;
use proofline_callgraph::{Edge, EdgeKind, Functions, Name};
use std::collections::{BTreeSet, HashMap};
use std::ops::Range;

/// How many calls may lie between a program's name and the call that starts it.
const COMMAND_DISTANCE: usize = 2;

impl Builder<'_> {
    pub fn names(&mut self) {
        let layout = self.layout;
        let placed = layout.symbols.iter().filter_map(|symbol| Some((self.function_at(symbol.address)?, symbol)));
        let mut names: Vec<_> = placed
            .map(|(function, symbol)| {
                let underscores = symbol.name.bytes().take_while(|&byte| byte == b'_').count();
                (
                    function,
                    symbol.inlined,
                    symbol.address != self.starts[function as usize] && !symbol.inlined,
                    underscores,
                    symbol.name.len(),
                    &*symbol.name,
                )
            })
            .chain(
                layout
                    .stubs
                    .iter()
                    .filter_map(|range| Some((self.function_at(range.start)?, false, false, 0, 0, "(stubs)"))),
            )
            .collect();
        names.sort_unstable();
        names.dedup_by_key(|name| (name.0, name.5));
        let mut texts: HashMap<&str, Range<u32>> = HashMap::with_capacity(names.len());
        let mut intern =
            |functions: &mut Functions, text| texts.entry(text).or_insert_with(|| functions.intern(text)).clone();
        for (function, inlined, _, _, _, text) in names {
            let text = intern(&mut self.module.functions, text);
            self.module.functions.names.push(Name { text, function, inlined });
        }
        for export in &layout.exports {
            let object = self.objects.partition_point(|object| object.end <= export.address);
            let object = self
                .objects
                .get(object)
                .filter(|range| range.start <= export.address)
                .map(|_| self.data_node() + 1 + object as u32);
            let node = self.function_at(export.address).or(object).unwrap_or(self.data_node());
            let name = intern(&mut self.module.functions, export.name);
            self.module.exports.push(Export {
                key: key(export.name),
                name,
                version: key(export.version),
                node,
                is_ifunc: export.is_ifunc,
            });
        }
        self.module.exports.sort_by_key(|export| export.key);
    }

    /// The first words of the strings of the functions that start programs, and of their callers.
    pub fn commands(&mut self) {
        let spawns = self.module.requests.iter().filter(|request| request.service.starts_a_program());
        let mut near: BTreeSet<u32> = spawns.map(|request| request.from).collect();
        for _ in 0..if near.is_empty() { 0 } else { COMMAND_DISTANCE } {
            let calls_near =
                |function: &u32| self.module.edges_of(*function).iter().any(|edge| near.contains(&edge.to));
            let callers: Vec<u32> = (0..self.data_node()).filter(calls_near).collect();
            near.extend(callers);
        }
        let strings = self.strings.iter().filter(|(function, _)| near.contains(function));
        let words = strings.filter_map(|&(_, address)| self.layout.memory.string(address)?.split(' ').next());
        let words: BTreeSet<&str> = words.filter(|word| self.words.contains(word)).collect();
        self.module.commands = words.into_iter().map(str::to_owned).collect();
    }

    pub fn roots(&mut self) {
        let layout = self.layout;
        let entry = layout.entry.map(|entry| (Pointee::Address(entry), EdgeKind::Entry));
        let stubs = layout.stubs.iter().filter_map(|range| Some((self.function_at(range.start)?, EdgeKind::Loader)));
        let copies = (0..)
            .zip(&layout.imports)
            .filter(|(_, import)| import.copied)
            .map(|(index, _)| (Pointee::Import(index), EdgeKind::Loader));
        let declared = layout
            .roots
            .iter()
            .copied()
            .chain(entry)
            .chain(copies)
            .filter_map(|(pointee, kind)| Some((self.node(pointee)?, kind)));
        let mut roots: Vec<_> = declared.chain(stubs).chain([(self.data_node(), EdgeKind::DataPointer)]).collect();
        roots.extend(self.module.roots.iter().map(|root| (root.to, root.kind)));
        let functions = &self.module.functions;
        for name in functions.names.iter().filter(|name| !name.inlined) {
            let kind = match functions.text(&name.text) {
                "main" | "main.main" | "runtime.main" if layout.header.is_program => EdgeKind::Main,
                text if self.is_go && is_go_initializer(text) => EdgeKind::Init,

                _ => continue,
            };
            roots.push((name.function, kind));
        }
        // Go's linker has dropped what nothing can call, and C code that cgo links in is called through its tables.
        roots.extend((0..self.data_node()).filter(|_| self.is_go).map(|function| (function, EdgeKind::GoRuntime)));
        // Rust's `main` is not called but handed, in a closure, to the standard library.
        let starts_rust = |edge: &Edge| functions.name(edge.to).is_some_and(|name| name.contains("lang_start"));
        let mains = roots.iter().filter(|root| root.1 == EdgeKind::Main).map(|root| self.module.edges_of(root.0));
        let handed = mains
            .filter(|edges| edges.iter().any(starts_rust))
            .flatten()
            .filter(|edge| edge.kind == EdgeKind::AddressTaken);
        let handed: Vec<_> = handed.map(|edge| (edge.to, EdgeKind::Main)).collect();
        roots.extend(handed);
        roots.sort_unstable_by_key(|&(node, kind)| (kind != EdgeKind::Main, kind, node));
        roots.dedup();
        self.module.roots = roots.into_iter().map(|(node, kind)| Edge::unplaced(node, kind)).collect();
    }
}
