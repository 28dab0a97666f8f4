//! Parquet or NDJSON in a folder: `TABLE/part-N.EXTENSION` for each batch, and then the state that counts it.
//!
//! Every batch writes every table, so the parts that a killed run left are replaced by the next run's, never joined.

use crate::table::Table;
use crate::{FORMAT, NEWER_FORMAT, Sink, SinkError, VIEWS, rows};
use proofline_blobs::Folder;
use proofline_follow::Offsets;
use serde::{Deserialize, Serialize};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum FileFormat {
    Parquet,
    Ndjson,
}

pub struct Files {
    folder: Folder,
    format: FileFormat,
    parts: u64,
}

#[derive(Serialize, Deserialize)]
struct State {
    format: i32,
    parts: u64,
    #[serde(rename = "place")]
    offsets: Offsets,
}

impl Files {
    pub fn new(folder: Folder, format: FileFormat) -> Self {
        Self { folder, format, parts: 0 }
    }

    fn extension(&self) -> &'static str {
        match self.format {
            FileFormat::Parquet => "parquet",
            FileFormat::Ndjson => "ndjson",
        }
    }

    fn state_name(&self) -> String {
        format!("_{}.json", self.extension())
    }

    fn failed(&self, cause: impl ToString) -> SinkError {
        SinkError::Store { store: self.describe(), cause: cause.to_string() }
    }

    fn write(&self, name: &str, content: &[u8]) -> Result<(), SinkError> {
        self.folder.write(name, content).map_err(|error| self.failed(format!("cannot write {name}: {error}")))
    }

    fn delete_parts(&self) -> std::io::Result<()> {
        for table in rows::tables(&[], &[]) {
            let is_part =
                |name: &str| name.starts_with(&format!("{}/part-", table.name)) && name.ends_with(self.extension());
            for file in self.folder.list(table.name)?.iter().filter(|file| is_part(&file.key)) {
                self.folder.delete(&file.key)?;
            }
        }
        Ok(())
    }

    /// Makes DuckDB, started in the folder, see the tables and views that PostgreSQL has.
    fn duckdb_script(&self, tables: &[Table]) -> String {
        let view = |Table { name, columns, .. }: &Table| {
            let source = match self.format {
                FileFormat::Parquet => format!("read_parquet('{name}/*.parquet')"),
                FileFormat::Ndjson => {
                    let types: Vec<_> =
                        columns.iter().map(|(name, column)| format!("{name}: '{}'", column.sql_type())).collect();
                    format!("read_ndjson('{name}/*.ndjson', columns = {{{}}})", types.join(", "))
                }
            };
            format!("create or replace view {name} as select * from {source};\n")
        };
        format!("{}\n{VIEWS}", tables.iter().map(view).collect::<String>())
    }
}

impl Sink for Files {
    fn describe(&self) -> String {
        self.folder.describe()
    }

    fn offsets(&mut self) -> Result<Offsets, SinkError> {
        let name = self.state_name();
        let Some(stored) = self.folder.read(&name).map_err(|error| self.failed(error))? else {
            // With no state, any part is left from a first batch or a rebuild that was cut short.
            self.parts = 0;
            self.delete_parts().map_err(|error| self.failed(error))?;
            return Ok(Offsets::default());
        };
        let damaged = |error| self.failed(format!("{name} is damaged ({error}); start it over with --rebuild"));
        let State { format, parts, offsets } = serde_json::from_slice(&stored).map_err(damaged)?;
        self.parts = parts;
        if format != FORMAT {
            return Err(self.failed(NEWER_FORMAT));
        }
        Ok(offsets)
    }

    fn append(&mut self, tables: &[Table], offsets: &Offsets) -> Result<(), SinkError> {
        for table in tables {
            let content = match self.format {
                FileFormat::Parquet => crate::parquet::encode(table).map_err(|error| self.failed(error))?,
                FileFormat::Ndjson => table.objects().map(|line| line + "\n").collect::<String>().into_bytes(),
            };
            self.write(&format!("{}/part-{:08}.{}", table.name, self.parts, self.extension()), &content)?;
        }
        if self.parts == 0 {
            self.write(&format!("{}.sql", self.extension()), self.duckdb_script(tables).as_bytes())?;
        }
        let state = State { format: FORMAT, parts: self.parts + 1, offsets: offsets.clone() };
        self.write(&self.state_name(), &serde_json::to_vec(&state).map_err(|error| self.failed(error))?)?;
        self.parts += 1;
        Ok(())
    }

    fn clear(&mut self) -> Result<(), SinkError> {
        self.folder.delete(&self.state_name()).map_err(|error| self.failed(error))
    }
}
