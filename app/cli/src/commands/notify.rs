//! `notify`.

use crate::command::Command;
use crate::context::Context;
use crate::exit::Exit;
use crate::output::Output;
use anyhow::Result;
use proofline_service::notify::{Mode, notify};

/// Send what changed to the webhooks in the config file
#[derive(clap::Parser)]
pub struct Notify {
    /// Only these endpoints [default: all]
    #[arg(value_name = "NAME")]
    names: Vec<String>,
    /// Keep sending until told to stop
    #[arg(long)]
    follow: bool,
    /// Send a made-up digest, and change nothing
    #[arg(long, conflicts_with = "follow")]
    test: bool,
    #[command(flatten)]
    output: Output,
}

impl Command for Notify {
    fn run(self, context: &Context) -> Result<Exit> {
        let mode = if self.test {
            Mode::Test
        } else if self.follow {
            Mode::Follow
        } else {
            Mode::Once
        };
        let outcomes = notify(context.instance()?, &self.names, mode)?;
        self.output.print(&outcomes, || outcomes.iter().map(|outcome| format!("{outcome}\n")).collect())?;
        let has_failed = outcomes.iter().any(|outcome| outcome.error.is_some());
        Ok(if has_failed { Exit::Error } else { Exit::Done })
    }
}
