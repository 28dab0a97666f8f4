//! Follows what live code loads and looks up at run time, until nothing new comes in.

use crate::liveness::{Link, Linker, Node, Visit, Visits};
use crate::module::{Arch, Edge, EdgeKind, Format, Request, key};
use crate::plugins::{self, Plugins};
use crate::process::{Arrival, Process};
use crate::runtime::{Role, Service, role};
use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::io;

/// Plug-ins that load plug-ins nest no deeper than this.
const MAX_ROUNDS: usize = 32;

/// Runtimes that let a script call any function of the process by name.
const FOREIGN_INTERFACES: &[&str] = &["libluajit", "libjvm", "libmono", "libcoreclr", "libjulia"];

/// A way to start a program.
pub(crate) struct Spawn {
    pub member: usize,
    pub service: Service,
    pub callee: String,
    pub argument: Option<String>,
    pub is_proven: bool,
}

pub(crate) struct Outcome {
    pub visits: Visits,
    pub spawns: Vec<Spawn>,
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
    done: HashSet<(usize, Service, Option<String>, Arrival)>,
}

/// The requests of live code. A file whose code is not read may make any that it imports.
fn live_requests(process: &Process, visits: &Visits) -> Vec<(usize, Request, bool)> {
    let mut live = Vec::new();
    for (member, visits) in visits.iter().enumerate() {
        let module = process.module(member);
        let visit = |request: &Request| visits.get(request.from as usize).copied().flatten();
        let is_proven = |request: &Request, visit: Visit| visit.is_proven && request.edge.kind.is_resolved();
        live.extend(
            module
                .requests
                .iter()
                .filter_map(|request| Some((member, request.clone(), is_proven(request, visit(request)?)))),
        );
        if let Arch::Other(_) = module.header.arch {
            let imported =
                module.imports.iter().filter(|import| !import.defined).filter_map(|import| match role(&import.name)? {
                    Role::Asks(service, _) => Some((service, import.name.clone())),
                    Role::CallsBack => None,
                });
            let own = [Service::NameSwitch, Service::Converters].map(|service| (service, String::new()));
            let asked = imported.chain(own.into_iter().filter(|_| module.defines("gnu_get_libc_version")));
            let edge = Edge::unplaced(0, EdgeKind::Loader);
            live.extend(
                asked.map(|(service, callee)| {
                    (member, Request { from: 0, edge, service, callee, argument: None }, false)
                }),
            );
        }
    }
    live
}

pub(crate) fn follow(process: &mut Process, plugins: &Plugins, is_certain: bool) -> io::Result<Outcome> {
    let (exposed, opened, done) = Default::default();
    let mut follower = Follower { process, plugins, exposed, opened, done };
    for member in 0..follower.process.members.len() {
        let variants = follower.process.variants(member);
        let opened = follower.open(variants, member, Arrival::Maybe, "a build for newer processors of")?;
        follower.exposed.extend(opened);
    }
    let (mut requests, mut linker, mut size) = (Vec::new(), Linker::default(), None);
    let mut round = 0;
    loop {
        let process = &*follower.process;
        linker.bind(process);
        let visits = linker.visit(process, &follower.links(&linker, &requests), is_certain);
        requests = live_requests(process, &visits);
        let is_cut_short = round == MAX_ROUNDS || process.is_full();
        if !is_cut_short {
            requests.iter().try_for_each(|(member, request, is_proven)| follower.load(*member, request, *is_proven))?;
        }
        let now = Some((requests.len(), requests.iter().filter(|request| request.2).count(), follower.done.len()));
        if is_cut_short || std::mem::replace(&mut size, now) == now {
            // The loader starts a program only when it is itself run as one.
            let starts = |(member, request, _): &(usize, Request, bool)| {
                request.service.starts_a_program() && Some(*member) != follower.process.loader
            };
            let spawn = |(member, Request { service, callee, argument, .. }, is_proven)| Spawn {
                member,
                service,
                callee,
                argument,
                is_proven,
            };
            return Ok(Outcome {
                visits,
                spawns: requests.into_iter().filter(starts).map(spawn).collect(),
                is_cut_short,
            });
        }
        round += 1;
    }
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
        let files = names.iter().filter_map(|name| self.process.candidates(name, by).into_iter().next());
        self.process.library.prefetch(files.map(|(_, file)| file).collect());
        let (because, mut opened) = (format!("{how} {}", self.process.members[by].file.path), Vec::new());
        for name in &names {
            opened.extend(self.process.open_late(name, by, arrival, &because)?);
        }
        self.opened.entry(by).or_default().extend(&opened);
        Ok(opened)
    }

    fn load(&mut self, member: usize, request: &Request, is_proven: bool) -> io::Result<()> {
        let arrival = if is_proven && request.argument.is_some() { Arrival::Opened } else { Arrival::Maybe };
        let (library, service) = (self.process.library, request.service);
        let loads = matches!(service, Service::Load | Service::NameSwitch | Service::Converters | Service::Support);
        if !loads || !self.done.insert((member, service, request.argument.clone(), arrival)) {
            return Ok(());
        }
        let (names, how) = match (service, &request.argument) {
            (Service::NameSwitch, _) => (plugins::name_services(library)?, "a name service of"),
            (Service::Converters, _) => (self.plugins.converters(library).clone(), "a character set of"),
            (_, Some(name)) => (BTreeSet::from([name.clone()]), "opened by"),
            (_, None) => (self.plugins.plausible(self.process, member)?, "may be opened by"),
        };
        let mut opened = self.open(names, member, arrival, how)?;
        let is_named = service == Service::Load && request.argument.is_some();
        if is_named && opened.is_empty() && request.argument.as_ref().is_some_and(|name| name.starts_with('.')) {
            // A relative path counts from a directory that the program may have changed.
            let names = self.plugins.plausible(self.process, member)?;
            opened = self.open(names, member, Arrival::Maybe, "may be opened by")?;
        }
        // Whoever names a library looks its symbols up by names that can be read; that is done with the links.
        let is_plugin = |other: &usize| {
            service != Service::Load || (!is_named && self.process.members[*other].arrival != Arrival::AtStart)
        };
        let plugins: Vec<usize> = opened.into_iter().filter(is_plugin).collect();
        self.exposed.extend(plugins);
        Ok(())
    }

    fn links(&self, linker: &Linker, requests: &[(usize, Request, bool)]) -> Vec<Link> {
        let process = &*self.process;
        let (members, mut exposed, mut links) = (0..process.members.len(), self.exposed.clone(), Vec::new());
        let mut by_name = |name: &str, from: Option<Node>, edge: Edge| {
            let (key, mut is_first) = (key(name), true);
            for member in linker.definers(key) {
                for export in process.module(member).exported(name, key) {
                    // Where several files define the name, which one is meant depends on a handle.
                    let kind = if std::mem::take(&mut is_first) || from.is_none() {
                        edge.kind
                    } else {
                        EdgeKind::AddressTaken
                    };
                    links.push(Link { from, member, edge: Edge { to: export.node, kind, ..edge } });
                }
            }
        };
        // The loader finds `malloc`, and musl the later stages of its own start-up, by name.
        let mut naming: BTreeSet<usize> = process.loader.into_iter().collect();
        let is_lookup = |request: &Request| matches!(request.service, Service::Lookup | Service::GlobalLookup);
        for (member, request, _) in requests.iter().filter(|(_, request, _)| is_lookup(request)) {
            if let Some(name) = &request.argument {
                let kind = if request.edge.kind.is_resolved() { EdgeKind::Lookup } else { EdgeKind::AddressTaken };
                by_name(name, Some((*member, request.from)), Edge { kind, ..request.edge });
            } else if request.callee != "dlopen" {
                let module = process.module(*member);
                naming.extend([*member, 0]);
                exposed.extend(self.opened.get(member).into_iter().flatten().chain(&[0]));
                let own = |service| {
                    requests.iter().any(|(other, request, _)| {
                        other == member && request.service == service && request.argument.is_none()
                    })
                };
                let soname = module.header.soname.as_deref().unwrap_or_default();
                let is_foreign_interface = module.imports.iter().any(|import| import.name == "ffi_call")
                    || FOREIGN_INTERFACES.iter().any(|runtime| soname.starts_with(runtime));
                if is_foreign_interface
                    || (*member == 0
                        && (process.program.interpreter || own(Service::Load) || own(Service::GlobalLookup)))
                {
                    exposed.extend(members.clone());
                } else if own(Service::GlobalLookup) {
                    // A library searches the process for names of its own, or for those that its callers give it.
                    naming.extend(members.clone());
                }
                // A handle may have come from another member.
                exposed.extend(
                    self.opened.values().flatten().filter(|&&other| process.members[other].arrival != Arrival::AtStart),
                );
            }
        }
        for word in naming
            .into_iter()
            .flat_map(|member| &process.module(member).words)
            .filter(|word| !word.contains(['/', '.']))
        {
            by_name(word, None, Edge::unplaced(0, EdgeKind::Loader));
        }
        // Code that is missing or unreadable may call anything. The system libraries of Windows and macOS are never
        // in an image, and call only what they are handed.
        let is_unseen = |member: usize| process.members[member].analysis.fault.is_some();
        if members.clone().any(is_unseen)
            || (!process.missing.is_empty() && process.module(0).header.format == Format::Elf)
        {
            exposed.extend(members.clone());
        }
        exposed.extend((!process.module(0).header.is_program).then_some(0));
        for member in exposed {
            let exports = process.module(member).exports.iter();
            links.extend(exports.map(|export| Link {
                from: None,
                member,
                edge: Edge::unplaced(export.node, EdgeKind::Export),
            }));
        }
        links
    }
}
