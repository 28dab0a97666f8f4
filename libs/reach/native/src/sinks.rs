//! Looks vulnerable functions up in a stored graph.

use crate::graph::{Class, FileGraph, Graph};
use crate::symbols::Pattern;
use proofline_schemas::advisory::{Sink, SinkOrigin};
use proofline_schemas::callgraph::Witness;
use proofline_schemas::reach::{LoadState, ReachReason};

/// What a graph says about some sinks.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Judgement {
    pub reason: ReachReason,
    /// The sink that decided it, where one did.
    pub sink: Option<String>,
    /// The shortest path for `path`, and a chain of callers that may exist for `possible-path`.
    pub witness: Option<Witness>,
}

struct Match<'g> {
    class: Class,
    file: usize,
    /// `None` for inlined code whose place is not known.
    function: Option<u32>,
    /// The sink's own name, where it is inlined into `function`.
    inlined: Option<&'g str>,
}

fn locate<'g>(index: usize, file: &'g FileGraph, pattern: &Pattern) -> Vec<Match<'g>> {
    let go = file.functions.go.as_ref();
    let in_main = go.and_then(|go| pattern.in_main(&go.main_package));
    let fits = |name: &str| match go {
        Some(_) if pattern.is_go() => {
            pattern.matches_go(name) || in_main.as_ref().is_some_and(|main| main.matches_go(name))
        }
        _ => pattern.matches(name),
    };
    let names =
        file.functions.names.iter().map(|name| (name, file.functions.text(&name.text))).filter(|(_, text)| fits(text));
    let placed = names.map(|(name, text)| Match {
        class: file.class(name.function),
        file: index,
        function: Some(name.function),
        inlined: name.inlined.then_some(text),
    });
    let unplaced = go.into_iter().flat_map(|go| &go.unplaced).filter(|name| fits(name));
    placed
        .chain(unplaced.map(|_| Match { class: Class::Possible, file: index, function: None, inlined: None }))
        .collect()
}

impl Graph {
    /// Classes a finding by its sinks, in those of `paths` that the graph holds. One live sink decides it; to rule it
    /// out, every sink from a firm source must be found dead or be surely absent.
    pub fn judge<'p>(&self, paths: impl IntoIterator<Item = &'p str>, sinks: &[Sink]) -> Judgement {
        let files: Vec<usize> = paths.into_iter().filter_map(|path| self.file(path)).collect();
        let (mut live, mut firm) = (Vec::new(), Vec::new());
        for sink in sinks {
            let pattern = Pattern::new(&sink.name);
            let matches: Vec<_> = files.iter().flat_map(|&file| locate(file, &self.files[file], &pattern)).collect();
            let is_complete = |&file: &usize| self.files[file].functions.go.as_ref().is_some_and(|go| go.complete);
            let reason = match matches.iter().map(|found| found.class).max() {
                Some(Class::Dead) => ReachReason::FunctionDead,
                None if pattern.is_go() && !files.is_empty() && files.iter().all(is_complete) => {
                    ReachReason::FunctionAbsent
                }
                _ => ReachReason::SinkNotLocated,
            };
            firm.extend((sink.origin != SinkOrigin::Prose).then_some((reason, sink)));
            live.extend(matches.into_iter().filter(|found| found.class >= Class::Possible).map(|found| (found, sink)));
        }
        let length =
            |found: &Match| found.function.map_or(usize::MAX, |function| self.chain(found.file, function).len());
        let best = live.iter().min_by_key(|(found, _)| {
            (std::cmp::Reverse(found.class), std::cmp::Reverse(self.files[found.file].state), length(found))
        });
        if let Some((found, sink)) = best {
            let reason = match (found.class, self.files[found.file].state) {
                (Class::Proven, _) => ReachReason::Path,
                (_, LoadState::Loaded) => ReachReason::PossiblePath,
                (_, LoadState::MaybeLoaded) => ReachReason::MaybeLoaded,
            };
            let witness = found.function.map(|function| self.witness(found.file, function, found.inlined));
            return Judgement { reason, sink: Some(sink.name.clone()), witness };
        }
        let with = |wanted| firm.iter().find(|(reason, _)| *reason == wanted);
        let decided = [ReachReason::SinkNotLocated, ReachReason::FunctionDead, ReachReason::FunctionAbsent]
            .into_iter()
            .find_map(with);
        let reason = match (files.iter().find_map(|&file| self.files[file].fault), decided) {
            (Some(fault), _) => fault,
            (None, Some(&(reason, _))) => reason,
            (None, None) => ReachReason::NoSinkData,
        };
        Judgement { reason, sink: decided.map(|(_, sink)| sink.name.clone()), witness: None }
    }

    /// Looks one function up in the whole closure. Also gives the paths of the files that name it.
    pub fn find(&self, name: &str) -> (Judgement, Vec<String>) {
        let pattern = Pattern::new(name);
        let paths = |wanted: &dyn Fn(&FileGraph) -> bool| -> Vec<String> {
            self.files.iter().filter(|file| wanted(file)).map(|file| file.path.clone()).collect()
        };
        let naming = paths(&|file| !locate(0, file, &pattern).is_empty());
        // Only a Go program can hold a Go function, and only its table can show that it does not.
        let asked = paths(&|file| {
            naming.contains(&file.path) || file.fault.is_some() || (pattern.is_go() && file.functions.go.is_some())
        });
        let sink = Sink { name: name.to_owned(), origin: SinkOrigin::Evidence };
        (self.judge(asked.iter().map(String::as_str), &[sink]), naming)
    }
}
