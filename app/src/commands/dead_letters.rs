//! `dead-letters list` and `dead-letters retry`.

use crate::Exit;
use crate::output::{Output, counted, progress::Waiting, short, table::Table};
use crate::site::Site;
use anyhow::{Result, bail};
use proofline_core::{LogExt, Outgoing};
use proofline_schemas::catalog::DeadLetterEntry;
use proofline_schemas::events::{Context, DeadLetterRetried};

#[derive(clap::Subcommand)]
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

impl DeadLetters {
    pub fn run(self, site: &Site) -> Result<Exit> {
        let mut letters = site.catalog()?.dead_letters()?;
        match self {
            Self::List { output } => output.print(&letters, || render(&letters))?,
            Self::Retry { ids, output } => {
                if let Some(id) = ids.iter().find(|id| !letters.iter().any(|entry| entry.id == **id)) {
                    bail!("there is no dead letter {id:?}; `proofline dead-letters list` shows them");
                }
                letters.retain(|entry| ids.is_empty() || ids.contains(&entry.id));
                letters.iter().try_for_each(|entry| retry(site, entry))?;
                if site.cluster.is_none() {
                    let (log, mut waiting) = (site.log()?, Waiting::new(false));
                    let stages: Vec<_> = log.topology().processors.iter().map(|spec| spec.name.as_str()).collect();
                    log.settle(&stages, &mut |stage, backlog| waiting.backlog(stage, backlog))?;
                }
                output.print(&letters, || format!("Retried {}.\n", counted(letters.len(), "event")))?;
            }
        }
        Ok(Exit::Done)
    }
}

/// The event goes first: if this stops half way the letter stays, and a second copy is harmless.
fn retry(site: &Site, entry: &DeadLetterEntry) -> Result<()> {
    let (log, position) = (site.log()?, &entry.letter.position);
    let record = log.record_at(position)?.record;
    log.append(vec![Outgoing { topic: position.topic.clone(), partition: position.partition, record }])?;
    let context = Context { scan_id: entry.scan_id, request_id: entry.request_id, ..Context::of_tenant(&entry.tenant) };
    Ok(log.publish(&context, DeadLetterRetried { id: entry.id.clone() })?)
}

fn render(letters: &[DeadLetterEntry]) -> String {
    if letters.is_empty() {
        return "No event has been set aside.\n".into();
    }
    let mut table = Table::new(["ID", "STAGE", "EVENT AT", "SCAN", "ATTEMPTS", "ERROR"]);
    for DeadLetterEntry { id, scan_id, letter, .. } in letters {
        table.row([
            id,
            &letter.processor,
            &letter.position,
            &scan_id.map(short).unwrap_or_default(),
            &letter.attempts,
            &letter.error,
        ]);
    }
    table.to_string()
}
