//! `unknowns list`.

use crate::command::Command;
use crate::context::Context;
use crate::exit::Exit;
use crate::output::{Format, Output};
use anyhow::Result;
use console::style;
use proofline_api::fleet::UnknownEntry;
use proofline_text::{plain, short_id};

const TOP_IN_A_TABLE: usize = 5;

/// Rank the facts that are missing
#[derive(clap::Parser)]
pub enum Unknowns {
    /// Rank the facts that are missing, each with the command that would supply it
    List {
        /// One scan [default: the fleet]
        scan: Option<String>,
        /// How many to show [default: 5 in a table, all in JSON]
        #[arg(long, value_name = "N")]
        top: Option<usize>,
        #[command(flatten)]
        output: Output,
    },
}

impl Command for Unknowns {
    fn run(self, context: &Context) -> Result<Exit> {
        let Self::List { scan, top, output } = self;
        let default_top = match output.format {
            Format::Table => TOP_IN_A_TABLE,
            Format::Json => usize::MAX,
        };
        let page = context.service()?.unknowns(scan.as_deref(), top.unwrap_or(default_top))?;
        output.print(&page.items, || {
            let cards: String = page.items.iter().map(render_card).collect();
            format!("{cards}{} of {} unknowns shown.\n", page.items.len(), page.total)
        })?;
        Ok(Exit::Done)
    }
}

fn render_card(UnknownEntry { unknown, scan_id, image, .. }: &UnknownEntry) -> String {
    let heading = style(format!("{:.2}  {}: {}", unknown.score, unknown.kind, plain(&unknown.subject))).bold();
    let mut text = format!("{heading}  in {}\n", plain(image));
    for reason in &unknown.reasons {
        text += &format!("      - {}\n", plain(reason));
    }
    let proof = style(format!("proofline score explain {} {}", short_id(*scan_id), unknown.id)).dim();
    text + &format!("      To close: {}\n      Proof:    {proof}\n\n", plain(&unknown.remedy))
}
