//! Where results go: standard output, or a file.

use anyhow::{Context, Result};
use proofline_service::reports::pretty_json;
use serde::Serialize;
use std::io::{ErrorKind, Write};
use std::path::{Path, PathBuf};

#[derive(Debug, Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum Format {
    Table,
    Json,
}

#[derive(Debug, Clone, Default, clap::Args)]
pub struct Destination {
    /// Write the result to a file
    #[arg(short, long, value_name = "FILE")]
    pub output: Option<PathBuf>,
}

impl Destination {
    /// A file gets no colours, so the text is rendered only once that has been set.
    pub fn write_text(&self, render: impl FnOnce() -> String) -> Result<()> {
        if self.output.is_some() {
            console::set_colors_enabled(false);
        }
        self.write(render().as_bytes())
    }

    pub fn write(&self, bytes: &[u8]) -> Result<()> {
        match &self.output {
            Some(path) => write_to(path, bytes),
            None => write_stdout(bytes),
        }
    }
}

#[derive(Debug, Clone, clap::Args)]
pub struct Output {
    #[arg(short, long, value_enum, default_value = "table", ignore_case = true)]
    pub format: Format,
    #[command(flatten)]
    pub destination: Destination,
}

impl Output {
    /// Prints `value` as JSON, or else the text that `table` renders.
    pub fn print(&self, value: &impl Serialize, table: impl FnOnce() -> String) -> Result<()> {
        match self.format {
            Format::Json => self.destination.write(&pretty_json(value)?),
            Format::Table => self.destination.write_text(table),
        }
    }
}

/// `-` stands for standard output.
pub fn is_stdout(path: &Path) -> bool {
    path.as_os_str() == "-"
}

pub fn write_to(path: &Path, bytes: &[u8]) -> Result<()> {
    if is_stdout(path) {
        return write_stdout(bytes);
    }
    std::fs::write(path, bytes).with_context(|| format!("cannot write {}", path.display()))
}

pub fn write_stdout(bytes: &[u8]) -> Result<()> {
    let mut stdout = std::io::stdout();
    match stdout.write_all(bytes).and_then(|()| stdout.flush()) {
        // A reader such as `head` may leave early, and that changes no exit code.
        Err(error) if error.kind() == ErrorKind::BrokenPipe => Ok(()),
        written => written.context("cannot write to standard output"),
    }
}
