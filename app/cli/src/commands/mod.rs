//! The table of commands.

mod attest;
mod backup;
mod binary;
mod buildkit;
mod completions;
mod dead_letters;
mod diff;
mod entropy;
mod evidence;
mod export;
mod feeds;
mod fleet;
mod gc;
mod keys;
mod ledger;
mod notify;
mod policy;
mod proof;
mod reach;
mod run;
mod scan;
mod score;
mod serve;
mod sink;
mod sweep;
mod token;
mod topology;
mod unknowns;

use crate::command::{Entry, entry};
use crate::context::{Context, GlobalOptions};
use crate::exit::Exit;
use anyhow::{Context as _, Result};
use clap::{ArgMatches, Args};

/// In the order of `--help`.
const COMMANDS: &[Entry] = &[
    entry::<scan::Scan>("scan"),
    entry::<diff::Diff>("diff"),
    entry::<sweep::Sweep>("sweep"),
    entry::<fleet::Fleet>("fleet"),
    entry::<feeds::Feeds>("feeds"),
    entry::<score::Score>("score"),
    entry::<reach::Reach>("reach"),
    entry::<entropy::Entropy>("entropy"),
    entry::<unknowns::Unknowns>("unknowns"),
    entry::<policy::Policy>("policy"),
    entry::<evidence::Evidence>("evidence"),
    entry::<binary::Binary>("binary"),
    entry::<export::Export>("export"),
    entry::<attest::Attest>("attest"),
    entry::<proof::Proof>("proof"),
    entry::<ledger::Ledger>("ledger"),
    entry::<keys::Keys>("keys"),
    entry::<serve::Serve>("serve"),
    entry::<token::Token>("token"),
    entry::<run::Run>("run"),
    entry::<notify::Notify>("notify"),
    entry::<sink::Sink>("sink"),
    entry::<gc::Gc>("gc"),
    entry::<backup::Backup>("backup"),
    entry::<topology::Topology>("topology"),
    entry::<dead_letters::DeadLetters>("dead-letters"),
    entry::<buildkit::Buildkit>("buildkit"),
    entry::<completions::Completions>("completions"),
];

/// The whole command line, as clap parses it.
pub fn definition() -> clap::Command {
    let mut root = clap::Command::new("proofline")
        .version(env!("CARGO_PKG_VERSION"))
        .about(env!("CARGO_PKG_DESCRIPTION"))
        .subcommand_required(true)
        .arg_required_else_help(true);
    for entry in COMMANDS {
        root = root.subcommand((entry.definition)().name(entry.name));
    }
    GlobalOptions::augment_args(root)
}

pub fn run(matches: &ArgMatches, context: &Context) -> Result<Exit> {
    let (name, arguments) = matches.subcommand().context("name a command")?;
    let entry = COMMANDS.iter().find(|entry| entry.name == name).context("there is no such command")?;
    (entry.run)(arguments, context)
}
