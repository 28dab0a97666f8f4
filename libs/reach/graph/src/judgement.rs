//! Looks vulnerable functions up in a stored graph.

use crate::graph::{CallGraph, FileGraph, Liveness};
use crate::language::{Languages, SinkPattern};
use proofline_schemas::advisory::{Sink, SinkOrigin};
use proofline_schemas::callgraph::Witness;
use proofline_schemas::reach::{LoadState, ReachReason};
use std::cmp::Reverse;

/// What a graph says about some sinks.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Judgement {
    pub reason: ReachReason,
    /// The sink that decided it, where one did.
    pub sink: Option<String>,
    /// The shortest path for `path`, and a chain of callers that may exist for `possible-path`.
    pub witness: Option<Witness>,
}

/// What a graph says about one function, wherever it is.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Lookup {
    pub judgement: Judgement,
    /// The paths of the files that name the function.
    pub files: Vec<String>,
}

/// One place where a sink's code is.
struct Match<'g> {
    liveness: Liveness,
    file: &'g FileGraph,
    /// `None` for inlined code whose place is not known.
    function: Option<u32>,
    /// The sink's own name, where it is inlined into `function`.
    inlined: Option<&'g str>,
}

fn matches_in<'g>(file: &'g FileGraph, pattern: &dyn SinkPattern) -> Vec<Match<'g>> {
    let mut matches = Vec::new();
    for name in &file.functions.names {
        let text = file.functions.text(&name.text);
        if pattern.matches(text) {
            let inlined = if name.inlined { Some(text) } else { None };
            matches.push(Match {
                liveness: file.liveness(name.function),
                file,
                function: Some(name.function),
                inlined,
            });
        }
    }
    for name in file.functions.runtime_table.iter().flat_map(|table| &table.unplaced) {
        if pattern.matches(name) {
            matches.push(Match { liveness: Liveness::Possible, file, function: None, inlined: None });
        }
    }
    matches
}

/// What some files hold of one sink.
struct Located<'a> {
    sink: &'a Sink,
    matches: Vec<Match<'a>>,
    /// Each file has a complete table of its functions, which would list the sink if it were there.
    would_be_listed: bool,
}

impl<'a> Located<'a> {
    fn new(sink: &'a Sink, files: &[&'a FileGraph], languages: Languages) -> Self {
        let mut located = Self { sink, matches: Vec::new(), would_be_listed: !files.is_empty() };
        for &file in files {
            let pattern = languages.of(file).pattern(&sink.name, file);
            located.matches.extend(matches_in(file, &*pattern));
            let has_complete_table = file.functions.runtime_table.as_ref().is_some_and(|table| table.complete);
            located.would_be_listed &= has_complete_table && pattern.fits_runtime_table();
        }
        located
    }

    /// The reason to give for a sink that is not live.
    fn reason(&self) -> ReachReason {
        match self.matches.iter().map(|found| found.liveness).max() {
            Some(Liveness::Dead) => ReachReason::FunctionDead,
            None if self.would_be_listed => ReachReason::FunctionAbsent,
            _ => ReachReason::SinkNotLocated,
        }
    }
}

/// The sink that is furthest from being ruled out decides. A name that was only read from an advisory's text may be the
/// wrong one, so it never rules a finding out.
fn judge_without_live_sink(files: &[&FileGraph], located: &[Located]) -> Judgement {
    let firm_sink_with = |reason: ReachReason| {
        located.iter().find(|located| located.sink.origin != SinkOrigin::Prose && located.reason() == reason)
    };
    let least_sure_first = [ReachReason::SinkNotLocated, ReachReason::FunctionDead, ReachReason::FunctionAbsent];
    let deciding = least_sure_first.into_iter().find_map(firm_sink_with);
    let unanalysed = files.iter().find_map(|file| file.description.unanalysed);
    let reason = match (unanalysed, deciding) {
        (Some(reason), _) => reason,
        (None, Some(deciding)) => deciding.reason(),
        (None, None) => ReachReason::NoSinkData,
    };
    Judgement { reason, sink: deciding.map(|deciding| deciding.sink.name.clone()), witness: None }
}

impl CallGraph {
    /// Classes a finding by its sinks, in those of `paths` that the graph holds. One live sink decides it. To rule it
    /// out, every sink from a firm source must be found dead or be surely absent.
    pub fn judge<'p>(
        &self,
        languages: Languages,
        paths: impl IntoIterator<Item = &'p str>,
        sinks: &[Sink],
    ) -> Judgement {
        let files: Vec<&FileGraph> = paths.into_iter().filter_map(|path| self.file(path)).collect();
        let located: Vec<Located> = sinks.iter().map(|sink| Located::new(sink, &files, languages)).collect();
        self.judge_by_live_sink(languages, &located).unwrap_or_else(|| judge_without_live_sink(&files, &located))
    }

    /// The most live match decides, then the one in the most surely loaded file, then the one with the shortest path.
    fn judge_by_live_sink(&self, languages: Languages, located: &[Located]) -> Option<Judgement> {
        let path_length = |found: &Match| match found.function {
            Some(function) => self.chain(found.file, function).count(),
            None => usize::MAX,
        };
        let all = located.iter().flat_map(|located| located.matches.iter().map(|found| (located.sink, found)));
        let live = all.filter(|(_, found)| found.liveness >= Liveness::Possible);
        let (sink, found) = live.min_by_key(|(_, found)| {
            (Reverse(found.liveness), Reverse(found.file.description.state), path_length(found))
        })?;
        let reason = match (found.liveness, found.file.description.state) {
            (Liveness::Proven, _) => ReachReason::Path,
            (_, LoadState::Loaded) => ReachReason::PossiblePath,
            (_, LoadState::MaybeLoaded) => ReachReason::MaybeLoaded,
        };
        let witness = found.function.map(|function| self.witness(languages, found.file, function, found.inlined));
        Some(Judgement { reason, sink: Some(sink.name.clone()), witness })
    }

    /// Looks one function up in every file.
    pub fn find(&self, languages: Languages, name: &str) -> Lookup {
        let mut naming = Vec::new();
        let mut relevant = Vec::new();
        for file in self.files() {
            let pattern = languages.of(file).pattern(name, file);
            let names_it = !matches_in(file, &*pattern).is_empty();
            // A table that does not name the function still has a say, because it can show that it is absent.
            let could_list_it = pattern.fits_runtime_table() && file.functions.runtime_table.is_some();
            if names_it {
                naming.push(file.description.path.clone());
            }
            if names_it || could_list_it || file.description.unanalysed.is_some() {
                relevant.push(file.description.path.as_str());
            }
        }
        let sink = Sink { name: name.to_owned(), origin: SinkOrigin::Evidence };
        Lookup { judgement: self.judge(languages, relevant, &[sink]), files: naming }
    }
}
