//! Every function of a call graph, as a report lists them.

use crate::graph::{CallGraph, FileGraph, Liveness};
use crate::language::{Language, Languages};
use proofline_schemas::callgraph::{Address, FileFunctions, FunctionClass};
use proofline_schemas::reach::Reachability;

impl CallGraph {
    /// The class of every function.
    pub fn functions(&self, languages: Languages) -> Vec<FileFunctions> {
        self.files().iter().map(|file| list_file(file, languages.of(file))).collect()
    }
}

fn list_file(file: &FileGraph, language: &dyn Language) -> FileFunctions {
    let describe = |function: u32| {
        let range = file.functions.range(function);
        let class = match file.liveness(function) {
            Liveness::Dead | Liveness::MaybeInlined => Reachability::NotProvenReachable,
            Liveness::Possible => Reachability::Unknown,
            Liveness::Proven => Reachability::Reachable,
        };
        let name = file.functions.name(function).map(|name| language.display_name(name));
        FunctionClass { start: Address(range.start), end: Address(range.end), name, class }
    };
    FileFunctions {
        path: file.description.path.clone(),
        state: file.description.state,
        build_id: file.description.build_id.clone(),
        unanalysed: file.description.unanalysed,
        functions: (0..file.functions.list.len() as u32).map(describe).collect(),
    }
}
