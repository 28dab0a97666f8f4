//! What the call graph must ask an analyser when it is read: how its language spells names, and how to show a call.

use crate::edge::CallSiteCode;
use crate::graph::{FileGraph, FileKind};
use proofline_schemas::callgraph::CallSite;

/// One analyser's knowledge of names. The defaults suit a language whose stored names are those that advisories use.
pub trait Language: Sync {
    /// Whether files of this kind are this analyser's.
    fn handles(&self, kind: FileKind) -> bool;

    /// How a sink, as an advisory or a user spells it, is recognised among one file's names.
    fn pattern(&self, sink: &str, _file: &FileGraph) -> Box<dyn SinkPattern> {
        Box::new(ExactName { name: sink.to_owned() })
    }

    /// A stored name as the source code spells it.
    fn display_name(&self, name: &str) -> String {
        name.to_owned()
    }

    /// Shows the call at an address of a file, from the code that its edge kept.
    fn call_site(&self, _file: &FileGraph, _address: u64, _code: &CallSiteCode) -> Option<CallSite> {
        None
    }
}

pub trait SinkPattern {
    /// Whether a stored name is that of the sink, or of a part of it.
    fn matches(&self, name: &str) -> bool;

    /// Whether the sink is spelled as a [runtime table](crate::RuntimeTable) would list it. Only then does it mean
    /// anything that the table lacks it.
    fn fits_runtime_table(&self) -> bool {
        false
    }
}

struct ExactName {
    name: String,
}

impl SinkPattern for ExactName {
    fn matches(&self, name: &str) -> bool {
        name == self.name
    }
}

/// Every analyser that a program is built with.
#[derive(Clone, Copy)]
pub struct Languages(pub &'static [&'static dyn Language]);

impl Languages {
    pub(crate) fn of(self, file: &FileGraph) -> &'static dyn Language {
        let Self(languages) = self;
        languages.iter().copied().find(|language| language.handles(file.description.kind)).unwrap_or(&UnknownLanguage)
    }
}

/// It locates no sink, so that nothing is ruled out in a file whose names cannot be read.
struct UnknownLanguage;

impl Language for UnknownLanguage {
    fn handles(&self, _: FileKind) -> bool {
        false
    }

    fn pattern(&self, _: &str, _: &FileGraph) -> Box<dyn SinkPattern> {
        Box::new(UnknownLanguage)
    }
}

impl SinkPattern for UnknownLanguage {
    fn matches(&self, _: &str) -> bool {
        false
    }
}
