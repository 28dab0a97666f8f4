//! Follows ENTRYPOINT and CMD through scripts, shebangs and wrappers to the native programs that they start.
//!
//! Nothing is executed. Shell scripts are interpreted over sets of possible values, and a branch is left out only
//! when the image's own command line decides its condition.

mod command;
mod context;
mod glob;
mod launcher;
mod path_search;
mod rootfs;
mod shell;
mod shell_command;
mod tracer;
mod value;
mod wrapper;

pub use command::runs_its_arguments;
pub use context::DEFAULT_PATH;
pub use glob::expand_glob;
pub use launcher::{language_of_runtime, language_of_script};
pub use rootfs::{FileInfo, HostDir, RootFs, is_shared_object, join, parent, shared_objects_among, split_name, walk};

use context::{Context, Role};
use proofline_schemas::reach::{EntryTrace, Launch, Place, TraceOutcome};
use std::io;
use tracer::Tracer;
use value::Value;

const STACK_BYTES: usize = 32 << 20;

/// A native program that the trace starts.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Program {
    pub file: FileInfo,
    pub because: String,
    /// The arguments whose text is known.
    pub arguments: Vec<String>,
    pub working_dir: String,
    pub library_path: Vec<String>,
    pub preload: Vec<String>,
    /// A shell or wrapper whose children the trace has followed, so that its own `exec` calls hide nothing.
    pub children_followed: bool,
    pub interpreter: bool,
}

#[derive(Debug, Clone, Default)]
pub struct Trace {
    pub entry: EntryTrace,
    pub programs: Vec<Program>,
    /// Scripts and archives that are run or included, each with the reason.
    pub scripts: Vec<(FileInfo, String)>,
    pub open_doors: Vec<String>,
    /// Commands that a script mentions where the trace cannot tell whether they run.
    pub mentioned: Vec<String>,
}

/// Traces what a container runs when it starts. Fails only when a file cannot be read.
pub fn trace(root: &dyn RootFs, launch: &Launch) -> io::Result<Trace> {
    let argv: Vec<Value> = launch.entrypoint.iter().chain(&launch.cmd).cloned().map(Value::Fixed).collect();
    let trace = on_a_deep_stack(|| {
        let mut tracer = Tracer::new(root);
        tracer.run(&argv, &Context::new(launch), &Place::default());
        tracer.finish()
    })?;
    metrics::counter!("entrytrace_resolutions_total", "outcome" => trace.entry.outcome.as_str()).increment(1);
    for diagnostic in &trace.entry.diagnostics {
        metrics::counter!("entrytrace_unresolved_total", "reason" => diagnostic.reason.as_str()).increment(1);
    }
    Ok(trace)
}

/// Traces a command that a running program may start. A name that is no program gives an empty trace.
pub fn trace_command(root: &dyn RootFs, launch: &Launch, argv: &[String], by: &str) -> io::Result<Trace> {
    let argv: Vec<Value> = argv.iter().cloned().map(Value::Fixed).collect();
    on_a_deep_stack(|| {
        let context = Context { role: Role::Helper, ..Context::new(launch) };
        let mut tracer = Tracer::new(root);
        tracer.run(&argv, &context, &Place { file: by.to_owned(), line: 0 });
        tracer.finish()
    })
}

/// The limits on nesting allow more frames than a thread's usual stack holds. Pages that are not reached cost nothing.
fn on_a_deep_stack(trace: impl FnOnce() -> io::Result<Trace> + Send) -> io::Result<Trace> {
    std::thread::scope(|scope| {
        let thread = std::thread::Builder::new().stack_size(STACK_BYTES).spawn_scoped(scope, trace)?;
        thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    })
}

impl Trace {
    fn conclude(&mut self, terminal_unknown: bool) {
        self.entry.terminals.sort();
        self.entry.outcome = if terminal_unknown || self.entry.terminals.is_empty() {
            TraceOutcome::Unresolved
        } else if self.entry.diagnostics.is_empty() {
            TraceOutcome::Resolved
        } else {
            TraceOutcome::PartiallyResolved
        };
    }
}
