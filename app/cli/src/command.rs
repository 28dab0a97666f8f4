//! What a subcommand is.

use crate::context::Context;
use crate::exit::Exit;
use anyhow::Result;
use clap::ArgMatches;

/// The type's doc comment is the command's help, and its fields or variants are the arguments.
pub trait Command: clap::Parser {
    /// A rescore keeps every partition's thread busy at once, and waiting for shared heaps makes it a fifth slower.
    const RESCORES_THE_FLEET: bool = false;

    fn run(self, context: &Context) -> Result<Exit>;
}

/// A line in the table of commands.
pub struct Entry {
    pub name: &'static str,
    pub definition: fn() -> clap::Command,
    pub run: fn(&ArgMatches, &Context) -> Result<Exit>,
}

pub const fn entry<C: Command>(name: &'static str) -> Entry {
    Entry { name, definition: C::command, run: parse_and_run::<C> }
}

fn parse_and_run<C: Command>(matches: &ArgMatches, context: &Context) -> Result<Exit> {
    if !C::RESCORES_THE_FLEET {
        crate::allocator::keep_one_heap_for_each_core();
    }
    C::from_arg_matches(matches)?.run(context)
}
