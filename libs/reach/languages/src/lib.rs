//! The analyser of each language. A new language is a file beside `native.rs` and a line in [`ANALYSERS`]. That line
//! runs it in the graph stage, puts its version into scan ids, and lets sinks be looked up in its files.

mod analyser;
mod native;
#[cfg(test)]
mod tests;

pub use analyser::{Analyser, Analysis, Input, analyse};

use proofline_callgraph::{Language, Languages};

/// They run in this order. Native code is first, because it finds the runtimes that run the other languages.
pub const ANALYSERS: &[Analyser] = &[
    // One to a line.
    native::ANALYSER,
];

/// What reads the names in a stored call graph.
pub const LANGUAGES: Languages = Languages(&language_of_each_analyser());

// A constant cannot use an iterator.
const fn language_of_each_analyser() -> [&'static dyn Language; ANALYSERS.len()] {
    let mut languages = [ANALYSERS[0].language; ANALYSERS.len()];
    let mut index = 0;
    while index < ANALYSERS.len() {
        languages[index] = ANALYSERS[index].language;
        index += 1;
    }
    languages
}
