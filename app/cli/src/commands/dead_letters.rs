//! `dead-letters list` and `dead-letters retry`.

use crate::command::Command;
use crate::context::Context;
use crate::exit::Exit;
use crate::output::Output;
use crate::render::Table;
use anyhow::Result;
use proofline_schemas::catalog::DeadLetterEntry;
use proofline_service::dead_letters;
use proofline_text::{counted, short_id};

/// List and retry the events that were set aside
#[derive(clap::Parser)]
pub enum DeadLetters {
    /// List the events that were set aside
    List {
        #[command(flatten)]
        output: Output,
    },
    /// Put them on their topics again. One that fails again gets a new dead letter
    Retry {
        /// Ids from the list [default: all]
        ids: Vec<String>,
        #[command(flatten)]
        output: Output,
    },
}

impl Command for DeadLetters {
    fn run(self, context: &Context) -> Result<Exit> {
        let instance = context.instance()?;
        match self {
            Self::List { output } => {
                let letters = dead_letters::list(instance)?;
                output.print(&letters, || render(&letters))?;
            }
            Self::Retry { ids, output } => {
                let retried = dead_letters::retry(instance, &ids)?;
                output.print(&retried, || format!("Retried {}.\n", counted(retried.len(), "event")))?;
            }
        }
        Ok(Exit::Done)
    }
}

fn render(letters: &[DeadLetterEntry]) -> String {
    if letters.is_empty() {
        return "No event has been set aside.\n".into();
    }
    let mut table = Table::new(["ID", "STAGE", "EVENT AT", "SCAN", "ATTEMPTS", "ERROR"]);
    for DeadLetterEntry { id, scan_id, letter, .. } in letters {
        let scan = scan_id.map(short_id).unwrap_or_default();
        table.row([id, &letter.processor, &letter.position, &scan, &letter.attempts, &letter.error]);
    }
    table.to_string()
}
