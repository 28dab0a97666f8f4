//! What an image's entrypoint runs and loads.

use crate::{BlobHash, Digest};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

text_enum! {
    /// Ordered from the least to the most alarming.
    pub enum Reachability {
        NotProvenReachable = "not-proven-reachable",
        Unknown = "unknown",
        Reachable = "reachable",
    }
}

text_enum! {
    pub enum ReachReason {
        Path = "path",
        NotLoaded = "not-loaded",
        FunctionDead = "function-dead",
        FunctionAbsent = "function-absent",
        PossiblePath = "possible-path",
        MaybeLoaded = "maybe-loaded",
        NoSinkData = "no-sink-data",
        SinkNotLocated = "sink-not-located",
        Interpreted = "interpreted",
        Packed = "packed",
        NoEntrypoint = "no-entrypoint",
        Limit = "limit",
    }
}

impl ReachReason {
    pub fn class(self) -> Reachability {
        match self {
            Self::Path => Reachability::Reachable,
            Self::NotLoaded | Self::FunctionDead | Self::FunctionAbsent => Reachability::NotProvenReachable,
            _ => Reachability::Unknown,
        }
    }
}

/// How the image's configuration starts a process.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Launch {
    pub entrypoint: Vec<String>,
    pub cmd: Vec<String>,
    /// `NAME=value` pairs.
    pub env: Vec<String>,
    pub working_dir: String,
    pub user: String,
    pub exposed_ports: Vec<String>,
}

text_enum! {
    pub enum TraceOutcome {
        Resolved = "resolved",
        PartiallyResolved = "partiallyresolved",
        Unresolved = "unresolved",
    }
}

/// The way from ENTRYPOINT and CMD to the program that keeps running.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct EntryTrace {
    pub outcome: TraceOutcome,
    /// The real paths of the programs that the trace may end in.
    pub terminals: Vec<String>,
    /// A terminal program is a shell that waits for commands.
    pub interactive_shell: bool,
    /// Each step, in the order it was found.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub hops: Vec<Hop>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub diagnostics: Vec<Diagnostic>,
}

impl Default for EntryTrace {
    fn default() -> Self {
        let outcome = TraceOutcome::Unresolved;
        Self { outcome, terminals: Vec::new(), interactive_shell: false, hops: Vec::new(), diagnostics: Vec::new() }
    }
}

/// A line of a script, or a whole file when `line` is 0. An empty `file` is the image's configuration.
#[derive(Debug, Clone, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema)]
pub struct Place {
    pub file: String,
    pub line: u32,
}

impl std::fmt::Display for Place {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        match (self.file.as_str(), self.line) {
            ("", _) => f.write_str("the image's configuration"),
            (file, 0) => f.write_str(file),
            (file, line) => write!(f, "{file}:{line}"),
        }
    }
}

text_enum! {
    pub enum HopKind {
        /// The target may be the program that keeps running.
        Exec = "exec",
        Helper = "helper",
        Source = "source",
        Shebang = "shebang",
        /// The jar, module or script that a language runtime is given.
        Launch = "launch",
    }
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Hop {
    pub from: Place,
    pub kind: HopKind,
    pub target: String,
}

text_enum! {
    pub enum TraceReason {
        CommandNotFound = "CommandNotFound",
        MissingFile = "MissingFile",
        DynamicEnvironmentReference = "DynamicEnvironmentReference",
        RecursionLimitReached = "RecursionLimitReached",
        RunPartsEmpty = "RunPartsEmpty",
        JarNotFound = "JarNotFound",
        ModuleNotFound = "ModuleNotFound",
        UnsupportedSyntax = "UnsupportedSyntax",
        /// The program starts whatever its configuration or its users name.
        Supervisor = "Supervisor",
    }
}

/// Why a step of the trace could not be followed.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Diagnostic {
    pub at: Place,
    pub reason: TraceReason,
    pub subject: String,
}

text_enum! {
    /// Ordered from the least to the most certain.
    pub enum LoadState {
        MaybeLoaded = "maybe-loaded",
        Loaded = "loaded",
    }
}

/// A program, library or script in the entrypoint's closure.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct LoadedFile {
    /// The real path, with no symlink in it.
    pub path: String,
    pub sha256: Digest,
    pub state: LoadState,
    /// Why it is here, such as `needed by /usr/sbin/nginx`.
    pub because: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub build_id: Option<String>,
}

/// The files that the entrypoint loads or may load, and what keeps that list from being complete.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Closure {
    pub entry: EntryTrace,
    /// Sorted by path.
    pub files: Vec<LoadedFile>,
    /// Ways to start a program that the analysis cannot name, such as `/usr/sbin/nginx calls execve`.
    pub open_doors: Vec<String>,
    /// Call sites in live code, and those of them whose target is not known.
    pub call_sites: u64,
    pub unresolved_call_sites: u64,
    /// Language runtimes in the closure, whose scripts the analysis does not follow.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub interpreters: Vec<String>,
    /// Files of the closure whose code could not be read.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub unanalysed: Vec<Unanalysed>,
    /// The stored graph of the closure's functions.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub graph: Option<BlobHash>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Unanalysed {
    pub path: String,
    /// `packed`, or `limit` for a file that is malformed, too large or for another processor.
    pub reason: ReachReason,
    pub detail: String,
}

/// Something that the analysis could not see past, and that may run any code in the image.
pub struct AnalysisGap {
    pub reason: ReachReason,
    pub detail: String,
}

impl Closure {
    pub fn file(&self, path: &str) -> Option<&LoadedFile> {
        let index = self.files.binary_search_by(|file| file.path.as_str().cmp(path)).ok()?;
        self.files.get(index)
    }

    /// Why nothing in the image can be ruled out, if that is so.
    pub fn analysis_gap(&self) -> Option<AnalysisGap> {
        if self.entry.interactive_shell {
            let detail = "the entrypoint is a shell, which can run anything".to_owned();
            return Some(AnalysisGap { reason: ReachReason::NoEntrypoint, detail });
        }
        if self.entry.outcome == TraceOutcome::Unresolved {
            let detail = "the entrypoint could not be traced".to_owned();
            return Some(AnalysisGap { reason: ReachReason::NoEntrypoint, detail });
        }
        let surely_runs = |file: &&Unanalysed| self.file(&file.path).is_none_or(|file| file.state == LoadState::Loaded);
        let file = self.unanalysed.iter().find(surely_runs)?;
        Some(AnalysisGap { reason: file.reason, detail: format!("{}: {}", file.path, file.detail) })
    }
}
