//! `diff`.

use crate::command::Command;
use crate::context::Context;
use crate::exit::Exit;
use crate::flags::{IgnoreFlags, ViewFlag};
use crate::output::Output;
use crate::render::{self, Rows};
use anyhow::Result;
use proofline_api::reports::Ignore;
use proofline_service::reports;

/// Compare two images: components by layer, and findings gained and lost
#[derive(clap::Parser)]
pub struct Diff {
    /// A scan's id or a prefix of one, or an image, which is scanned if need be
    old: String,
    /// The same for the image to compare it with
    new: String,
    #[arg(long, value_enum, default_value = "inventory", ignore_case = true)]
    view: ViewFlag,
    /// List every change in the table
    #[arg(long)]
    all: bool,
    #[command(flatten)]
    ignore: IgnoreFlags,
    #[command(flatten)]
    output: Output,
}

impl Command for Diff {
    fn run(self, context: &Context) -> Result<Exit> {
        let service = context.service()?;
        let old = reports::for_diff(service, &self.old, self.view.into())?;
        let new = reports::for_diff(service, &self.new, self.view.into())?;
        let mut diff = proofline_formats::diff::diff(&old, &new);
        let ignore = Ignore::from(self.ignore);
        diff.findings_gained.retain(|finding| ignore.keeps(finding));
        diff.findings_lost.retain(|finding| ignore.keeps(finding));

        let rows = if self.all { Rows::All } else { Rows::Top };
        self.output.print(&diff, || render::diff(&diff, rows))?;
        Ok(Exit::Done)
    }
}
