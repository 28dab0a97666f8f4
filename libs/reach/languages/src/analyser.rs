//! What an analyser is, and how the results of several are joined.

use proofline_callgraph::{CallGraph, Language};
use proofline_entry::RootFs;
use proofline_native::Memo;
use proofline_schemas::reach::{Closure, Launch};
use std::cmp::Reverse;
use std::io;

pub struct Analyser {
    /// Its key among the analyzer versions of a manifest, so it must differ from every package analyzer's name.
    pub name: &'static str,
    /// Raise it whenever the same image could give another result.
    pub version: u32,
    pub language: &'static dyn Language,
    /// Adds the files that it finds to the closure, and returns the call graph of those that it read. It fails only
    /// when the image cannot be read or the memo cannot be written: a file that it cannot understand goes into the
    /// closure's `unanalysed`.
    pub analyse: fn(&Input, &mut Closure) -> io::Result<CallGraph>,
}

pub struct Input<'a> {
    pub root: &'a dyn RootFs,
    pub launch: &'a Launch,
    /// Keeps what was worked out from one file for the next image that has that file.
    pub memo: &'a dyn Memo,
}

pub struct Analysis {
    pub closure: Closure,
    pub call_graph: CallGraph,
}

/// Each analyser sees the closure as those before it left it.
pub fn analyse(analysers: &[Analyser], input: &Input) -> io::Result<Analysis> {
    let mut closure = Closure::default();
    let mut call_graph = CallGraph::default();
    for analyser in analysers {
        let part = (analyser.analyse)(input, &mut closure)?;
        call_graph = call_graph.merge(part)?;
        // Of two entries for one file, the more certain one stays.
        closure.files.sort_by(|a, b| (&a.path, Reverse(a.state)).cmp(&(&b.path, Reverse(b.state))));
        closure.files.dedup_by(|later, earlier| later.path == earlier.path);
    }
    if closure.analysis_gap().is_some() {
        call_graph.rule_nothing_out();
    }
    Ok(Analysis { closure, call_graph })
}
