//! The chain of calls that leads to a function.

use crate::edge::EdgeKind;
use crate::graph::{CallGraph, FileGraph, IncomingEdge};
use crate::language::Languages;
use proofline_schemas::Score;
use proofline_schemas::callgraph::{Address, CallSite, EdgeReason, Frame, Phase, Witness};

/// No chain is longer, even in a damaged graph.
const MAX_FRAMES: usize = 4096;

/// A live function, and the edge that first reaches it.
#[derive(Clone, Copy)]
pub(crate) struct Call<'g> {
    file: &'g FileGraph,
    function: u32,
    edge: IncomingEdge,
}

impl<'g> Call<'g> {
    fn to(file: &'g FileGraph, function: u32) -> Option<Self> {
        Some(Self { file, function, edge: file.incoming_edge(function)? })
    }

    fn frame(&self, caller: Option<&Call>, languages: Languages) -> Frame {
        let file = &self.file.description;
        let explanation = match caller {
            Some(caller) if caller.file.description.path != file.path => self.edge.kind.explain_across_files(),
            _ => self.edge.kind.explain(),
        };
        let range = self.file.functions.range(self.function);
        let function = match self.file.functions.name(self.function) {
            Some(name) => languages.of(self.file).display_name(name),
            None if self.edge.kind == EdgeKind::Main => "main".to_owned(),
            None => format!("sub_{:x}", range.start),
        };
        Frame {
            function,
            file: file.path.clone(),
            file_hash: file.sha256,
            build_id: file.build_id.clone(),
            start: Address(range.start),
            end: Address(range.end),
            reason: explanation.reason,
            confidence: explanation.confidence,
            call_site: caller.and_then(|caller| self.site_in(caller, languages)),
            purl: None,
        }
    }

    fn site_in(&self, caller: &Call, languages: Languages) -> Option<CallSite> {
        let address = caller.file.functions.range(caller.function).start + u64::from(self.edge.site);
        languages.of(caller.file).call_site(caller.file, address, &self.edge.code?)
    }
}

impl CallGraph {
    /// The calls from a function back to a root. There are none for a function that no edge reaches.
    pub(crate) fn chain<'g>(&'g self, file: &'g FileGraph, function: u32) -> impl Iterator<Item = Call<'g>> {
        let call_before = |call: &Call<'g>| {
            let caller = call.edge.caller?;
            Call::to(self.files().get(caller.file as usize)?, caller.function)
        };
        std::iter::successors(Call::to(file, function), call_before).take(MAX_FRAMES)
    }

    /// `inlined` is the sink's own name, where the function only holds a copy of it.
    pub(crate) fn witness(
        &self,
        languages: Languages,
        file: &FileGraph,
        function: u32,
        inlined: Option<&str>,
    ) -> Witness {
        let mut calls: Vec<Call> = self.chain(file, function).collect();
        calls.reverse();
        let phase = calls.first().map_or(Phase::Runtime, |root| root.edge.kind.phase());
        let mut frames = Vec::new();
        let mut caller = None;
        for call in &calls {
            frames.push(call.frame(caller, languages));
            caller = Some(call);
        }
        if let Some(name) = inlined
            && let Some(host) = frames.last()
        {
            frames.push(Frame {
                function: languages.of(file).display_name(name),
                reason: EdgeReason::Inlined,
                confidence: Score::ONE,
                call_site: None,
                ..host.clone()
            });
        }
        Witness { phase, frames }
    }
}
