//! The `proofline` command.

mod allocator;
mod commands;
mod config;
mod expiry;
mod explanation;
mod gate;
mod history;
mod holdings;
mod lookup;
mod mirror;
mod output;
mod pipeline;
mod remote;
mod replay;
mod revision;
mod serve;
mod site;

use std::process::ExitCode;

/// How a command ended. Scripts depend on these numbers.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Exit {
    Done = 0,
    /// A gate that was asked for failed, or a verification or replay did not match.
    Failed = 1,
    /// Bad usage, bad input or a fault.
    Error = 2,
    /// A gate was asked for, and the evidence is too incomplete to decide it.
    Undecided = 3,
}

fn main() -> ExitCode {
    let exit = commands::Cli::from_arguments().and_then(commands::Cli::run).unwrap_or_else(|error| {
        output::fatal(&error);
        Exit::Error
    });
    ExitCode::from(exit as u8)
}
