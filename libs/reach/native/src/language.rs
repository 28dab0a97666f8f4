//! Reads the names and call sites of native code in a stored call graph.

use crate::decode::disassemble;
use crate::format::Format;
use crate::symbols::{Pattern, demangle};
use proofline_callgraph::{CallSiteCode, FileGraph, FileKind, Language, SinkPattern};
use proofline_schemas::callgraph::{Address, CallSite};

/// Whatever was compiled to machine code: C, C++, Rust and Go.
pub struct Native;

impl Language for Native {
    fn handles(&self, kind: FileKind) -> bool {
        Format::of_kind(kind).is_some()
    }

    fn pattern(&self, sink: &str, file: &FileGraph) -> Box<dyn SinkPattern> {
        let pattern = Pattern::new(sink);
        match &file.functions.runtime_table {
            Some(table) if pattern.is_go() => {
                Box::new(GoPattern { in_main: pattern.in_main(&table.main_package), pattern })
            }
            _ => Box::new(pattern),
        }
    }

    fn display_name(&self, name: &str) -> String {
        demangle(name)
    }

    fn call_site(&self, file: &FileGraph, address: u64, code: &CallSiteCode) -> Option<CallSite> {
        if *code == CallSiteCode::default() {
            return None;
        }
        let instruction = disassemble(file.description.arch, code, address)?;
        let bytes = const_hex::encode(code.get(..instruction.length)?);
        Some(CallSite { address: Address(address), bytes, text: instruction.text })
    }
}

impl SinkPattern for Pattern {
    fn matches(&self, name: &str) -> bool {
        self.matches_symbol(name)
    }
}

/// A Go function, looked for in a Go program.
struct GoPattern {
    pattern: Pattern,
    /// Its other name, if its package was compiled as `main`.
    in_main: Option<Pattern>,
}

impl SinkPattern for GoPattern {
    fn matches(&self, name: &str) -> bool {
        self.pattern.matches_go(name) || self.in_main.as_ref().is_some_and(|in_main| in_main.matches_go(name))
    }

    fn fits_runtime_table(&self) -> bool {
        true
    }
}
