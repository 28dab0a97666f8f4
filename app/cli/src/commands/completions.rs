//! `completions`.

use crate::command::Command;
use crate::context::Context;
use crate::exit::Exit;
use crate::output::write_stdout;
use anyhow::Result;

/// Print completions for a shell
#[derive(clap::Parser)]
pub struct Completions {
    shell: clap_complete::Shell,
}

impl Command for Completions {
    fn run(self, _: &Context) -> Result<Exit> {
        let mut script = Vec::new();
        clap_complete::generate(self.shell, &mut super::definition(), "proofline", &mut script);
        write_stdout(&script)?;
        Ok(Exit::Done)
    }
}
