//! The `proofline` command. Each subcommand parses its arguments, calls a use case, and prints the answer.

mod allocator;
mod command;
mod commands;
mod context;
mod examples;
mod exit;
mod flags;
mod migration_hints;
mod output;
mod render;
mod terminal;

use anyhow::{Result, bail};
use clap::{ArgMatches, FromArgMatches};
use context::{Context, GlobalOptions};
use exit::Exit;
use std::process::ExitCode;

fn main() -> ExitCode {
    let exit = run().unwrap_or_else(|error| {
        terminal::print_error(&error);
        Exit::Error
    });
    ExitCode::from(exit as u8)
}

fn run() -> Result<Exit> {
    let matches = parse_arguments()?;
    let context = Context::new(GlobalOptions::from_arg_matches(&matches)?);
    commands::run(&matches, &context)
}

/// clap's own messages, help among them, end the process.
fn parse_arguments() -> Result<ArgMatches> {
    let mut definition = examples::add_to(commands::definition());
    // clap would take a variable such as PROOFLINE_DATA for an argument, and print no help.
    if std::env::args_os().len() < 2 {
        eprint!("{}", definition.render_help());
        std::process::exit(Exit::Error as i32);
    }
    match definition.try_get_matches_from_mut(std::env::args_os()) {
        Ok(matches) => Ok(matches),
        Err(error) => match migration_hints::hint_for(&error) {
            Some(hint) => bail!(hint),
            None => error.exit(),
        },
    }
}
