//! `feeds update`, `export`, `import` and `list`.

use crate::command::Command;
use crate::context::Context;
use crate::exit::Exit;
use crate::output::{Output, write_to};
use crate::render::{Table, days_since};
use anyhow::Result;
use proofline_api::feeds::FeedChange;
use proofline_schemas::advisory::FeedSource;
use proofline_text::counted;
use std::path::PathBuf;

/// Download, import, export and list vulnerability feeds
#[derive(clap::Parser)]
pub enum Feeds {
    /// Download what has changed in OSV, EPSS and KEV, and rescore what it affects
    Update {
        /// epss, kev, or an OSV ecosystem such as Debian or npm [default: EPSS, KEV and the ecosystems in force]
        #[arg(value_name = "FEED")]
        names: Vec<String>,
        #[command(flatten)]
        change: ChangeFlags,
        #[command(flatten)]
        output: Output,
    },
    /// Write the OSV, EPSS, KEV and CVE 5 data in force to one file, which `feeds import` reads
    Export {
        #[arg(short, long, value_name = "FILE")]
        output: PathBuf,
    },
    /// Import OSV, EPSS, KEV, CVE 5 or VEX data, and rescore what it affects
    Import {
        /// Files or directories. Their kind is told by their content
        #[arg(required = true, value_name = "PATH")]
        paths: Vec<PathBuf>,
        #[command(flatten)]
        change: ChangeFlags,
        #[command(flatten)]
        output: Output,
    },
    /// List the feeds in force
    List {
        #[command(flatten)]
        output: Output,
    },
}

#[derive(clap::Args)]
pub struct ChangeFlags {
    /// Return before the rescoring ends
    #[arg(long)]
    no_wait: bool,
    /// Take a feed even if it has lost most of its records
    #[arg(long)]
    accept_loss: bool,
}

impl From<ChangeFlags> for FeedChange {
    fn from(flags: ChangeFlags) -> Self {
        Self { accept_loss: flags.accept_loss, wait: !flags.no_wait }
    }
}

impl Command for Feeds {
    const RESCORES_THE_FLEET: bool = true;

    fn run(self, context: &Context) -> Result<Exit> {
        match self {
            Self::Update { names, change, output } => {
                context.service()?.update_feeds(&names, change.into())?;
                list(context, &output)?;
            }
            Self::Export { output } => {
                let archive = proofline_service::feeds::export(context.instance_for("`feeds export`")?)?;
                write_to(&output, &archive)?;
            }
            Self::Import { paths, change, output } => {
                context.service()?.import_feeds(&paths, change.into())?;
                list(context, &output)?;
            }
            Self::List { output } => list(context, &output)?,
        }
        Ok(Exit::Done)
    }
}

fn list(context: &Context, output: &Output) -> Result<()> {
    let sources = context.service()?.feeds()?;
    output.print(&sources, || render(&sources))
}

fn render(sources: &[FeedSource]) -> String {
    if sources.is_empty() {
        return "No feed is loaded. A scan downloads what it needs, or use `proofline feeds import FILE`.\n".into();
    }
    let mut table = Table::new(["FEED", "RECORDS", "DATA OF", "AGE"]);
    for source in sources {
        table.row([&source.name, &source.records, &source.as_of, &counted(days_since(source.as_of), "day")]);
    }
    table.to_string()
}
