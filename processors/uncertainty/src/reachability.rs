//! Classes one finding: by the files that the entrypoint loads, then by its sinks in the stored call graph.

use crate::cache::ResultCache;
use proofline_blobs::Blobs;
use proofline_callgraph::{CallGraph, DebugSymbols, Judgement, Languages};
use proofline_core::Fault;
use proofline_schemas::Digest;
use proofline_schemas::advisory::{Sink, SinkOrigin, Vulnerability};
use proofline_schemas::assessment::Reach;
use proofline_schemas::callgraph::{Frame, Witness};
use proofline_schemas::evidence::{EvidenceKind, EvidenceRef, RuntimeMap, SinkList};
use proofline_schemas::graph::{AssembledImage, Usage};
use proofline_schemas::inventory::{Component, Ecosystem};
use proofline_schemas::reach::{LoadState, ReachReason, Reachability};
use std::collections::BTreeSet;

pub struct Classifier<'a> {
    image: &'a AssembledImage,
    blobs: &'a Blobs,
    languages: Languages,
    /// Opened when the first sink needs it: most scans have none.
    calls: Option<CallGraph>,
    /// The judgements of other images with the same call graph, which then need not be opened.
    pub(crate) judgements: Option<&'a ResultCache<Judgement>>,
    symbols: Vec<&'a EvidenceRef>,
    sink_lists: Vec<SinkEvidence<'a>>,
    observed: RuntimeMap,
    used: BTreeSet<&'a EvidenceRef>,
}

struct SinkEvidence<'a> {
    piece: &'a EvidenceRef,
    list: SinkList,
}

/// A finding's reachability, and why in words.
struct Conclusion {
    reason: ReachReason,
    detail: String,
}

impl Conclusion {
    fn new(reason: ReachReason, detail: impl Into<String>) -> Self {
        Self { reason, detail: detail.into() }
    }
}

/// The files of one component that a running process had mapped.
#[derive(Default)]
struct ObservedFiles {
    /// Those that are in the closure.
    foreseen: Vec<String>,
    unforeseen: Vec<String>,
}

fn unreadable(error: std::io::Error) -> Fault {
    Fault::SetAside(error.to_string())
}

impl<'a> Classifier<'a> {
    pub fn new(
        image: &'a AssembledImage,
        image_digest: Digest,
        evidence: &'a [EvidenceRef],
        blobs: &'a Blobs,
        languages: Languages,
    ) -> Result<Self, Fault> {
        let mut classifier = Self {
            image,
            blobs,
            languages,
            calls: None,
            judgements: None,
            symbols: Vec::new(),
            sink_lists: Vec::new(),
            observed: RuntimeMap::new(),
            used: BTreeSet::new(),
        };
        let loads = |build_id: &String| image.closure.files.iter().any(|file| file.build_id.as_ref() == Some(build_id));
        for piece in evidence {
            match piece.kind {
                EvidenceKind::Symbols if loads(&piece.subject) => classifier.symbols.push(piece),
                EvidenceKind::Sinks => {
                    classifier.sink_lists.push(SinkEvidence { piece, list: blobs.get_json(piece.blob)? })
                }
                EvidenceKind::Runtime if piece.subject == image_digest.to_string() => {
                    classifier.observed.extend(blobs.get_json::<RuntimeMap>(piece.blob)?);
                    classifier.used.insert(piece);
                }
                _ => {}
            }
        }
        Ok(classifier)
    }

    /// The evidence that has had a bearing so far. The same classes follow from it alone.
    pub fn used(&self) -> Vec<EvidenceRef> {
        self.used.iter().map(|&piece| piece.clone()).collect()
    }

    /// The call graph, as the evidence leaves it.
    pub fn calls(&mut self) -> Result<&CallGraph, Fault> {
        if self.calls.is_none()
            && let Some(blob) = self.image.closure.graph
        {
            let mut calls = CallGraph::from_bytes(&self.blobs.get(blob)?).map_err(unreadable)?;
            for &piece in &self.symbols {
                calls.add_symbols(&DebugSymbols::from_bytes(&self.blobs.get(piece.blob)?).map_err(unreadable)?);
                self.used.insert(piece);
            }
            calls.observe(self.observed.keys().map(String::as_str));
            self.calls = Some(calls);
        }
        Ok(self.calls.get_or_insert_default())
    }

    fn judge(&mut self, files: &[String], sinks: &[Sink]) -> Result<Judgement, Fault> {
        let inputs = (self.image.closure.graph, files, sinks);
        // Evidence changes the call graph for this image alone, so its judgements cannot be shared.
        let is_as_stored = self.symbols.is_empty() && self.observed.is_empty();
        let shared = self.judgements;
        let languages = self.languages;
        let mut judge = || Ok(self.calls()?.judge(languages, files.iter().map(String::as_str), sinks));
        match shared {
            Some(shared) if is_as_stored => shared.get_or_compute(&inputs, judge),
            _ => judge(),
        }
    }

    /// Adds the sinks that evidence gives for a vulnerability, under any of its names.
    pub fn add_sinks(&mut self, vulnerability: &mut Vulnerability) {
        for SinkEvidence { piece, list } in &self.sink_lists {
            let ids = [&vulnerability.id].into_iter().chain(&vulnerability.aliases);
            for name in ids.filter_map(|id| list.get(&id.to_ascii_uppercase())).flatten() {
                let sink = Sink { name: name.clone(), origin: SinkOrigin::Evidence };
                if !vulnerability.sinks.contains(&sink) {
                    vulnerability.sinks.push(sink);
                }
                self.used.insert(piece);
            }
        }
    }

    /// Names the package of each function on a path.
    pub fn with_purls(&self, mut witness: Witness) -> Witness {
        for frame in &mut witness.frames {
            frame.purl = self.purl_of(frame).cloned();
        }
        witness
    }

    fn purl_of(&self, frame: &Frame) -> Option<&'a String> {
        let mut owners = Vec::new();
        for (id, usage) in &self.image.usage {
            if id.starts_with("pkg:") && usage.files.contains(&frame.file) {
                owners.push(id);
            }
        }
        // One Go binary holds many modules, and a function's name starts with its module's. The longest one wins.
        let is_its_module = |id: &str| {
            let module = id.strip_prefix("pkg:golang/").and_then(|rest| rest.split('@').next());
            module.is_some_and(|module| frame.function.to_lowercase().starts_with(&module.to_lowercase()))
        };
        if let Some(&module) = owners.iter().filter(|id| is_its_module(id)).max_by_key(|id| id.find('@')) {
            return Some(module);
        }
        let is_standard_library =
            |id: &str| id.starts_with("pkg:golang/stdlib@") && !frame.function.starts_with("main.");
        owners.into_iter().find(|id| !id.starts_with("pkg:golang/") || is_standard_library(id))
    }

    pub fn classify(&mut self, component: &Component, vulnerability: &Vulnerability) -> Result<Reach, Fault> {
        let usage = self.image.usage.get(&component.id);
        let observed = self.observed_files(component, usage);
        let mut conclusion = self.conclude_from_files(usage, &observed, vulnerability);

        let mut witness = None;
        if let Some(usage) = usage
            && !usage.files.is_empty()
            && !vulnerability.sinks.is_empty()
        {
            let judgement = self.judge(&usage.files, &vulnerability.sinks)?;
            let says_nothing = matches!(judgement.reason, ReachReason::NoSinkData | ReachReason::SinkNotLocated);
            let files_say_more = says_nothing && conclusion.reason == ReachReason::MaybeLoaded;
            let is_overruled = !observed.unforeseen.is_empty() && judgement.reason != ReachReason::Path;
            if !is_overruled && !files_say_more {
                conclusion = Conclusion::new(judgement.reason, describe(&judgement));
                if judgement.reason == ReachReason::Path {
                    witness = judgement.witness;
                }
            }
        }

        let is_ruled_out = conclusion.reason.class() == Reachability::NotProvenReachable;
        if (is_ruled_out || conclusion.reason == ReachReason::MaybeLoaded)
            && let Some(interpreter) = self.interpreter_of(component, usage)
        {
            conclusion = Conclusion::new(ReachReason::Interpreted, format!("{interpreter} may run its code"));
        }
        // A path that was found holds whatever else is not known.
        if conclusion.reason != ReachReason::Path
            && let Some(blind_spot) = self.blind_spot(usage)
        {
            conclusion = blind_spot;
        }

        let Conclusion { reason, mut detail } = conclusion;
        let unless_started =
            reason.class() == Reachability::NotProvenReachable && !self.image.closure.open_doors.is_empty();
        if unless_started {
            detail += ", unless started at run time";
        }
        Ok(Reach { reason, detail, unless_started, witness: witness.map(|witness| self.with_purls(witness)) })
    }

    fn observed_files(&self, component: &Component, usage: Option<&Usage>) -> ObservedFiles {
        let mut files = ObservedFiles::default();
        for (path, owners) in &self.observed {
            if !owners.contains(&component.id) {
                continue;
            }
            if usage.is_some_and(|usage| usage.files.contains(path)) {
                files.foreseen.push(path.clone());
            } else {
                files.unforeseen.push(path.clone());
            }
        }
        files
    }

    /// What follows from which of the component's files are loaded, before any function is looked up.
    fn conclude_from_files(
        &self,
        usage: Option<&Usage>,
        observed: &ObservedFiles,
        vulnerability: &Vulnerability,
    ) -> Conclusion {
        if let Some(path) = observed.unforeseen.first() {
            let detail = format!("a running process had loaded {path}, which the analysis did not foresee");
            return Conclusion::new(ReachReason::SinkNotLocated, detail);
        }
        let Some(usage) = usage else { return Conclusion::new(ReachReason::NotLoaded, "none of its files is loaded") };
        let is_loaded =
            |path: &&String| self.image.closure.file(path).is_some_and(|file| file.state == LoadState::Loaded);
        if let Some(path) = usage.files.iter().find(is_loaded).or(observed.foreseen.first()) {
            return if vulnerability.sinks.is_empty() {
                Conclusion::new(
                    ReachReason::NoSinkData,
                    format!("{path} is loaded, and the advisory names no function"),
                )
            } else {
                Conclusion::new(ReachReason::SinkNotLocated, format!("{path} is loaded"))
            };
        }
        match usage.files.first() {
            Some(path) => Conclusion::new(ReachReason::MaybeLoaded, format!("{path} may be loaded")),
            None => Conclusion::new(ReachReason::MaybeLoaded, "the package's files are not recorded"),
        }
    }

    /// A language runtime in the closure that may run the component's code.
    fn interpreter_of(&self, component: &Component, usage: Option<&'a Usage>) -> Option<&'a String> {
        if let Some(interpreter) = usage.and_then(|usage| usage.interpreter.as_ref()) {
            return Some(interpreter);
        }
        let ecosystem = component.package.ecosystem;
        let is_native = ecosystem.is_operating_system()
            || matches!(ecosystem, Ecosystem::Go | Ecosystem::Cargo | Ecosystem::Generic);
        if is_native { None } else { self.image.closure.interpreters.first() }
    }

    /// What keeps the analysis from seeing the whole image, or else one of the component's own files.
    fn blind_spot(&self, usage: Option<&Usage>) -> Option<Conclusion> {
        let closure = &self.image.closure;
        if let Some(gap) = closure.analysis_gap() {
            return Some(Conclusion::new(gap.reason, gap.detail));
        }
        let own_files = &usage?.files;
        let file = closure.unanalysed.iter().find(|file| own_files.contains(&file.path))?;
        Some(Conclusion::new(file.reason, format!("{}: {}", file.path, file.detail)))
    }
}

/// A judgement in words.
pub fn describe(judgement: &Judgement) -> String {
    let sink = judgement.sink.as_deref().unwrap_or_default();
    let frames = judgement.witness.as_ref().map(|witness| &witness.frames[..]).unwrap_or_default();
    match (judgement.reason, frames) {
        (ReachReason::Path, [root, _, ..]) => {
            format!("{} in {} leads to {sink} in {} steps", root.function, root.file, frames.len() - 1)
                .replace(" in 1 steps", " directly")
        }
        (ReachReason::Path, _) => format!("{sink} runs when the program starts or ends"),
        (ReachReason::PossiblePath, _) => format!("{sink} may be called through a pointer"),
        (ReachReason::MaybeLoaded, _) => format!("{sink} may be called if its file is loaded"),
        (ReachReason::FunctionDead, _) => format!("no live code calls {sink} or takes its address"),
        (ReachReason::FunctionAbsent, _) => format!("{sink} was not compiled in"),
        (ReachReason::SinkNotLocated, _) => {
            format!("{sink} is stripped or may be inlined; its debug file would settle that")
        }
        (ReachReason::NoSinkData, _) => "it is loaded, and only the advisory's text names functions".to_owned(),
        _ => "its code could not be read".to_owned(),
    }
}
