//! Follows what live code loads and looks up at run time, until nothing new comes in.

use crate::format::Format;
use crate::linker::Linker;
use crate::module::{Module, Request, key};
use crate::plugins::{self, Plugins};
use crate::process::{Arrival, Process};
use crate::runtime::{Role, Service, role};
use proofline_callgraph::liveness::{Link, NodeId, Start, Visits};
use proofline_callgraph::{Arch, Edge, EdgeKind};
use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::io;

/// Plug-ins that load plug-ins nest no deeper than this.
const MAX_ROUNDS: usize = 32;

/// Runtimes that let a script call any function of the process by name.
const FOREIGN_INTERFACES: &[&str] = &["libluajit", "libjvm", "libmono", "libcoreclr", "libjulia"];

/// A request that live code makes.
pub(crate) struct LiveRequest {
    pub member: usize,
    pub request: Request,
    /// The call is on a proven path.
    pub is_proven: bool,
}

pub(crate) struct Outcome {
    pub visits: Visits,
    /// The requests that start a program.
    pub spawns: Vec<LiveRequest>,
    /// A limit was hit, so the list of files is not complete.
    pub is_cut_short: bool,
}

struct Follower<'p, 'a> {
    process: &'p mut Process<'a>,
    plugins: &'p Plugins,
    /// Members all of whose exports may be used.
    exposed: BTreeSet<usize>,
    /// The members that each member opens.
    opened: BTreeMap<usize, BTreeSet<usize>>,
    loads: HashSet<Load>,
}

/// A request to load libraries that has been carried out.
#[derive(PartialEq, Eq, Hash)]
struct Load {
    member: usize,
    service: Service,
    argument: Option<String>,
    arrival: Arrival,
}

/// These numbers only grow, so a round that leaves them as they were has found nothing new.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Progress {
    requests: usize,
    proven_requests: usize,
    loads: usize,
}

fn live_requests(process: &Process, visits: &Visits) -> Vec<LiveRequest> {
    let mut live = Vec::new();
    for (member, visits) in visits.iter().enumerate() {
        let module = process.module(member);
        for request in &module.requests {
            if let Some(Some(visit)) = visits.get(request.from as usize) {
                let is_proven = visit.is_proven && request.edge.kind.is_resolved();
                live.push(LiveRequest { member, request: request.clone(), is_proven });
            }
        }
        if let Arch::Other(_) = module.header.arch {
            let assumed = assumed_requests(module).into_iter();
            live.extend(assumed.map(|request| LiveRequest { member, request, is_proven: false }));
        }
    }
    live
}

/// A file whose code is not read may make any request that it imports a function for.
fn assumed_requests(module: &Module) -> Vec<Request> {
    let edge = Edge::unplaced(0, EdgeKind::Loader);
    let request = |service, callee: &str| Request { from: 0, edge, service, callee: callee.to_owned(), argument: None };
    let mut requests = Vec::new();
    for import in module.imports.iter().filter(|import| !import.defined) {
        if let Some(Role::Asks { service, .. }) = role(&import.name) {
            requests.push(request(service, &import.name));
        }
    }
    let is_glibc = module.defines("gnu_get_libc_version");
    if is_glibc {
        requests.push(request(Service::NameSwitch, ""));
        requests.push(request(Service::Converters, ""));
    }
    requests
}

pub(crate) fn follow(process: &mut Process, plugins: &Plugins, start: Start) -> io::Result<Outcome> {
    let mut follower =
        Follower { process, plugins, exposed: BTreeSet::new(), opened: BTreeMap::new(), loads: HashSet::new() };
    for member in 0..follower.process.members.len() {
        let variants = follower.process.variants(member);
        let opened = follower.open(variants, member, Arrival::Maybe, "a build for newer processors of")?;
        follower.exposed.extend(opened);
    }
    let mut linker = Linker::default();
    let mut requests = Vec::new();
    let mut last_progress = None;
    let mut round = 0;
    loop {
        let process = &*follower.process;
        linker.bind(process);
        let visits = linker.visit(process, follower.links(&linker, &requests), start);
        requests = live_requests(process, &visits);
        let is_cut_short = round == MAX_ROUNDS || process.is_full();
        if !is_cut_short {
            for request in &requests {
                follower.load(request)?;
            }
        }
        let progress = Progress {
            requests: requests.len(),
            proven_requests: requests.iter().filter(|live| live.is_proven).count(),
            loads: follower.loads.len(),
        };
        if is_cut_short || last_progress == Some(progress) {
            // The loader starts a program only when it is itself run as one.
            let loader = follower.process.loader;
            requests.retain(|live| live.request.service.starts_a_program() && Some(live.member) != loader);
            return Ok(Outcome { visits, spawns: requests, is_cut_short });
        }
        last_progress = Some(progress);
        round += 1;
    }
}

/// Whether a file lets scripts call any function of the process by name.
fn is_foreign_interface(module: &Module) -> bool {
    let soname = module.header.soname.as_deref().unwrap_or_default();
    module.imports.iter().any(|import| import.name == "ffi_call")
        || FOREIGN_INTERFACES.iter().any(|runtime| soname.starts_with(runtime))
}

/// Adds a link like `edge` to every definition of a name.
fn link_by_name(
    process: &Process,
    linker: &Linker,
    name: &str,
    from: Option<NodeId>,
    edge: Edge,
    links: &mut Vec<Link>,
) {
    let key = key(name);
    let mut kind = edge.kind;
    for member in linker.definers(key) {
        for export in process.module(member).exported(name, key) {
            links.push(Link { from, file: member, edge: Edge { to: export.node, kind, ..edge } });
            // Where several files define the name, which one a caller means depends on a handle.
            if from.is_some() {
                kind = EdgeKind::AddressTaken;
            }
        }
    }
}

/// What look-ups with an unknown name may find.
struct LookupScope {
    /// The members all of whose exports may be used.
    exposed: BTreeSet<usize>,
    /// The members any of whose strings may be the name.
    naming: BTreeSet<usize>,
}

impl Follower<'_, '_> {
    fn open(
        &mut self,
        names: impl IntoIterator<Item = String>,
        by: usize,
        arrival: Arrival,
        how: &str,
    ) -> io::Result<Vec<usize>> {
        let names: Vec<String> = names.into_iter().collect();
        let likely = names.iter().filter_map(|name| self.process.candidates(name, by).into_iter().next());
        self.process.binaries.prefetch(likely.map(|candidate| candidate.file).collect());
        let because = format!("{how} {}", self.process.members[by].file.path);
        let mut opened = Vec::new();
        for name in &names {
            opened.extend(self.process.open_late(name, by, arrival, &because)?);
        }
        self.opened.entry(by).or_default().extend(&opened);
        Ok(opened)
    }

    fn open_plausible(&mut self, by: usize) -> io::Result<Vec<usize>> {
        let names = self.plugins.plausible(self.process, by)?;
        self.open(names, by, Arrival::Maybe, "may be opened by")
    }

    /// Loads the libraries that a request asks for, if it asks for any.
    fn load(&mut self, live: &LiveRequest) -> io::Result<()> {
        let member = live.member;
        let service = live.request.service;
        let argument = &live.request.argument;
        if !matches!(service, Service::Load | Service::NameSwitch | Service::Converters | Service::Support) {
            return Ok(());
        }
        let arrival = if live.is_proven && argument.is_some() { Arrival::Opened } else { Arrival::Maybe };
        if !self.loads.insert(Load { member, service, argument: argument.clone(), arrival }) {
            return Ok(());
        }
        let binaries = self.process.binaries;
        let mut opened = match (service, argument) {
            (Service::NameSwitch, _) => {
                self.open(plugins::name_services(binaries)?, member, arrival, "a name service of")?
            }
            (Service::Converters, _) => {
                self.open(self.plugins.converters(binaries).clone(), member, arrival, "a character set of")?
            }
            (_, Some(name)) => self.open([name.clone()], member, arrival, "opened by")?,
            (_, None) => self.open_plausible(member)?,
        };
        match (service, argument) {
            // Whoever names a library looks its symbols up by names that can be read, so none of it is exposed.
            (Service::Load, Some(name)) => {
                // A relative path counts from a directory that the program may have changed.
                if opened.is_empty() && name.starts_with('.') {
                    self.open_plausible(member)?;
                }
            }
            (Service::Load, None) => {
                opened.retain(|&other| self.process.members[other].arrival != Arrival::AtStart);
                self.exposed.extend(opened);
            }
            _ => self.exposed.extend(opened),
        }
        Ok(())
    }

    /// The edges and roots that no file holds.
    fn links(&self, linker: &Linker, requests: &[LiveRequest]) -> Vec<Link> {
        let process = &*self.process;
        let mut links = Vec::new();
        // The loader finds `malloc`, and musl the later stages of its own start-up, by name.
        let mut scope = LookupScope { exposed: self.exposed.clone(), naming: process.loader.into_iter().collect() };
        for LiveRequest { member, request, .. } in requests {
            if !matches!(request.service, Service::Lookup | Service::GlobalLookup) {
                continue;
            }
            if let Some(name) = &request.argument {
                let kind = if request.edge.kind.is_resolved() { EdgeKind::Lookup } else { EdgeKind::AddressTaken };
                let from = NodeId { file: *member, node: request.from };
                link_by_name(process, linker, name, Some(from), Edge { kind, ..request.edge }, &mut links);
            } else if request.callee != "dlopen" {
                self.widen_for_unknown_name(*member, requests, &mut scope);
            }
        }
        for word in scope.naming.iter().flat_map(|&member| &process.module(member).words) {
            if !word.contains(['/', '.']) {
                link_by_name(process, linker, word, None, Edge::unplaced(0, EdgeKind::Loader), &mut links);
            }
        }
        // Code that is missing or unreadable may call anything. The system libraries of Windows and macOS are never
        // in an image, and call only what they are handed.
        let program = &process.module(0).header;
        let has_unreadable = process.members.iter().any(|member| member.analysis.fault.is_some());
        let has_missing = !process.missing.is_empty() && program.format == Format::Elf;
        if has_unreadable || has_missing {
            scope.exposed.extend(0..process.members.len());
        }
        if !program.is_program {
            scope.exposed.insert(0);
        }
        for member in scope.exposed {
            let exports = process.module(member).exports.iter();
            links.extend(exports.map(|export| Link::root(member, Edge::unplaced(export.node, EdgeKind::Export))));
        }
        links
    }

    /// Takes in that a member looks up a symbol whose name is not a constant.
    fn widen_for_unknown_name(&self, member: usize, requests: &[LiveRequest], scope: &mut LookupScope) {
        let process = &*self.process;
        let all_members = 0..process.members.len();
        scope.naming.extend([member, 0]);
        scope.exposed.insert(0);
        scope.exposed.extend(self.opened.get(&member).into_iter().flatten());
        let asks_without_name = |service| {
            let mut own = requests.iter().filter(|live| live.member == member);
            own.any(|live| live.request.service == service && live.request.argument.is_none())
        };
        let is_open_ended_program = member == 0
            && (process.program.interpreter
                || asks_without_name(Service::Load)
                || asks_without_name(Service::GlobalLookup));
        if is_open_ended_program || is_foreign_interface(process.module(member)) {
            scope.exposed.extend(all_members);
        } else if asks_without_name(Service::GlobalLookup) {
            // A library searches the process for names of its own, or for those that its callers give it.
            scope.naming.extend(all_members);
        }
        // A handle may have come from another member.
        let opened_by_any = self.opened.values().flatten();
        scope.exposed.extend(opened_by_any.filter(|&&other| process.members[other].arrival != Arrival::AtStart));
    }
}
