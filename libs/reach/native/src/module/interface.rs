//! What a connected file shows to the rest of a process: its names, its exports, its roots and the programs that it
//! names.

use super::edges::Builder;
use super::{Export, key};
use crate::format::{Pointee, Root};
use crate::symbols::is_go_initializer;
use proofline_callgraph::{Edge, EdgeKind, Functions, Name};
use std::collections::{BTreeSet, HashMap};
use std::ops::Range;

/// How many calls may lie between a program's name and the call that starts it.
const COMMAND_DISTANCE: usize = 2;

/// One name of a function. They sort with each function's best name first.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct RankedName<'a> {
    function: u32,
    inlined: bool,
    /// The symbol is a label inside the function.
    is_interior: bool,
    leading_underscores: usize,
    length: usize,
    text: &'a str,
}

impl<'a> Builder<'a> {
    fn ranked_names(&self) -> Vec<RankedName<'a>> {
        let layout = self.layout;
        let mut names = Vec::with_capacity(layout.symbols.len() + layout.stubs.len());
        for symbol in &layout.symbols {
            let Some(function) = self.function_at(symbol.address) else { continue };
            names.push(RankedName {
                function,
                inlined: symbol.inlined,
                is_interior: symbol.address != self.starts[function as usize] && !symbol.inlined,
                leading_underscores: symbol.name.bytes().take_while(|&byte| byte == b'_').count(),
                length: symbol.name.len(),
                text: &symbol.name,
            });
        }
        for function in layout.stubs.iter().filter_map(|range| self.function_at(range.start)) {
            names.push(RankedName {
                function,
                inlined: false,
                is_interior: false,
                leading_underscores: 0,
                length: 0,
                text: "(stubs)",
            });
        }
        names.sort_unstable();
        names.dedup_by_key(|name| (name.function, name.text));
        names
    }

    /// The function or data object at an address, or else the data node.
    fn exported_node(&self, address: u64) -> u32 {
        if let Some(function) = self.function_at(address) {
            return function;
        }
        let object = self.objects.partition_point(|object| object.end <= address);
        match self.objects.get(object) {
            Some(range) if range.start <= address => self.data_node() + 1 + object as u32,
            _ => self.data_node(),
        }
    }

    /// Adds the functions' names and the exports, which share their text.
    pub fn names(&mut self) {
        let names = self.ranked_names();
        let mut texts: HashMap<&str, Range<u32>> = HashMap::with_capacity(names.len());
        let mut intern =
            |functions: &mut Functions, text| texts.entry(text).or_insert_with(|| functions.intern(text)).clone();
        for RankedName { function, inlined, text, .. } in names {
            let text = intern(&mut self.module.functions, text);
            self.module.functions.names.push(Name { text, function, inlined });
        }
        for export in &self.layout.exports {
            let node = self.exported_node(export.address);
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

    /// Finds the first words of the strings of the functions that start programs, and of their callers.
    pub fn commands(&mut self) {
        let spawns = self.module.requests.iter().filter(|request| request.service.starts_a_program());
        let mut near: BTreeSet<u32> = spawns.map(|request| request.from).collect();
        if near.is_empty() {
            return;
        }
        for _ in 0..COMMAND_DISTANCE {
            let calls_near =
                |function: &u32| self.module.edges_of(*function).iter().any(|edge| near.contains(&edge.to));
            let callers: Vec<u32> = (0..self.data_node()).filter(calls_near).collect();
            near.extend(callers);
        }
        let strings = self.strings.iter().filter(|used| near.contains(&used.function));
        let words = strings.filter_map(|used| self.layout.memory.string(used.address)?.split(' ').next());
        let words: BTreeSet<&str> = words.filter(|word| self.words.contains(word)).collect();
        self.module.commands = words.into_iter().map(str::to_owned).collect();
    }

    /// Completes the module's roots. `main` comes first, so that paths start there where they can.
    pub fn roots(&mut self) {
        let mut roots = std::mem::take(&mut self.module.roots);
        self.add_loader_roots(&mut roots);
        self.add_named_roots(&mut roots);
        if self.is_go {
            // Go's linker has dropped what nothing can call, and C code that cgo links in is called through its tables.
            roots.extend((0..self.data_node()).map(|function| Edge::unplaced(function, EdgeKind::GoRuntime)));
        }
        let rust_mains = self.rust_mains(&roots);
        roots.extend(rust_mains);
        roots.sort_unstable_by_key(|root| (root.kind != EdgeKind::Main, root.kind, root.to));
        roots.dedup();
        self.module.roots = roots;
    }

    /// Adds what the loader runs or uses, and the data node.
    fn add_loader_roots(&self, roots: &mut Vec<Edge>) {
        let layout = self.layout;
        let mut add = |pointee, kind| roots.extend(self.node(pointee).map(|node| Edge::unplaced(node, kind)));
        for &Root { pointee, kind } in &layout.roots {
            add(pointee, kind);
        }
        if let Some(entry) = layout.entry {
            add(Pointee::Address(entry), EdgeKind::Entry);
        }
        for (index, import) in (0..).zip(&layout.imports) {
            if import.copied {
                add(Pointee::Import(index), EdgeKind::Loader);
            }
        }
        for function in layout.stubs.iter().filter_map(|range| self.function_at(range.start)) {
            roots.push(Edge::unplaced(function, EdgeKind::Loader));
        }
        roots.push(Edge::unplaced(self.data_node(), EdgeKind::DataPointer));
    }

    fn add_named_roots(&self, roots: &mut Vec<Edge>) {
        let functions = &self.module.functions;
        for name in functions.names.iter().filter(|name| !name.inlined) {
            let kind = match functions.text(&name.text) {
                "main" | "main.main" | "runtime.main" if self.layout.header.is_program => EdgeKind::Main,
                text if self.is_go && is_go_initializer(text) => EdgeKind::Init,
                _ => continue,
            };
            roots.push(Edge::unplaced(name.function, kind));
        }
    }

    /// Rust's `main` is not called but handed, in a closure, to the standard library.
    fn rust_mains(&self, roots: &[Edge]) -> Vec<Edge> {
        let starts_rust =
            |edge: &Edge| self.module.functions.name(edge.to).is_some_and(|name| name.contains("lang_start"));
        let mut mains = Vec::new();
        for root in roots.iter().filter(|root| root.kind == EdgeKind::Main) {
            let edges = self.module.edges_of(root.to);
            if edges.iter().any(starts_rust) {
                let handed = edges.iter().filter(|edge| edge.kind == EdgeKind::AddressTaken);
                mains.extend(handed.map(|edge| Edge::unplaced(edge.to, EdgeKind::Main)));
            }
        }
        mains
    }
}
