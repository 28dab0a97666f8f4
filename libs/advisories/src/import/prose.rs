//! What can be taken from an advisory's text: a summary, a severity word and the names of functions.

use proofline_schemas::advisory::{Severity, Sink, SinkOrigin};
use std::collections::BTreeSet;

const MAX_SUMMARY_BYTES: usize = 120;
/// A text that names more is a stack trace or a list of callers.
const MAX_PROSE_SINKS: usize = 6;
const KERNEL_PREAMBLE: &str = "In the Linux kernel, the following vulnerability has been resolved:";

/// Named as the place where memory goes wrong, and called by every program.
const BYSTANDERS: &[&str] = &[
    "abort",
    "alloca",
    "assert",
    "calloc",
    "close",
    "exit",
    "fork",
    "fprintf",
    "free",
    "main",
    "malloc",
    "memcmp",
    "memcpy",
    "memmove",
    "memset",
    "mmap",
    "open",
    "printf",
    "read",
    "realloc",
    "snprintf",
    "sprintf",
    "strcat",
    "strchr",
    "strcmp",
    "strcpy",
    "strdup",
    "strlen",
    "strncmp",
    "strncpy",
    "system",
    "vsnprintf",
    "write",
];
/// Words that lead to a caller, a callee or a workaround rather than to the flaw.
const DETOURS: &[&str] =
    &["as", "by", "call", "called", "calling", "calls", "from", "like", "than", "through", "to", "use", "using", "via"];

/// The title, or else the start of the text, on one line with no control characters.
pub fn summary(title: &str, details: &str) -> String {
    let text = if title.trim().is_empty() { details.trim_start_matches(KERNEL_PREAMBLE) } else { title };
    let mut summary = String::new();
    for word in text.split(|it: char| it.is_whitespace() || it.is_control()).filter(|word| !word.is_empty()) {
        if summary.len() + word.len() >= MAX_SUMMARY_BYTES {
            summary.push('…');
            break;
        }
        if !summary.is_empty() {
            summary.push(' ');
        }
        summary.push_str(word);
    }
    summary
}

pub fn severity(word: &str) -> Option<Severity> {
    // Debian stars an urgency that it took from NVD.
    Some(match word.trim().trim_end_matches('*').to_ascii_lowercase().as_str() {
        "unimportant" | "negligible" => Severity::Negligible,
        "low" => Severity::Low,
        "medium" | "moderate" => Severity::Medium,
        "high" | "important" => Severity::High,
        "critical" => Severity::Critical,
        _ => return None,
    })
}

/// Names that the text itself marks as functions: `name()`, `the name function`, `function name`, `name in file.c`.
pub fn sinks(title: &str, details: &str) -> Vec<Sink> {
    if details.starts_with(KERNEL_PREAMBLE) {
        return Vec::new();
    }
    let words: Vec<&str> = title.split_whitespace().chain(["."]).chain(details.split_whitespace()).collect();
    let word = |index: Option<usize>| index.and_then(|index| words.get(index)).map_or("", |word| bare(word));
    let mut names = BTreeSet::new();
    for (index, written) in words.iter().enumerate() {
        let name = bare(written);
        let has_brackets = written.contains("()");
        if !is_identifier(name) || !(has_brackets || looks_like_code(name)) || BYSTANDERS.contains(&name) {
            continue;
        }
        let earlier = word(index.checked_sub(2));
        let before = word(index.checked_sub(1));
        let after = word(Some(index + 1));
        let later = word(Some(index + 2));
        let is_source_file = [".c", ".cc", ".cpp", ".cxx"].iter().any(|ending| later.ends_with(ending));
        let is_marked =
            has_brackets || before == "function" || after == "function" || (after == "in" && is_source_file);
        let lead = if matches!(before, "the" | "function") { earlier } else { before };
        if is_marked && !DETOURS.iter().any(|detour| detour.eq_ignore_ascii_case(lead)) {
            names.insert(name);
        }
    }
    if names.len() > MAX_PROSE_SINKS {
        return Vec::new();
    }
    names.into_iter().map(|name| Sink { name: name.to_owned(), origin: SinkOrigin::Prose }).collect()
}

fn bare(word: &str) -> &str {
    word.trim_matches(|mark: char| mark.is_ascii_punctuation() && mark != '_')
}

fn is_identifier(name: &str) -> bool {
    (4..=128).contains(&name.len())
        && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || matches!(byte, b'_' | b':'))
        && !name.starts_with(|first: char| first.is_ascii_digit())
        && name.split("::").all(|part| !part.contains(':'))
}

/// An underscore or an inner capital tells a name from a word. All capitals is a macro or an acronym.
fn looks_like_code(name: &str) -> bool {
    name.bytes().any(|byte| byte.is_ascii_lowercase())
        && (name.contains(['_', ':']) || name.bytes().skip(1).any(|byte| byte.is_ascii_uppercase()))
}
