//! Joins the entry trace and each of its programs' processes into one closure and one graph.

use crate::graph::{Class, FileGraph, Graph, Step};
use crate::late::{self, Outcome, Spawn};
use crate::library::{Analysis, Library};
use crate::liveness::Visit;
use crate::module::{ANY_HOST, Format};
use crate::plugins::Plugins;
use crate::process::{Arrival, Process};
use crate::runtime::Service;
use crate::{Memo, RootFs};
use proofline_entry::{FileInfo, Program, Trace, split_name, trace_command};
use proofline_schemas::reach::{Closure, Launch, LoadState, LoadedFile, ReachReason, Unanalysed};
use rayon::prelude::*;
use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet, VecDeque};
use std::io;
use std::sync::Arc;

/// No closure holds more programs than this.
const MAX_PROGRAMS: usize = 1024;
/// So many processes are traced side by side, and held in memory together.
const PROGRAMS_AT_ONCE: usize = 8;

/// Why a program is in the closure, the surest reason first.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
enum Standing {
    Started,
    /// Code that may be live starts it by a constant name.
    Possible,
    /// A string names it. Its own strings are not followed, or every image would come in whole.
    Named,
}

struct Entry {
    file: LoadedFile,
    analysis: Option<Arc<Analysis>>,
    /// The best visit of each function in any process. `from` counts files in the order they were entered.
    visits: Vec<Option<Visit>>,
}

struct Assembly<'a> {
    library: &'a Library<'a>,
    launch: &'a Launch,
    pending: VecDeque<(Program, Standing)>,
    tried: HashSet<(Vec<String>, Standing)>,
    entries: Vec<Entry>,
    by_path: HashMap<String, usize>,
    doors: BTreeSet<String>,
    interpreters: BTreeSet<String>,
    unanalysed: BTreeMap<String, Unanalysed>,
}

pub(crate) fn analyse(root: &dyn RootFs, launch: &Launch, memo: &dyn Memo) -> io::Result<(Closure, Graph)> {
    let mut trace = proofline_entry::trace(root, launch)?;
    let (library, entry) = (Library::new(root, memo)?, std::mem::take(&mut trace.entry));
    let (pending, tried, entries, by_path, doors, interpreters, unanalysed) = Default::default();
    let mut assembly =
        Assembly { library: &library, launch, pending, tried, entries, by_path, doors, interpreters, unanalysed };
    // Of two equally short paths, the one in the program that keeps running is shown.
    trace.programs.sort_by_key(|program| !entry.terminals.contains(&program.file.path));
    assembly.admit(trace, Standing::Started, None)?;
    let (mut seen, plugins) = (HashSet::new(), Plugins::default());
    while !assembly.pending.is_empty() {
        library.prefetch(assembly.pending.iter().take(MAX_PROGRAMS).map(|(program, _)| program.file.clone()).collect());
        let (mut wanted, mut refused) = (Vec::new(), Vec::new());
        for (program, standing) in std::mem::take(&mut assembly.pending) {
            let Program { file, library_path, preload, children_followed, .. } = program.clone();
            let arguments: Vec<_> =
                program.arguments.iter().filter(|argument| argument.contains(['/', '.'])).cloned().collect();
            let identity = |standing| {
                (
                    file.path.clone(),
                    library_path.clone(),
                    preload.clone(),
                    children_followed,
                    arguments.clone(),
                    standing,
                )
            };
            if seen.len() >= MAX_PROGRAMS {
                refused.push(program.file.path);
            } else if !seen.contains(&identity(Standing::Started)) && seen.insert(identity(standing)) {
                wanted.push((with_variables(program, launch), standing));
            }
        }
        for programs in wanted.chunks(PROGRAMS_AT_ONCE) {
            let traced = programs.par_iter().map(|(program, standing)| {
                let mut process = Process::start(&library, program)?;
                let outcome = late::follow(&mut process, &plugins, *standing == Standing::Started)?;
                Ok((process, outcome, *standing))
            });
            for (process, outcome, standing) in traced.collect::<io::Result<Vec<_>>>()? {
                assembly.take_in(&process, &outcome, standing)?;
            }
        }
        refused.iter().for_each(|path| assembly.cut_short(path, "the closure holds too many programs"));
    }
    library.release();
    let (closure, mut graph) = assembly.finish();
    let closure = Closure { entry, ..closure };
    if closure.blindness().is_some() {
        graph.distrust();
    }
    Ok((closure, graph))
}

/// A variable may name a plug-in, or a directory of them, just as an argument may.
fn with_variables(mut program: Program, launch: &Launch) -> Program {
    let variables = launch.env.iter().filter_map(|pair| pair.split_once('='));
    let values =
        variables.filter(|(name, _)| !matches!(*name, "PATH" | "HOME")).flat_map(|(_, value)| value.split(':'));
    program.arguments.extend(values.filter(|path| path.starts_with('/')).map(str::to_owned));
    program
}

impl Assembly<'_> {
    fn enter(&mut self, file: &FileInfo, state: LoadState, because: &str) -> usize {
        let loaded = LoadedFile {
            path: file.path.clone(),
            sha256: file.sha256,
            state,
            because: because.to_owned(),
            build_id: None,
        };
        let index = *self.by_path.entry(file.path.clone()).or_insert(self.entries.len());
        match self.entries.get_mut(index) {
            Some(entry) if entry.file.state < state => entry.file = loaded,
            Some(_) => {}
            None => self.entries.push(Entry { file: loaded, analysis: None, visits: Vec::new() }),
        }
        index
    }

    fn cut_short(&mut self, path: &str, detail: &str) {
        self.unanalysed.insert(
            path.to_owned(),
            Unanalysed { path: path.to_owned(), reason: ReachReason::Limit, detail: detail.to_owned() },
        );
    }

    fn admit(&mut self, trace: Trace, standing: Standing, because: Option<&str>) -> io::Result<()> {
        let state = if standing == Standing::Started { LoadState::Loaded } else { LoadState::MaybeLoaded };
        for (script, own) in &trace.scripts {
            self.enter(script, state, because.unwrap_or(own));
        }
        let by = trace
            .scripts
            .last()
            .map(|(script, _)| &script.path)
            .or(trace.programs.last().map(|program| &program.file.path))
            .cloned();
        let reasoned =
            |program: Program| Program { because: because.map_or(program.because.clone(), str::to_owned), ..program };
        self.pending.extend(trace.programs.into_iter().map(|program| (reasoned(program), standing)));
        if standing != Standing::Named {
            self.doors.extend(trace.open_doors);
            trace
                .mentioned
                .iter()
                .try_for_each(|word| self.start(&[word], Standing::Named, by.as_deref().unwrap_or_default()))?;
        }
        Ok(())
    }

    fn start(&mut self, argv: &[&str], standing: Standing, by: &str) -> io::Result<()> {
        let argv: Vec<String> = argv.iter().map(|word| word.to_string()).collect();
        let is_executable = |path: &String| {
            !path.contains('/')
                || self
                    .library
                    .root
                    .file(&proofline_entry::join(&self.launch.working_dir, path))
                    .is_some_and(|file| file.mode & 0o111 != 0 && !file.path.contains(".so"))
        };
        if !self.tried.insert((argv.clone(), standing))
            || (standing == Standing::Named && !argv.iter().all(is_executable))
        {
            return Ok(());
        }
        let mut trace = trace_command(self.library.root, self.launch, &argv, by)?;
        // Only the program's name was read, not the arguments that a shell or a wrapper would act on.
        if argv.len() == 1 && trace.scripts.is_empty() {
            trace.programs.iter_mut().for_each(|program| program.children_followed = false);
        }
        self.admit(trace, standing, (standing == Standing::Named).then(|| format!("named by {by}")).as_deref())
    }

    /// Adds a traced process, and queues the programs that it may start.
    fn take_in(&mut self, process: &Process, outcome: &Outcome, standing: Standing) -> io::Result<()> {
        let program = process.program;
        self.merge(process, outcome, standing);
        if outcome.is_cut_short {
            self.cut_short(&program.file.path, "it may load too many plug-ins");
        }
        if standing == Standing::Named {
            return Ok(());
        }
        let path = |member: usize| &process.members[member].file.path;
        if process.module(0).header.format == Format::Elf {
            self.doors.extend(
                process.missing.iter().map(|(name, by)| format!("{} needs {name}, which the image lacks", path(*by))),
            );
        }
        if program.interpreter {
            self.interpreters.insert(program.file.path.clone());
        }
        let mut naming = BTreeSet::new();
        for Spawn { member, service, callee, argument, is_proven } in &outcome.spawns {
            let standing = if *is_proven { standing } else { Standing::Possible };
            match (argument, service) {
                _ if *member == 0 && program.children_followed => {}
                (Some(command), Service::Shell) => self.start(&["/bin/sh", "-c", command], standing, path(*member))?,
                (Some(command), _) => {
                    // A shell or a wrapper runs what its other arguments say, and those are among the strings.
                    if proofline_entry::runs_its_arguments(command) {
                        self.doors.insert(format!("{} calls {callee} to start {command}", path(*member)));
                        naming.insert((*member, true));
                        self.start(&[command], Standing::Named, path(*member))?;
                    } else {
                        self.start(&[command], standing, path(*member))?;
                    }
                }
                (None, _) => {
                    self.doors.insert(format!("{} calls {callee}", path(*member)));
                    naming.extend([(*member, *service != Service::Exec), (0, false)]);
                    if *service == Service::Shell {
                        self.start(&["/bin/sh"], Standing::Named, path(*member))?;
                    }
                }
            }
        }
        for (member, searches) in naming {
            let (module, on_path) = (process.module(member), self.commands_on_path());
            // A program keeps the names of its helpers anywhere. A library's many words would name half of /bin.
            let bare = if member == 0 { &module.words } else { &module.commands }
                .iter()
                .filter(|word| searches && on_path.contains(*word));
            let words: Vec<&String> = module.words.iter().filter(|word| word.starts_with('/')).chain(bare).collect();
            let own = split_name(&program.file.path).1;
            words
                .into_iter()
                .filter(|word| *word != own)
                .try_for_each(|word| self.start(&[word], Standing::Named, path(member)))?;
        }
        Ok(())
    }

    fn commands_on_path(&self) -> HashSet<String> {
        let path = self.launch.env.iter().rev().find_map(|pair| pair.strip_prefix("PATH="));
        path.unwrap_or(proofline_entry::DEFAULT_PATH)
            .split(':')
            .flat_map(|directory| self.library.root.list(directory))
            .collect()
    }

    fn merge(&mut self, process: &Process, outcome: &Outcome, standing: Standing) {
        let mut indexes = Vec::new();
        for member in &process.members {
            let is_sure = standing == Standing::Started && member.arrival != Arrival::Maybe;
            let index = self.enter(
                &member.file,
                if is_sure { LoadState::Loaded } else { LoadState::MaybeLoaded },
                &member.because,
            );
            let entry = &mut self.entries[index];
            entry.visits.resize(member.analysis.module.functions.list.len(), None);
            entry.analysis = Some(member.analysis.clone());
            indexes.push(index);
            if let Some(fault) = member.analysis.fault.clone() {
                let path = member.file.path.clone();
                self.unanalysed.insert(path.clone(), Unanalysed { path, reason: fault.reason, detail: fault.detail });
            }
        }
        // A function's rank is always worse than its caller's, so chains that mix processes still end at a root.
        let rank = |visit: &Visit| (!visit.is_proven, visit.depth);
        for (visits, &index) in outcome.visits.iter().zip(&indexes) {
            for (best, visit) in self.entries[index].visits.iter_mut().zip(visits) {
                if let Some(visit) = visit.filter(|visit| best.is_none_or(|best| rank(visit) < rank(&best))) {
                    let from = visit.from.filter(|&(member, node)| node < process.module(member).data_node());
                    *best = Some(Visit { from: from.map(|(member, node)| (indexes[member], node)), ..visit });
                }
            }
        }
    }

    fn finish(self) -> (Closure, Graph) {
        let mut order: Vec<usize> = (0..self.entries.len()).collect();
        order.sort_by_key(|&index| &self.entries[index].file.path);
        let mut positions = vec![0; order.len()];
        let binaries = order.iter().filter(|&&index| self.entries[index].analysis.is_some());
        binaries.zip(0..).for_each(|(&index, position)| positions[index] = position);
        let (mut closure, mut graph) = (Closure::default(), Graph::default());
        let mut entries = self.entries;
        entries.sort_by(|a, b| a.file.path.cmp(&b.file.path));
        for Entry { file, analysis, visits } in entries {
            let build_id = analysis.as_ref().and_then(|analysis| analysis.module.header.build_id.clone());
            closure.files.push(LoadedFile { build_id, ..file.clone() });
            let Some(mut analysis) = analysis else { continue };
            // Only a file that is at several paths is copied.
            let own = Arc::get_mut(&mut analysis).map(|own| std::mem::take(&mut own.module.functions));
            let Analysis { module, fault, .. } = &*analysis;
            let live_sites = module
                .sites
                .iter()
                .zip(&visits)
                .filter(|(_, visit)| visit.is_some() && file.state == LoadState::Loaded);
            for ((sites, unresolved), _) in live_sites {
                closure.call_sites += u64::from(*sites);
                closure.unresolved_call_sites += u64::from(*unresolved);
            }
            let class = |visit: &Option<Visit>| {
                visit.map_or(Class::Dead, |visit| if visit.is_proven { Class::Proven } else { Class::Possible })
            };
            let mut classes: Vec<Class> = visits.iter().map(class).collect();
            for &(function, host) in &module.hosts {
                let is_live = host == ANY_HOST || visits.get(host as usize).is_some_and(Option::is_some);
                if let Some(class @ Class::Dead) = classes.get_mut(function as usize).filter(|_| is_live) {
                    *class = Class::MaybeInlined;
                }
            }
            let step = |visit: &Visit| {
                let from = visit.from.map(|(index, function)| (positions[index], function));
                Step {
                    from,
                    kind: visit.edge.kind,
                    site: visit.edge.site,
                    code: visit.is_proven.then_some(visit.edge.code),
                }
            };
            graph.files.push(FileGraph {
                path: file.path.clone(),
                sha256: file.sha256,
                state: file.state,
                format: module.header.format,
                arch: module.header.arch,
                build_id: module.header.build_id.clone(),
                fault: fault.as_ref().map(|fault| fault.reason),
                functions: own.unwrap_or_else(|| module.functions.clone()),
                classes,
                steps: visits.iter().map(|visit| visit.as_ref().map(step)).collect(),
            });
        }
        closure.open_doors = self.doors.into_iter().collect();
        closure.interpreters = self.interpreters.into_iter().collect();
        closure.unanalysed = self.unanalysed.into_values().collect();
        (closure, graph)
    }
}
