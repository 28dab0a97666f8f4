//! Copies scores to analytics stores. A sink is an independent consumer: its offsets in the log are stored with its
//! rows, so a kill repeats nothing, and an empty store is rebuilt from offset zero.

mod files;
mod parquet;
mod postgres;
mod rows;
mod table;
#[cfg(test)]
mod tests;

pub use files::{FileFormat, Files};
pub use postgres::Postgres;

use proofline_blobs::{BlobError, Blobs};
use proofline_core::{Log, LogError};
use proofline_follow::Offsets;
use table::Table;

/// The layout of the tables. A column may be added only under a new number, with a migration.
const FORMAT: i32 = 1;
const NEWER_FORMAT: &str = "a newer release of Proofline filled it; upgrade to go on";
/// The same SQL serves PostgreSQL and DuckDB.
const VIEWS: &str = include_str!("views.sql");

#[derive(Debug, thiserror::Error)]
pub enum SinkError {
    #[error(transparent)]
    Log(#[from] LogError),
    #[error(transparent)]
    Blob(#[from] BlobError),
    #[error("{store}: {cause}")]
    Store { store: String, cause: String },
}

pub trait Sink {
    fn describe(&self) -> String;
    fn offsets(&mut self) -> Result<Offsets, SinkError>;
    /// The rows count only together with the new offsets.
    fn append(&mut self, tables: &[Table], offsets: &Offsets) -> Result<(), SinkError>;
    /// Deletes every row, and goes back to offset zero.
    fn clear(&mut self) -> Result<(), SinkError>;
}

/// Copies what the log holds beyond the sink's offsets, until `stop` says so. Returns the number of rows.
pub fn catch_up(
    sink: &mut dyn Sink,
    log: &dyn Log,
    blobs: &Blobs,
    stop: &dyn Fn() -> bool,
) -> Result<usize, SinkError> {
    let mut offsets = sink.offsets()?;
    let mut rows = 0;
    if !offsets.is_in(log)? {
        let cause = "it was filled from another log, or from a later state of this one; start it over with --rebuild";
        return Err(SinkError::Store { store: sink.describe(), cause: cause.into() });
    }
    while !stop() {
        let updates = offsets.advance(log)?;
        if updates.is_empty() {
            break;
        }
        let tables = rows::tables(&updates, &rows::unknowns(&updates, blobs)?);
        sink.append(&tables, &offsets)?;
        rows += tables.iter().map(|table| table.rows).sum::<usize>();
    }
    Ok(rows)
}
