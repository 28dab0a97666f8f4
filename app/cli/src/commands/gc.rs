//! `gc`.

use crate::command::Command;
use crate::context::Context;
use crate::exit::Exit;
use crate::output::Output;
use anyhow::Result;
use indicatif::HumanBytes;
use proofline_service::retention::{CollectOptions, Collected, collect};
use proofline_text::counted;

/// Retire idle scans, and free what no retained proof needs
#[derive(clap::Parser)]
pub struct Gc {
    /// Say what would go, and change nothing
    #[arg(long)]
    dry_run: bool,
    /// Go on though another log seems to use the same blobs. Its scans will no longer replay
    #[arg(long)]
    force: bool,
    #[command(flatten)]
    output: Output,
}

impl Command for Gc {
    fn run(self, context: &Context) -> Result<Exit> {
        let collected = collect(context.instance()?, CollectOptions { dry_run: self.dry_run, force: self.force })?;
        self.output.print(&collected, || render(&collected))?;
        Ok(Exit::Done)
    }
}

fn render(collected: &Collected) -> String {
    let retired = if collected.dry_run { "Would retire" } else { "Retired" };
    let freed = if collected.dry_run { "would free" } else { "freed" };
    format!(
        "{retired} {}, and {freed} {} in {} and {} of caches.\nKept: {}, and {} of blobs.\n",
        counted(collected.retired_scans, "scan"),
        HumanBytes(collected.freed_blob_bytes),
        counted(collected.freed_blobs, "blob"),
        HumanBytes(collected.freed_cache_bytes),
        counted(collected.kept_scans, "scan"),
        HumanBytes(collected.kept_blob_bytes),
    )
}
