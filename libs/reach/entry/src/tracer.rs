//! What a trace has found so far, and the limits on its work.

use crate::Trace;
use crate::context::{Context, Role};
use crate::rootfs::{FileInfo, RootFs};
use crate::value::{MAX_QUOTED_CHARS, Value};
use proofline_schemas::reach::{Diagnostic, Hop, HopKind, Place, TraceReason};
use std::collections::BTreeSet;
use std::io;

/// Scripts, includes and shell functions nest no deeper than this.
const MAX_DEPTH: usize = 64;
/// Syntax nodes that one trace may visit.
const MAX_STEPS: usize = 200_000;
/// Steps differ in cost, so their work is limited too. It is counted in bytes copied.
const MAX_WORK: u64 = 4 << 30;
/// So a trace parses 8 MiB at most.
const WORK_TO_PARSE_A_BYTE: u64 = 512;
const WORK_TO_COPY_A_WORD: u64 = 128;
/// A copy that is kept to the end counts this many times, which holds such copies to 512 MiB.
pub(crate) const WEIGHT_OF_A_KEPT_COPY: u64 = 8;
const MAX_LIMITS_MET: u64 = 256;
pub(crate) const MAX_SCRIPT_BYTES: u64 = 1 << 20;

/// A command as it was started from one place.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Invocation {
    pub argv: Vec<Value>,
    pub context: Context,
    pub at: Place,
}

#[derive(PartialEq)]
pub(crate) struct ScriptCall {
    pub path: String,
    pub arguments: Vec<Value>,
}

pub(crate) struct Tracer<'a> {
    pub root: &'a dyn RootFs,
    pub trace: Trace,
    depth: usize,
    steps: usize,
    work: u64,
    pub seen: BTreeSet<Invocation>,
    /// Scripts being read, so that one which starts itself again with the same arguments is read once.
    pub running: Vec<ScriptCall>,
    terminal_unknown: bool,
    fault: Option<io::Error>,
}

pub(crate) fn add<T: PartialEq>(list: &mut Vec<T>, item: T) {
    if !list.contains(&item) {
        list.push(item);
    }
}

impl<'a> Tracer<'a> {
    pub fn new(root: &'a dyn RootFs) -> Self {
        Self {
            root,
            trace: Trace::default(),
            depth: 0,
            steps: 0,
            work: 0,
            seen: BTreeSet::new(),
            running: Vec::new(),
            terminal_unknown: false,
            fault: None,
        }
    }

    pub fn finish(mut self) -> io::Result<Trace> {
        self.trace.conclude(self.terminal_unknown);
        match self.fault {
            Some(fault) => Err(fault),
            None => Ok(self.trace),
        }
    }

    pub fn note(&mut self, at: &Place, reason: TraceReason, subject: &str) {
        let subject = subject.chars().take(MAX_QUOTED_CHARS).collect();
        add(&mut self.trace.entry.diagnostics, Diagnostic { at: at.clone(), reason, subject });
    }

    /// Records that something runs here which the trace cannot name.
    pub fn lose(&mut self, at: &Place, reason: TraceReason, subject: &str, role: Role) {
        self.note(at, reason, subject);
        let what = match reason {
            TraceReason::CommandNotFound => format!("{at} runs {subject}, which the image lacks"),
            _ => format!("{at} runs a command that could not be followed ({reason})"),
        };
        add(&mut self.trace.open_doors, what);
        if role == Role::Helper {
            return;
        }
        self.terminal_unknown = true;
        // A script that includes itself twice would meet the limit on depth along 2^64 paths.
        if reason == TraceReason::RecursionLimitReached {
            self.work += MAX_WORK / MAX_LIMITS_MET;
        }
    }

    /// Counts work. False once the trace has done too much, which leaves it unresolved.
    pub fn step(&mut self, at: &Place) -> bool {
        self.steps += 1;
        if self.work > MAX_WORK {
            self.steps = self.steps.max(MAX_STEPS);
        }
        if self.steps == MAX_STEPS {
            self.lose(at, TraceReason::RecursionLimitReached, "the script takes too many steps", Role::Terminal);
        }
        self.steps < MAX_STEPS
    }

    /// The next step pays for it.
    pub fn count_parsing(&mut self, text: &str) {
        self.work += WORK_TO_PARSE_A_BYTE * text.len() as u64;
    }

    /// Counts copies of a context and of some words.
    pub fn count_copies<'w>(&mut self, copies: u64, context: &'w Context, words: impl Iterator<Item = &'w Value>) {
        let lengths = context
            .variables
            .values()
            .flatten()
            .chain(&context.directories)
            .chain(words)
            .map(|word| word.source().len());
        let lengths = lengths.chain(context.variables.keys().map(String::len));
        self.work += copies * lengths.map(|length| length as u64 + WORK_TO_COPY_A_WORD).sum::<u64>();
    }

    /// Goes one level down, if there is room. Pair a success with `leave`.
    pub fn enter(&mut self, at: &Place, subject: &str) -> bool {
        let room = self.depth < MAX_DEPTH;
        if room {
            self.depth += 1;
        } else {
            self.lose(at, TraceReason::RecursionLimitReached, subject, Role::Terminal);
        }
        room
    }

    pub fn leave(&mut self) {
        self.depth -= 1;
    }

    pub fn hop(&mut self, from: &Place, kind: HopKind, file: &FileInfo) {
        add(&mut self.trace.entry.hops, Hop { from: from.clone(), kind, target: file.path.clone() });
    }

    pub fn read(&mut self, file: &FileInfo, limit: u64) -> Vec<u8> {
        self.root.read(file, limit).unwrap_or_else(|error| {
            self.fault.get_or_insert(error);
            Vec::new()
        })
    }

    /// A script's text. The script joins the closure.
    pub fn script(&mut self, file: &FileInfo, at: &Place) -> String {
        self.keep(file, at);
        if file.size > MAX_SCRIPT_BYTES {
            self.lose(at, TraceReason::RecursionLimitReached, &format!("{} is too large", file.path), Role::Terminal);
        }
        String::from_utf8_lossy(&self.read(file, MAX_SCRIPT_BYTES)).trim_start_matches('\u{feff}').replace("\r\n", "\n")
    }

    pub fn keep(&mut self, file: &FileInfo, at: &Place) {
        if !self.trace.scripts.iter().any(|(known, _)| known.path == file.path) {
            self.trace.scripts.push((file.clone(), format!("run by {at}")));
        }
    }

    /// Notes the commands that a text may name, where it cannot be interpreted.
    pub fn mention(&mut self, text: &str) {
        self.count_parsing(text);
        let words = text.split(|c: char| !(c.is_ascii_alphanumeric() || "/._+-".contains(c)));
        let words: BTreeSet<_> = words.filter(|word| word.len() > 1).collect();
        self.trace.mentioned.extend(words.into_iter().map(str::to_owned));
    }
}
