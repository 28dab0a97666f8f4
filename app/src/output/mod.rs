//! Results go to standard output or a file; progress and notes go to standard error.

pub mod diff;
pub mod ledger;
pub mod path;
pub mod progress;
pub mod report;
pub mod table;

use anyhow::{Context, Result};
use serde::Serialize;
use std::cell::RefCell;
use std::io::Write;
use std::path::PathBuf;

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
    /// Call it before rendering: a file gets no colours.
    pub fn prepare(&self) {
        if self.output.is_some() {
            console::set_colors_enabled(false);
        }
    }

    pub fn write(&self, bytes: &[u8]) -> Result<()> {
        match self.output.as_ref().filter(|path| path.as_os_str() != "-") {
            Some(path) => std::fs::write(path, bytes).with_context(|| format!("cannot write {}", path.display())),
            // A reader such as `head` may leave early, and that changes no exit code.
            None => match std::io::stdout().write_all(bytes).and_then(|()| std::io::stdout().flush()) {
                Err(error) if error.kind() == std::io::ErrorKind::BrokenPipe => Ok(()),
                written => written.context("cannot write to standard output"),
            },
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
    pub fn print<T: Serialize>(&self, value: &T, table: impl FnOnce() -> String) -> Result<()> {
        self.destination.prepare();
        match self.format {
            Format::Json => self.destination.write(&json(value)?),
            Format::Table => self.destination.write(table().as_bytes()),
        }
    }
}

pub fn json<T: Serialize>(value: &T) -> Result<Vec<u8>> {
    let mut bytes = serde_json::to_vec_pretty(value)?;
    bytes.push(b'\n');
    Ok(bytes)
}

/// Text from an image or a feed, made safe for a terminal: it can neither move the cursor nor reorder the line.
pub fn plain(text: &str) -> String {
    let is_hostile = |c: char| {
        c.is_control() || matches!(c, '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
    };
    text.chars().fold(String::new(), |mut safe, c| {
        if is_hostile(c) {
            safe.extend(c.escape_default())
        } else {
            safe.push(c)
        }
        safe
    })
}

/// An error with its causes. Some errors repeat their cause in their own text.
pub fn describe(error: &anyhow::Error) -> String {
    let causes = error.chain().map(ToString::to_string);
    causes
        .reduce(|text, cause| if text.contains(&cause) { text } else { format!("{text}: {cause}") })
        .unwrap_or_default()
}

thread_local! {
    static COLLECTED: RefCell<Option<Vec<String>>> = const { RefCell::new(None) };
}

/// Runs `work`, and returns its notes in place of printing them: they are for a caller of the API.
pub fn collect_notes<T>(work: impl FnOnce() -> T) -> (T, Vec<String>) {
    COLLECTED.set(Some(Vec::new()));
    (work(), COLLECTED.take().unwrap_or_default())
}

/// Whether standard error is a service's log.
fn is_logging() -> bool {
    tracing::dispatcher::has_been_set()
}

/// One line on standard error.
pub fn note(label: impl std::fmt::Display, text: &str) {
    let line = format!("{label} {}", plain(text));
    COLLECTED.with_borrow_mut(|collected| match collected {
        Some(notes) => notes.push(line),
        None if is_logging() && line.to_lowercase().contains("warning:") => tracing::warn!("{line}"),
        None if is_logging() => tracing::info!("{line}"),
        None => drop(writeln!(std::io::stderr(), "{line}")),
    });
}

/// Why the command ends. It is never a log line, which a log level could hide.
pub fn fatal(error: &anyhow::Error) {
    let _ = writeln!(
        std::io::stderr(),
        "{} {}",
        console::style("error:").red().bold().for_stderr(),
        plain(&describe(error))
    );
}

pub fn counted(count: impl TryInto<u64>, noun: &str) -> String {
    let count = count.try_into().unwrap_or_default();
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

/// The start of a scan id, which commands accept for the whole.
pub fn short(scan: proofline_schemas::ScanId) -> String {
    scan.to_string()[..12].to_owned()
}

#[cfg(test)]
mod tests {
    #[test]
    fn escapes_and_direction_marks_become_visible() {
        assert_eq!(super::plain("a\x1b[2J\r\n\u{202e}é"), "a\\u{1b}[2J\\r\\n\\u{202e}é");
    }
}
