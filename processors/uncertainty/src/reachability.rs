//! Classes one finding: by the files that the entrypoint loads, then by its sinks in the stored call graph.

use crate::cache::ResultCache;
use proofline_blobs::Blobs;
use proofline_callgraph::{CallGraph, DebugSymbols, Judgement, Languages};
use proofline_core::Fault;
use proofline_schemas::Digest;
use proofline_schemas::advisory::{Sink, SinkOrigin, Vulnerability};
use proofline_schemas::assessment::Reach;
use proofline_schemas::callgraph::Witness;
use proofline_schemas::evidence::{EvidenceKind, EvidenceRef, RuntimeMap, SinkList};
use proofline_schemas::graph::ImageGraph;
use proofline_schemas::inventory::{Component, Ecosystem};
use proofline_schemas::reach::{LoadState, ReachReason, Reachability};
use std::collections::BTreeSet;

pub struct Classifier<'a> {
    graph: &'a ImageGraph,
    blobs: &'a Blobs,
    languages: Languages,
    /// Opened when the first sink needs it: most scans have none.
    calls: Option<CallGraph>,
    /// Of other images with the same call graph, which is then never opened.
    pub(crate) judgements: Option<&'a ResultCache<Judgement>>,
    symbols: Vec<&'a EvidenceRef>,
    sinks: Vec<(&'a EvidenceRef, SinkList)>,
    observed: RuntimeMap,
    used: BTreeSet<&'a EvidenceRef>,
}

fn unreadable(error: std::io::Error) -> Fault {
    Fault::SetAside(error.to_string())
}

impl<'a> Classifier<'a> {
    pub fn new(
        graph: &'a ImageGraph,
        image: Digest,
        evidence: &'a [EvidenceRef],
        blobs: &'a Blobs,
        languages: Languages,
    ) -> Result<Self, Fault> {
        let (symbols, sinks, observed, used) = Default::default();
        let mut classifier =
            Self { graph, blobs, languages, calls: None, judgements: None, symbols, sinks, observed, used };
        for piece in evidence {
            match piece.kind {
                EvidenceKind::Symbols
                    if graph.closure.files.iter().any(|file| file.build_id.as_ref() == Some(&piece.subject)) =>
                {
                    classifier.symbols.push(piece);
                }
                EvidenceKind::Sinks => classifier.sinks.push((piece, blobs.get_json(piece.blob)?)),
                EvidenceKind::Runtime if piece.subject == image.to_string() => {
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
        if let (None, Some(blob)) = (&self.calls, self.graph.closure.graph) {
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
        let question = (self.graph.closure.graph, files, sinks);
        let shared = self.judgements.filter(|_| self.symbols.is_empty() && self.observed.is_empty());
        let languages = self.languages;
        let mut judge = || Ok(self.calls()?.judge(languages, files.iter().map(String::as_str), sinks));
        match shared {
            Some(shared) => shared.get_or_compute(&question, judge),
            None => judge(),
        }
    }

    /// Adds the sinks that evidence gives for a vulnerability, under any of its names.
    pub fn add_sinks(&mut self, vulnerability: &mut Vulnerability) {
        for (piece, list) in &self.sinks {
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
            let owners = self
                .graph
                .usage
                .iter()
                .filter(|(id, usage)| id.starts_with("pkg:") && usage.files.contains(&frame.file));
            let owners: Vec<&String> = owners.map(|(id, _)| id).collect();
            // One Go binary holds many modules, and a function's name starts with its module's.
            let holds = |id: &&String| {
                id.strip_prefix("pkg:golang/")
                    .and_then(|rest| rest.split('@').next())
                    .is_some_and(|module| frame.function.to_lowercase().starts_with(&module.to_lowercase()))
            };
            let is_sole = |id: &&String| {
                !id.starts_with("pkg:golang/")
                    || id.starts_with("pkg:golang/stdlib@") && !frame.function.starts_with("main.")
            };
            let module = owners.iter().copied().filter(holds).max_by_key(|id| id.find('@'));
            frame.purl = module.or_else(|| owners.iter().copied().find(is_sole)).cloned();
        }
        witness
    }

    pub fn classify(&mut self, component: &Component, vulnerability: &Vulnerability) -> Result<Reach, Fault> {
        let (closure, mut witness) = (&self.graph.closure, None);
        let usage = self.graph.usage.get(&component.id);
        let seen = self.observed.iter().filter(|(_, owners)| owners.contains(&component.id)).map(|(path, _)| path);
        let (foreseen, unforeseen): (Vec<_>, Vec<_>) =
            seen.cloned().partition(|path| usage.is_some_and(|usage| usage.files.contains(path)));
        let is_script = !component.package.ecosystem.is_operating_system()
            && !matches!(component.package.ecosystem, Ecosystem::Go | Ecosystem::Cargo | Ecosystem::Generic);
        let interpreter =
            usage.and_then(|usage| usage.interpreter.as_ref()).or(closure.interpreters.first().filter(|_| is_script));
        let is_loaded = |path: &&String| closure.file(path).is_some_and(|file| file.state == LoadState::Loaded);
        let mut verdict = match (usage, unforeseen.first()) {
            (_, Some(path)) => (
                ReachReason::SinkNotLocated,
                format!("a running process had loaded {path}, which the analysis did not foresee"),
            ),
            (None, _) => (ReachReason::NotLoaded, "none of its files is loaded".to_owned()),
            (Some(usage), _) => match (usage.files.iter().find(is_loaded).or(foreseen.first()), usage.files.first()) {
                (Some(path), _) if vulnerability.sinks.is_empty() => {
                    (ReachReason::NoSinkData, format!("{path} is loaded, and the advisory names no function"))
                }
                (Some(path), _) => (ReachReason::SinkNotLocated, format!("{path} is loaded")),
                (None, Some(path)) => (ReachReason::MaybeLoaded, format!("{path} may be loaded")),
                (None, None) => (ReachReason::MaybeLoaded, "the package's files are not recorded".to_owned()),
            },
        };
        if let Some(usage) = usage.filter(|usage| !usage.files.is_empty() && !vulnerability.sinks.is_empty()) {
            let judgement = self.judge(&usage.files, &vulnerability.sinks)?;
            let is_silent = matches!(judgement.reason, ReachReason::NoSinkData | ReachReason::SinkNotLocated);
            let is_overruled = !unforeseen.is_empty() && judgement.reason != ReachReason::Path;
            if !is_overruled && (!is_silent || verdict.0 != ReachReason::MaybeLoaded) {
                verdict = (judgement.reason, describe(&judgement));
                witness = judgement.witness.filter(|_| judgement.reason == ReachReason::Path);
            }
        }
        let is_ruled_out = verdict.0.class() == Reachability::NotProvenReachable;
        if let Some(interpreter) = interpreter.filter(|_| is_ruled_out || verdict.0 == ReachReason::MaybeLoaded) {
            verdict = (ReachReason::Interpreted, format!("{interpreter} may run its code"));
        }
        // A path that was found holds whatever else is not known.
        let own_fault =
            closure.unanalysed.iter().find(|file| usage.is_some_and(|usage| usage.files.contains(&file.path)));
        let own_fault = own_fault.map(|file| (file.reason, format!("{}: {}", file.path, file.detail)));
        let blindness = closure.blindness().or(own_fault).filter(|_| verdict.0 != ReachReason::Path);
        let (reason, mut detail) = blindness.unwrap_or(verdict);
        let unless_started = reason.class() == Reachability::NotProvenReachable && !closure.open_doors.is_empty();
        if unless_started {
            detail += ", unless started at run time";
        }
        Ok(Reach { reason, detail, unless_started, witness: witness.map(|witness| self.with_purls(witness)) })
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
