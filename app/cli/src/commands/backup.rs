//! `backup`.

use crate::command::Command;
use crate::context::Context;
use crate::exit::Exit;
use crate::output::Output;
use anyhow::Result;
use indicatif::HumanBytes;
use proofline_service::retention::back_up;
use proofline_text::plain;
use std::path::PathBuf;

/// Copy the data directory, while it is in use
#[derive(clap::Parser)]
pub struct Backup {
    /// A directory that does not exist yet. To restore, use it as --data
    directory: PathBuf,
    /// An earlier backup on the same file system, to share unchanged blobs with
    #[arg(long, value_name = "DIR")]
    link: Option<PathBuf>,
    #[command(flatten)]
    output: Output,
}

impl Command for Backup {
    fn run(self, context: &Context) -> Result<Exit> {
        let instance = context.instance()?;
        let backup = back_up(instance, &self.directory, self.link.as_deref())?;
        self.output.print(&backup, || {
            let directory = plain(&self.directory.display().to_string());
            let elsewhere = if instance.config.s3.is_some() { " Its blobs stay on S3." } else { "" };
            format!("Copied the log and {} of files to {directory}.{elsewhere}\n", HumanBytes(backup.bytes))
        })?;
        Ok(Exit::Done)
    }
}
