//! Binds a process's imports, and finds what its roots reach.

use crate::module::{Edge, EdgeKind, Export, Format, Import};
use crate::process::{Arrival, Process};
use std::collections::VecDeque;

/// A member of a process, and a node of its graph.
pub(crate) type Node = (usize, u32);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Visit {
    /// Reached by resolved edges alone.
    pub is_proven: bool,
    pub depth: u32,
    /// `None` for a root.
    pub from: Option<Node>,
    pub edge: Edge,
}

/// An edge that no file holds: a look-up by name, or an export that unseen code may use.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Link {
    pub from: Option<Node>,
    pub member: usize,
    pub edge: Edge,
}

/// For each member, how each of its nodes was first reached.
pub(crate) type Visits = Vec<Vec<Option<Visit>>>;

/// The definitions that one member's imports lead to.
#[derive(Default)]
struct Bound {
    ends: Vec<u32>,
    targets: Vec<Node>,
}

#[derive(Default)]
pub(crate) struct Linker {
    bound: Vec<Bound>,
    /// Resolvers that the loader calls while it binds.
    resolvers: Vec<Link>,
    /// The key of every export, with its member. Sorted.
    index: Vec<(u64, usize)>,
}

fn definitions<'p>(
    process: &'p Process,
    member: usize,
    import: &'p Import,
    keys: (u64, u64),
) -> impl Iterator<Item = &'p Export> {
    let fits = move |export: &&Export| keys.1 == 0 || export.version == 0 || export.version == keys.1;
    process.module(member).exported(&import.name, keys.0).filter(fits)
}

impl Linker {
    /// The first definition among the files loaded at start wins. Which plug-ins are loaded, in what order and with
    /// what scope is not known, so every definition among them counts.
    pub fn bind(&mut self, process: &Process) {
        let new = self.bound.len()..process.members.len();
        if new.is_empty() {
            return;
        }
        let keys = |member: usize| process.module(member).exports.iter().map(move |export| (export.key, member));
        self.index.extend(new.flat_map(keys));
        self.index.sort();
        self.index.dedup();
        let mut definers = Vec::new();
        self.bound.clear();
        self.resolvers.clear();
        let is_early = |member: &usize| process.members[*member].arrival == Arrival::AtStart;
        for member in 0..process.members.len() {
            let (mut bound, module) = (Bound::default(), process.module(member));
            let is_late = !is_early(&member);
            for (import, &keys) in module.imports.iter().zip(process.members[member].analysis.import_keys()) {
                let defines = |other: &usize| {
                    !(import.copied && *other == member) && definitions(process, *other, import, keys).next().is_some()
                };
                definers.clear();
                for definer in self.definers(keys.0).filter(defines) {
                    definers.push(definer);
                    // Windows and macOS bind each import to one named library, which need not be the first.
                    if definers.first().is_some_and(is_early) && module.header.format == Format::Elf {
                        break;
                    }
                }
                // RTLD_DEEPBIND puts a plug-in's own definitions first, and the loader starts out bound to its own.
                definers.extend((import.defined && (is_late || Some(member) == process.loader)).then_some(member));
                definers.dedup();
                for &definer in &definers {
                    for export in definitions(process, definer, import, keys) {
                        bound.targets.push((definer, export.node));
                        let kind = if is_late { EdgeKind::Loader } else { EdgeKind::Ifunc };
                        self.resolvers.extend(export.is_ifunc.then(|| Link {
                            from: None,
                            member: definer,
                            edge: Edge::unplaced(export.node, kind),
                        }));
                    }
                }
                bound.ends.push(bound.targets.len() as u32);
            }
            self.bound.push(bound);
        }
    }

    /// The members that may export a name, in the order of loading.
    pub fn definers(&self, key: u64) -> impl Iterator<Item = usize> {
        let from = &self.index[self.index.partition_point(|&(other, _)| other < key)..];
        from.iter().take_while(move |&&(other, _)| other == key).map(|&(_, member)| member)
    }

    fn targets(&self, member: usize, import: usize) -> &[Node] {
        let Bound { ends, targets } = &self.bound[member];
        let end = |import: usize| ends.get(import).map_or(0, |&end| end as usize);
        targets.get(import.checked_sub(1).map_or(0, end)..end(import)).unwrap_or_default()
    }

    /// Searches breadth first, so each path is a shortest one: over resolved edges, then over all.
    pub fn visit(&self, process: &Process, links: &[Link], is_certain: bool) -> Visits {
        let visits = process.members.iter().map(|member| vec![None; member.analysis.module.nodes()]).collect();
        let mut search = Search { linker: self, process, visits, queue: VecDeque::new(), proving: true };
        let (mut placed, mut roots): (Vec<Link>, Vec<Link>) = links.iter().partition(|link| link.from.is_some());
        placed.sort_by_key(|link| link.from);
        let is_run =
            |member: usize, root: &Edge| root.kind != EdgeKind::Entry || member == 0 || Some(member) == process.loader;
        let own = (0..process.members.len()).flat_map(|member| {
            process.module(member).roots.iter().filter(move |root| is_run(member, root)).map(move |&edge| Link {
                from: None,
                member,
                edge,
            })
        });
        roots.splice(0..0, own.chain(self.resolvers.iter().copied()));
        let mut proven = Vec::new();
        if is_certain {
            roots.iter().for_each(|root| search.follow(None, root.member, root.edge));
            proven = search.run(&placed);
        }
        search.proving = false;
        search.queue.extend(proven);
        // Blanket roots come last, so that a function has a chain of callers to show wherever there is one.
        for is_blanket in [false, true] {
            search.run(&placed);
            let wanted = |root: &&Link| matches!(root.edge.kind, EdgeKind::GoRuntime | EdgeKind::Export) == is_blanket;
            roots.iter().filter(wanted).for_each(|root| search.follow(None, root.member, root.edge));
        }
        search.run(&placed);
        search.visits
    }
}

struct Search<'a> {
    linker: &'a Linker,
    process: &'a Process<'a>,
    visits: Visits,
    queue: VecDeque<(Node, u32)>,
    proving: bool,
}

impl Search<'_> {
    /// `edge.to` is a node of `member`.
    fn follow(&mut self, from: Option<(Node, u32)>, member: usize, edge: Edge) {
        if self.proving && !edge.kind.is_resolved() {
            return;
        }
        let own = [(member, edge.to)];
        let import = (edge.to as usize).checked_sub(self.visits[member].len());
        let targets = import.map_or(&own[..], |import| self.linker.targets(member, import));
        for &(member, node) in &targets[..if self.proving { targets.len().min(1) } else { targets.len() }] {
            let is_barred = self.proving && self.process.members[member].arrival == Arrival::Maybe;
            if let Some(visit @ None) = self.visits[member].get_mut(node as usize).filter(|_| !is_barred) {
                let depth = from.map_or(0, |(_, depth)| depth + 1);
                *visit = Some(Visit { is_proven: self.proving, depth, from: from.map(|(node, _)| node), edge });
                self.queue.push_back(((member, node), depth));
            }
        }
    }

    /// Gives the nodes in the order they were expanded.
    fn run(&mut self, links: &[Link]) -> Vec<(Node, u32)> {
        let mut expanded = Vec::new();
        while let Some(from @ ((member, node), _)) = self.queue.pop_front() {
            self.process.module(member).edges_of(node).iter().for_each(|&edge| self.follow(Some(from), member, edge));
            let links = links[links.partition_point(|link| link.from < Some(from.0))..].iter();
            links
                .take_while(|link| link.from == Some(from.0))
                .for_each(|link| self.follow(Some(from), link.member, link.edge));
            expanded.push(from);
        }
        expanded
    }
}
