//! The chain of calls that leads to a function.

use crate::decode::disassemble;
use crate::graph::{FileGraph, Graph, Step};
use crate::module::EdgeKind;
use crate::symbols::demangle;
use proofline_schemas::Score;
use proofline_schemas::callgraph::{Address, CallSite, EdgeReason, Frame, Phase, Witness};

/// No chain is longer, even in a damaged graph.
const MAX_FRAMES: usize = 4096;

impl EdgeKind {
    /// The reason, and the confidence in hundredths that control really passes this way.
    pub(crate) fn describe(self, is_import: bool) -> (EdgeReason, Score) {
        let (reason, hundredths) = match self {
            Self::Call | Self::TailCall if is_import => (EdgeReason::Import, 98),
            Self::Call => (EdgeReason::DirectCall, 100),
            Self::TailCall => (EdgeReason::TailCall, 100),
            Self::FallThrough => (EdgeReason::FallThrough, 95),
            Self::Callback => (EdgeReason::Callback, 90),
            Self::Lookup => (EdgeReason::Dlsym, 85),
            Self::Entry => (EdgeReason::EntryPoint, 100),
            Self::Main => (EdgeReason::Main, 100),
            Self::Init => (EdgeReason::InitArray, 95),
            Self::Fini => (EdgeReason::FiniArray, 90),
            Self::Ifunc => (EdgeReason::Ifunc, 95),
            Self::AddressTaken => (EdgeReason::AddressTaken, 40),
            Self::JumpTable => (EdgeReason::JumpTable, 60),
            Self::MayFallThrough => (EdgeReason::FallThrough, 10),
            Self::DataPointer => (EdgeReason::DataPointer, 30),
            Self::Unwind => (EdgeReason::Unwind, 40),
            Self::Loader => (EdgeReason::Loader, 50),
            Self::Export => (EdgeReason::Export, 20),
            Self::GoRuntime => (EdgeReason::GoRuntime, 30),
        };
        (reason, Score::hundredths(hundredths))
    }

    /// When a root of this kind, and all that it calls, runs.
    pub(crate) fn phase(self) -> Phase {
        match self {
            Self::Init | Self::Ifunc | Self::Loader => Phase::Load,
            Self::Fini => Phase::Exit,
            _ => Phase::Runtime,
        }
    }
}

fn call_site(caller: &FileGraph, function: u32, step: &Step) -> Option<CallSite> {
    let (address, code) =
        (caller.functions.range(function).start + u64::from(step.site), step.code.filter(|code| *code != [0; 7])?);
    let (length, text) = disassemble(caller.arch, &code, address)?;
    Some(CallSite { address: Address(address), bytes: hex::encode(code.get(..length)?), text })
}

impl Graph {
    /// From the function back to a root.
    pub(crate) fn chain(&self, file: usize, function: u32) -> Vec<(&FileGraph, u32, Step)> {
        let at = |file: usize, function: u32| {
            let file = self.files.get(file)?;
            Some((file, function, (*file.steps.get(function as usize)?)?))
        };
        let caller =
            |(_, _, step): &(&FileGraph, u32, Step)| step.from.and_then(|(file, function)| at(file as usize, function));
        std::iter::successors(at(file, function), caller).take(MAX_FRAMES).collect()
    }

    pub(crate) fn witness(&self, file: usize, function: u32, inlined: Option<&str>) -> Witness {
        let chain = self.chain(file, function);
        let phase = chain.last().map_or(Phase::Runtime, |(_, _, root)| root.kind.phase());
        let (mut frames, mut caller): (Vec<Frame>, Option<(&FileGraph, u32)>) = (Vec::new(), None);
        for &(file, function, step) in chain.iter().rev() {
            let (reason, confidence) = step.kind.describe(caller.is_some_and(|(other, _)| other.path != file.path));
            let range = file.functions.range(function);
            frames.push(Frame {
                function: match (step.kind, file.functions.name(function)) {
                    (_, Some(name)) => demangle(name),
                    (EdgeKind::Main, None) => "main".to_owned(),
                    (_, None) => format!("sub_{:x}", range.start),
                },
                file: file.path.clone(),
                file_hash: file.sha256,
                build_id: file.build_id.clone(),
                start: Address(range.start),
                end: Address(range.end),
                reason,
                confidence,
                call_site: caller.and_then(|(file, function)| call_site(file, function, &step)),
                purl: None,
            });
            caller = Some((file, function));
        }
        if let Some((name, host)) = inlined.zip(frames.last()) {
            frames.push(Frame {
                function: demangle(name),
                reason: EdgeReason::Inlined,
                confidence: Score::ONE,
                call_site: None,
                ..host.clone()
            });
        }
        Witness { phase, frames }
    }
}
