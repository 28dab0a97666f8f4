//! The ways in which control gets to a function.

use proofline_schemas::Score;
use proofline_schemas::callgraph::{EdgeReason, Phase};
use serde::{Deserialize, Serialize};

/// How control gets to a function. It is stored by position, so a new kind goes at the end.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum EdgeKind {
    Call,
    TailCall,
    FallThrough,
    /// The function is handed to one that is known to call it.
    Callback,
    /// The function is looked up by a constant name.
    Lookup,
    Entry,
    Main,
    /// The function runs when its file is loaded.
    Init,
    /// The function runs when the program ends.
    Fini,
    /// The loader calls the function to choose among versions of another.
    Ifunc,
    AddressTaken,
    JumpTable,
    /// The function before it ends in a call that may return.
    MayFallThrough,
    DataPointer,
    Unwind,
    Loader,
    /// Code that the analysis cannot see may use the export.
    Export,
    /// Go's linker kept the function, so an interface or reflection may call it.
    GoRuntime,
}

/// An edge as a report shows it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Explanation {
    pub reason: EdgeReason,
    /// How sure it is that control really passes this way.
    pub confidence: Score,
}

impl Explanation {
    fn new(reason: EdgeReason, hundredths: i64) -> Self {
        Self { reason, confidence: Score::hundredths(hundredths) }
    }
}

impl EdgeKind {
    /// A resolved edge may be part of a proof. The others only keep code from being ruled out.
    #[inline]
    pub fn is_resolved(self) -> bool {
        use EdgeKind::*;
        matches!(self, Call | TailCall | FallThrough | Callback | Lookup | Entry | Main | Init | Fini | Ifunc)
    }

    /// Whether a root of this kind is given to many functions at once, for lack of better knowledge.
    pub(crate) fn is_blanket_root(self) -> bool {
        matches!(self, Self::GoRuntime | Self::Export)
    }

    /// Explains an edge within one file, or a root.
    pub fn explain(self) -> Explanation {
        match self {
            Self::Call => Explanation::new(EdgeReason::DirectCall, 100),
            Self::TailCall => Explanation::new(EdgeReason::TailCall, 100),
            Self::FallThrough => Explanation::new(EdgeReason::FallThrough, 95),
            Self::Callback => Explanation::new(EdgeReason::Callback, 90),
            Self::Lookup => Explanation::new(EdgeReason::Dlsym, 85),
            Self::Entry => Explanation::new(EdgeReason::EntryPoint, 100),
            Self::Main => Explanation::new(EdgeReason::Main, 100),
            Self::Init => Explanation::new(EdgeReason::InitArray, 95),
            Self::Fini => Explanation::new(EdgeReason::FiniArray, 90),
            Self::Ifunc => Explanation::new(EdgeReason::Ifunc, 95),
            Self::AddressTaken => Explanation::new(EdgeReason::AddressTaken, 40),
            Self::JumpTable => Explanation::new(EdgeReason::JumpTable, 60),
            Self::MayFallThrough => Explanation::new(EdgeReason::FallThrough, 10),
            Self::DataPointer => Explanation::new(EdgeReason::DataPointer, 30),
            Self::Unwind => Explanation::new(EdgeReason::Unwind, 40),
            Self::Loader => Explanation::new(EdgeReason::Loader, 50),
            Self::Export => Explanation::new(EdgeReason::Export, 20),
            Self::GoRuntime => Explanation::new(EdgeReason::GoRuntime, 30),
        }
    }

    /// Explains an edge that leads into another file.
    pub fn explain_across_files(self) -> Explanation {
        match self {
            Self::Call | Self::TailCall => Explanation::new(EdgeReason::Import, 98),
            _ => self.explain(),
        }
    }

    /// When a root of this kind, and all that it calls, runs.
    pub fn phase(self) -> Phase {
        match self {
            Self::Init | Self::Ifunc | Self::Loader => Phase::Load,
            Self::Fini => Phase::Exit,
            _ => Phase::Runtime,
        }
    }
}

/// The first bytes of a call, or zeros. Only the analyser that wrote them reads them.
pub type CallSiteCode = [u8; 7];

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Edge {
    /// The node that it leads to.
    pub to: u32,
    pub kind: EdgeKind,
    /// The call's offset in the calling function.
    pub site: u32,
    pub code: CallSiteCode,
}

impl Edge {
    /// An edge with no call site to show.
    #[inline]
    pub fn unplaced(to: u32, kind: EdgeKind) -> Self {
        Self { to, kind, site: 0, code: [0; 7] }
    }
}
