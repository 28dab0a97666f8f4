//! Classes one finding by what the entrypoint loads.

use proofline_blobs::Blobs;
use proofline_core::Fault;
use proofline_schemas::advisory::Vulnerability;
use proofline_schemas::assessment::Reach;
use proofline_schemas::graph::ImageGraph;
use proofline_schemas::inventory::Component;
use proofline_schemas::reach::{LoadState, ReachReason, TraceOutcome};

pub struct Classifier<'a> {
    graph: &'a ImageGraph,
}

impl<'a> Classifier<'a> {
    pub fn new(graph: &'a ImageGraph, _blobs: &'a Blobs) -> Self {
        Self { graph }
    }

    pub fn classify(&self, component: &Component, vulnerability: &Vulnerability) -> Result<Reach, Fault> {
        let closure = &self.graph.closure;
        let usage = self.graph.usage.get(&component.id);
        let (reason, detail) = match (usage.map(|usage| (usage.state, usage.files.first())), closure.unanalysed.first())
        {
            _ if closure.entry.interactive_shell => {
                (ReachReason::NoEntrypoint, "the entrypoint is a shell, which can run anything".into())
            }
            _ if closure.entry.outcome == TraceOutcome::Unresolved => {
                (ReachReason::NoEntrypoint, "the entrypoint could not be traced".into())
            }
            (_, Some(file)) => (file.reason, format!("{}: {}", file.path, file.detail)),
            (Some((_, None)), _) => (ReachReason::MaybeLoaded, "the package's files are not recorded".into()),
            (Some((LoadState::MaybeLoaded, Some(file))), _) => {
                (ReachReason::MaybeLoaded, format!("{file} may be loaded"))
            }
            (Some((_, Some(file))), _) if vulnerability.sinks.is_empty() => {
                (ReachReason::NoSinkData, format!("{file} is loaded, and the advisory names no function"))
            }
            (Some((_, Some(file))), _) => (ReachReason::SinkNotLocated, format!("{file} is loaded")),
            (None, _) => match closure.interpreters.first() {
                Some(interpreter) => (ReachReason::Interpreted, format!("{interpreter} may load it")),
                None if closure.open_doors.is_empty() => (ReachReason::NotLoaded, "none of its files is loaded".into()),
                None => (ReachReason::NotLoaded, "none of its files is loaded, unless started at run time".into()),
            },
        };
        Ok(Reach { reason, detail, unless_started: reason == ReachReason::NotLoaded && !closure.open_doors.is_empty() })
    }
}
