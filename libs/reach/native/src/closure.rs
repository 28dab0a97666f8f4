//! Joins the entry trace and each of its programs' processes into one closure and one call graph.

use crate::binaries::{Analysis, Binaries};
use crate::dynamic_loading::{self, LiveRequest, Outcome};
use crate::format::Format;
use crate::memo::Memo;
use crate::module::{ANY_HOST, PossibleInlining};
use crate::plugins::Plugins;
use crate::process::{Arrival, MissingLibrary, Process};
use crate::runtime::Service;
use proofline_callgraph::liveness::{NodeId, Start, Visit};
use proofline_callgraph::{CallGraph, FileDescription, FileGraph};
use proofline_entry::{FileInfo, Program, RootFs, Trace, split_name, trace_command};
use proofline_schemas::reach::{Closure, Launch, LoadState, LoadedFile, ReachReason, Unanalysed};
use rayon::prelude::*;
use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::io;
use std::sync::Arc;

/// No closure holds more programs than this.
const MAX_PROGRAMS: usize = 1024;
/// So many processes are traced side by side, and held in memory together.
const PROGRAMS_AT_ONCE: usize = 8;

/// How sure it is that a program runs, the surest first.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
enum Certainty {
    Started,
    /// Code that may be live starts it by a constant name.
    Possible,
    /// A string names it. Its own strings are not followed, or every image would come in whole.
    Named,
}

/// A program that waits to be loaded.
struct Queued {
    program: Program,
    certainty: Certainty,
}

/// All that decides what a program's process loads. A program is loaded once for each.
#[derive(PartialEq, Eq, Hash)]
struct ProcessKey {
    path: String,
    library_path: Vec<String>,
    preload: Vec<String>,
    children_followed: bool,
    /// Only those that may name a file.
    arguments: Vec<String>,
    certainty: Certainty,
}

impl ProcessKey {
    fn new(program: &Program, certainty: Certainty) -> Self {
        Self {
            path: program.file.path.clone(),
            library_path: program.library_path.clone(),
            preload: program.preload.clone(),
            children_followed: program.children_followed,
            arguments: program.arguments.iter().filter(|argument| argument.contains(['/', '.'])).cloned().collect(),
            certainty,
        }
    }
}

/// A member of a process whose strings may name the program that some call starts.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct NameHolder {
    member: usize,
    /// The call searches PATH, so a bare word counts as well as a path.
    searches_path: bool,
}

/// A binary of the closure.
struct Binary {
    /// Its index among the closure's files.
    file: usize,
    analysis: Arc<Analysis>,
    /// The best visit of each function in any process. A caller's file is an index among the binaries.
    visits: Vec<Option<Visit>>,
}

struct ClosureBuilder<'a> {
    analyses: &'a Binaries<'a>,
    launch: &'a Launch,
    queue: Vec<Queued>,
    loaded: HashSet<ProcessKey>,
    traced_commands: HashSet<(Vec<String>, Certainty)>,
    /// Scripts and binaries, in the order in which they were met.
    files: Vec<LoadedFile>,
    file_by_path: HashMap<String, usize>,
    binaries: Vec<Binary>,
    binary_by_file: HashMap<usize, usize>,
    open_doors: BTreeSet<String>,
    interpreters: BTreeSet<String>,
    unanalysed: BTreeMap<String, Unanalysed>,
}

/// The files that the entrypoint loads, and the call graph of their functions. It fails only when a file cannot be read
/// or the memo cannot be written: a binary that cannot be understood is listed in the closure.
pub fn analyse(root: &dyn RootFs, launch: &Launch, memo: &dyn Memo) -> io::Result<(Closure, CallGraph)> {
    let mut trace = proofline_entry::trace(root, launch)?;
    let analyses = Binaries::new(root, memo)?;
    let entry = std::mem::take(&mut trace.entry);
    // Of two equally short paths, the one in the program that keeps running is shown.
    trace.programs.sort_by_key(|program| !entry.terminals.contains(&program.file.path));
    let mut builder = ClosureBuilder::new(&analyses, launch);
    builder.add_trace(trace, Certainty::Started, None)?;
    let plugins = Plugins::default();
    while !builder.queue.is_empty() {
        builder.load_queued(&plugins)?;
    }
    analyses.release();
    let (mut closure, mut call_graph) = builder.finish();
    closure.entry = entry;
    if closure.analysis_gap().is_some() {
        call_graph.rule_nothing_out();
    }
    Ok((closure, call_graph))
}

/// A variable may name a plug-in, or a directory of them, just as an argument may.
fn with_variables(mut program: Program, launch: &Launch) -> Program {
    for (name, value) in launch.env.iter().filter_map(|pair| pair.split_once('=')) {
        if !matches!(name, "PATH" | "HOME") {
            program.arguments.extend(value.split(':').filter(|path| path.starts_with('/')).map(str::to_owned));
        }
    }
    program
}

impl<'a> ClosureBuilder<'a> {
    fn new(analyses: &'a Binaries<'a>, launch: &'a Launch) -> Self {
        Self {
            analyses,
            launch,
            queue: Vec::new(),
            loaded: HashSet::new(),
            traced_commands: HashSet::new(),
            files: Vec::new(),
            file_by_path: HashMap::new(),
            binaries: Vec::new(),
            binary_by_file: HashMap::new(),
            open_doors: BTreeSet::new(),
            interpreters: BTreeSet::new(),
            unanalysed: BTreeMap::new(),
        }
    }

    /// Loads the programs that wait now. Those that they may start wait for the next call.
    fn load_queued(&mut self, plugins: &Plugins) -> io::Result<()> {
        let analyses = self.analyses;
        analyses.prefetch(self.queue.iter().take(MAX_PROGRAMS).map(|queued| queued.program.file.clone()).collect());
        let mut wanted = Vec::new();
        let mut refused = Vec::new();
        for Queued { program, certainty } in std::mem::take(&mut self.queue) {
            if self.loaded.len() >= MAX_PROGRAMS {
                refused.push(program.file.path);
                continue;
            }
            let surely_runs_already = self.loaded.contains(&ProcessKey::new(&program, Certainty::Started));
            if !surely_runs_already && self.loaded.insert(ProcessKey::new(&program, certainty)) {
                wanted.push(Queued { program: with_variables(program, self.launch), certainty });
            }
        }
        for batch in wanted.chunks(PROGRAMS_AT_ONCE) {
            let loaded = batch.par_iter().map(|queued| {
                let start = if queued.certainty == Certainty::Started { Start::Certain } else { Start::Possible };
                let mut process = Process::start(analyses, &queued.program)?;
                let outcome = dynamic_loading::follow(&mut process, plugins, start)?;
                Ok((process, outcome))
            });
            let loaded: Vec<_> = loaded.collect::<io::Result<_>>()?;
            for ((process, outcome), queued) in loaded.into_iter().zip(batch) {
                self.add_process(&process, &outcome, queued.certainty)?;
            }
        }
        for path in refused {
            self.add_unanalysed(&path, ReachReason::Limit, "the closure holds too many programs");
        }
        Ok(())
    }

    /// Returns the file's index. A file that is met twice keeps the surer state, and the reason for that one.
    fn add_file(&mut self, file: &FileInfo, state: LoadState, because: &str) -> usize {
        let loaded = LoadedFile {
            path: file.path.clone(),
            sha256: file.sha256,
            state,
            because: because.to_owned(),
            build_id: None,
        };
        let index = *self.file_by_path.entry(file.path.clone()).or_insert(self.files.len());
        match self.files.get_mut(index) {
            Some(known) if known.state < state => *known = loaded,
            Some(_) => {}
            None => self.files.push(loaded),
        }
        index
    }

    fn add_unanalysed(&mut self, path: &str, reason: ReachReason, detail: &str) {
        self.unanalysed
            .insert(path.to_owned(), Unanalysed { path: path.to_owned(), reason, detail: detail.to_owned() });
    }

    /// Adds a trace's scripts and queues its programs. `because` replaces the reasons that the trace gives.
    fn add_trace(&mut self, trace: Trace, certainty: Certainty, because: Option<&str>) -> io::Result<()> {
        let state = if certainty == Certainty::Started { LoadState::Loaded } else { LoadState::MaybeLoaded };
        for (script, own_reason) in &trace.scripts {
            self.add_file(script, state, because.unwrap_or(own_reason));
        }
        let last_script = trace.scripts.last().map(|(script, _)| script);
        let last_program = trace.programs.last().map(|program| &program.file);
        let mentioned_by = last_script.or(last_program).map(|file| file.path.clone()).unwrap_or_default();
        for mut program in trace.programs {
            if let Some(because) = because {
                program.because = because.to_owned();
            }
            self.queue.push(Queued { program, certainty });
        }
        if certainty != Certainty::Named {
            self.open_doors.extend(trace.open_doors);
            for word in &trace.mentioned {
                self.add_command(&[word], Certainty::Named, &mentioned_by)?;
            }
        }
        Ok(())
    }

    /// A bare name is left for the trace to find on PATH.
    fn may_be_executable(&self, word: &str) -> bool {
        if !word.contains('/') {
            return true;
        }
        let file = self.analyses.root.file(&proofline_entry::join(&self.launch.working_dir, word));
        file.is_some_and(|file| file.mode & 0o111 != 0 && !file.path.contains(".so"))
    }

    /// Traces a command that the file at `by` may run.
    fn add_command(&mut self, argv: &[&str], certainty: Certainty, by: &str) -> io::Result<()> {
        let argv: Vec<String> = argv.iter().map(|word| word.to_string()).collect();
        if !self.traced_commands.insert((argv.clone(), certainty)) {
            return Ok(());
        }
        if certainty == Certainty::Named && !argv.iter().all(|word| self.may_be_executable(word)) {
            return Ok(());
        }
        let mut trace = trace_command(self.analyses.root, self.launch, &argv, by)?;
        // Only the program's name was read, not the arguments that a shell or a wrapper would act on.
        if argv.len() == 1 && trace.scripts.is_empty() {
            for program in &mut trace.programs {
                program.children_followed = false;
            }
        }
        let because = if certainty == Certainty::Named { Some(format!("named by {by}")) } else { None };
        self.add_trace(trace, certainty, because.as_deref())
    }

    /// Adds a loaded process, and queues the programs that it may start.
    fn add_process(&mut self, process: &Process, outcome: &Outcome, certainty: Certainty) -> io::Result<()> {
        let program = process.program;
        let binaries = self.add_members(process, certainty);
        self.merge_visits(process, outcome, &binaries);
        if outcome.is_cut_short {
            self.add_unanalysed(&program.file.path, ReachReason::Limit, "it may load too many plug-ins");
        }
        if certainty == Certainty::Named {
            return Ok(());
        }
        if process.module(0).header.format == Format::Elf {
            for MissingLibrary { name, needed_by } in &process.missing {
                let path = &process.members[*needed_by].file.path;
                self.open_doors.insert(format!("{path} needs {name}, which the image lacks"));
            }
        }
        if program.interpreter {
            self.interpreters.insert(program.file.path.clone());
        }
        let mut name_holders = BTreeSet::new();
        for spawn in &outcome.spawns {
            let is_followed_already = spawn.member == 0 && program.children_followed;
            if !is_followed_already {
                let certainty = if spawn.is_proven { certainty } else { Certainty::Possible };
                self.add_spawn(process, spawn, certainty, &mut name_holders)?;
            }
        }
        for holder in name_holders {
            self.add_named_programs(process, holder)?;
        }
        Ok(())
    }

    /// Follows a call that starts a program. Where the call does not say which, it adds the members that may name it.
    fn add_spawn(
        &mut self,
        process: &Process,
        spawn: &LiveRequest,
        certainty: Certainty,
        name_holders: &mut BTreeSet<NameHolder>,
    ) -> io::Result<()> {
        let member = spawn.member;
        let path = &process.members[member].file.path;
        let service = spawn.request.service;
        let callee = &spawn.request.callee;
        match &spawn.request.argument {
            Some(command) if service == Service::Shell => {
                self.add_command(&["/bin/sh", "-c", command], certainty, path)
            }
            // A shell or a wrapper runs what its other arguments say, and those are among the strings.
            Some(command) if proofline_entry::runs_its_arguments(command) => {
                self.open_doors.insert(format!("{path} calls {callee} to start {command}"));
                name_holders.insert(NameHolder { member, searches_path: true });
                self.add_command(&[command], Certainty::Named, path)
            }
            Some(command) => self.add_command(&[command], certainty, path),
            None => {
                self.open_doors.insert(format!("{path} calls {callee}"));
                name_holders.insert(NameHolder { member, searches_path: service != Service::Exec });
                name_holders.insert(NameHolder { member: 0, searches_path: false });
                if service == Service::Shell {
                    self.add_command(&["/bin/sh"], Certainty::Named, path)?;
                }
                Ok(())
            }
        }
    }

    /// Adds the programs that a member's strings name.
    fn add_named_programs(&mut self, process: &Process, holder: NameHolder) -> io::Result<()> {
        let module = process.module(holder.member);
        let on_path = self.commands_on_path();
        let mut words: Vec<&String> = module.words.iter().filter(|word| word.starts_with('/')).collect();
        if holder.searches_path {
            // A program keeps the names of its helpers anywhere. A library's many words would name half of /bin.
            let bare_words = if holder.member == 0 { &module.words } else { &module.commands };
            words.extend(bare_words.iter().filter(|word| on_path.contains(*word)));
        }
        let (_, own_name) = split_name(&process.program.file.path);
        for word in words {
            if word != own_name {
                self.add_command(&[word], Certainty::Named, &process.members[holder.member].file.path)?;
            }
        }
        Ok(())
    }

    fn commands_on_path(&self) -> HashSet<String> {
        let path = self.launch.env.iter().rev().find_map(|pair| pair.strip_prefix("PATH="));
        let directories = path.unwrap_or(proofline_entry::DEFAULT_PATH).split(':');
        directories.flat_map(|directory| self.analyses.root.list(directory)).collect()
    }

    /// Returns each member's index among the closure's binaries.
    fn add_members(&mut self, process: &Process, certainty: Certainty) -> Vec<usize> {
        let mut indexes = Vec::new();
        for member in &process.members {
            let is_sure = certainty == Certainty::Started && member.arrival != Arrival::Maybe;
            let state = if is_sure { LoadState::Loaded } else { LoadState::MaybeLoaded };
            let file = self.add_file(&member.file, state, &member.because);
            let index = *self.binary_by_file.entry(file).or_insert(self.binaries.len());
            if index == self.binaries.len() {
                let visits = vec![None; member.analysis.module.functions.list.len()];
                self.binaries.push(Binary { file, analysis: member.analysis.clone(), visits });
            }
            indexes.push(index);
            if let Some(fault) = &member.analysis.fault {
                self.add_unanalysed(&member.file.path, fault.reason, &fault.detail);
            }
        }
        indexes
    }

    /// A function's visit is always worse than its caller's, so chains that mix processes still end at a root.
    fn merge_visits(&mut self, process: &Process, outcome: &Outcome, binaries: &[usize]) {
        for (visits, &binary) in outcome.visits.iter().zip(binaries) {
            for (best, visit) in self.binaries[binary].visits.iter_mut().zip(visits) {
                let Some(visit) = visit else { continue };
                if best.is_some_and(|best| !visit.is_better_than(&best)) {
                    continue;
                }
                // The call graph holds only functions, so what data points to is shown as a root.
                let caller = visit.from.filter(|from| from.node < process.module(from.file).data_node());
                let from = caller.map(|caller| NodeId { file: binaries[caller.file], node: caller.node });
                *best = Some(Visit { from, ..*visit });
            }
        }
    }

    fn finish(mut self) -> (Closure, CallGraph) {
        let mut closure = Closure::default();
        let mut file_graphs = Vec::new();
        for binary in self.binaries {
            let file = &mut self.files[binary.file];
            let module = &binary.analysis.module;
            file.build_id = module.header.build_id.clone();
            for (sites, visit) in module.sites.iter().zip(&binary.visits) {
                if visit.is_some() && file.state == LoadState::Loaded {
                    closure.call_sites += u64::from(sites.all);
                    closure.unresolved_call_sites += u64::from(sites.unresolved);
                }
            }
            file_graphs.push(binary.into_file_graph(file));
        }
        closure.files = self.files;
        closure.files.sort_by(|a, b| a.path.cmp(&b.path));
        closure.open_doors = self.open_doors.into_iter().collect();
        closure.interpreters = self.interpreters.into_iter().collect();
        closure.unanalysed = self.unanalysed.into_values().collect();
        (closure, CallGraph::new(file_graphs))
    }
}

impl Binary {
    fn into_file_graph(mut self, file: &LoadedFile) -> FileGraph {
        // The functions are copied only for a file that is at several paths.
        let functions = match Arc::get_mut(&mut self.analysis) {
            Some(analysis) => std::mem::take(&mut analysis.module.functions),
            None => self.analysis.module.functions.clone(),
        };
        let Analysis { module, fault, .. } = &*self.analysis;
        let description = FileDescription {
            path: file.path.clone(),
            sha256: file.sha256,
            state: file.state,
            kind: module.header.format.kind(),
            arch: module.header.arch,
            build_id: module.header.build_id.clone(),
            unanalysed: fault.as_ref().map(|fault| fault.reason),
        };
        let mut file_graph = FileGraph::new(description, functions, &self.visits);
        for &PossibleInlining { function, host } in &module.hosts {
            let host_is_live = host == ANY_HOST || self.visits.get(host as usize).is_some_and(Option::is_some);
            if host_is_live {
                file_graph.mark_maybe_inlined(function);
            }
        }
        file_graph
    }
}
