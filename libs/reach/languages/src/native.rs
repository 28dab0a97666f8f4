//! Machine code. It traces the entrypoint too, so it starts the closure.

use crate::analyser::{Analyser, Input};
use proofline_callgraph::CallGraph;
use proofline_native::{ANALYZER_VERSION, Native};
use proofline_schemas::reach::Closure;
use std::io;

pub const ANALYSER: Analyser = Analyser { name: "native", version: ANALYZER_VERSION, language: &Native, analyse };

fn analyse(input: &Input, closure: &mut Closure) -> io::Result<CallGraph> {
    let (traced, call_graph) = proofline_native::analyse(input.root, input.launch, input.memo)?;
    *closure = traced;
    Ok(call_graph)
}
