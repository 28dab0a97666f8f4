//! PostgreSQL, in the schema `proofline`. A batch's rows and its offsets are one transaction.

use crate::table::Table;
use crate::{FORMAT, NEWER_FORMAT, Sink, SinkError, VIEWS, rows};
use postgres::{Client, Config};
use proofline_follow::Offsets;
use std::time::Duration;
use tokio_postgres_rustls::MakeRustlsConnect;

/// The key of the advisory lock that makes a second copy of the sink stand by.
const LOCK: i64 = i64::from_be_bytes(*b"prooflin");

pub struct Postgres {
    client: Client,
}

fn failed(error: impl std::error::Error + 'static) -> SinkError {
    let causes = std::iter::successors(Some(&error as &dyn std::error::Error), |error| error.source());
    refused(&causes.map(ToString::to_string).collect::<Vec<_>>().join(": "))
}

fn refused(cause: &str) -> SinkError {
    SinkError::Store { store: "PostgreSQL".into(), cause: cause.into() }
}

fn definition(Table { name, key_columns, columns, .. }: &Table) -> String {
    let typed: Vec<_> = columns.iter().map(|(name, column)| format!("{name} {}", column.sql_type())).collect();
    let key: Vec<_> = columns[..*key_columns].iter().map(|(name, _)| *name).collect();
    format!("create table {name} ({}, primary key ({}));", typed.join(", "), key.join(", "))
}

impl Postgres {
    /// `address` is a URL or libpq's `key=value` form. With TLS the server's certificate must verify.
    pub fn connect(address: &str, password: Option<&str>) -> Result<Self, SinkError> {
        let mut config: Config = address.parse().map_err(failed)?;
        if let Some(password) = password
            && config.get_password().is_none()
        {
            config.password(password);
        }
        config.connect_timeout(config.get_connect_timeout().copied().unwrap_or(Duration::from_secs(10)));
        proofline_tls::install_provider();
        let client = match MakeRustlsConnect::with_native_certs() {
            Ok((tls, _)) => config.connect(tls),
            // With no authority to trust, only a connection that allows plain text can be made.
            Err(_) => config.connect(postgres::NoTls),
        };
        let mut sink = Self { client: client.map_err(failed)? };
        sink.client.execute("select pg_advisory_lock($1)", &[&LOCK]).map_err(failed)?;
        sink.client.batch_execute("set search_path to proofline").map_err(failed)?;
        sink.create().map_err(failed)?;
        Ok(sink)
    }

    fn create(&mut self) -> Result<(), postgres::Error> {
        let exist = "select to_regnamespace('proofline') is not null, to_regclass('proofline.sink') is not null";
        let exist = self.client.query_one(exist, &[])?;
        let has_schema: bool = exist.get(0);
        let has_tables: bool = exist.get(1);
        if has_tables {
            return Ok(());
        }
        // A role that was given the schema may lack the right to create one.
        let schema = if has_schema { "" } else { "create schema proofline;" };
        let tables: String = rows::tables(&[], &[]).iter().map(definition).collect();
        // Statements that are sent together are one transaction.
        self.client.batch_execute(&format!(
            "{schema} {tables} {VIEWS}
             create index on revisions (image_digest); create index on requests (scan_id);
             create index on finding_changes (id); create index on finding_changes (package);
             create table sink (format integer not null, place text not null); insert into sink values ({FORMAT}, '{{}}')"
        ))
    }
}

impl Sink for Postgres {
    fn describe(&self) -> String {
        "PostgreSQL".into()
    }

    fn offsets(&mut self) -> Result<Offsets, SinkError> {
        let state = self.client.query_one("select format, place from sink", &[]).map_err(failed)?;
        if state.try_get::<_, i32>(0).map_err(failed)? != FORMAT {
            return Err(refused(NEWER_FORMAT));
        }
        serde_json::from_str(state.try_get(1).map_err(failed)?).map_err(failed)
    }

    fn append(&mut self, tables: &[Table], offsets: &Offsets) -> Result<(), SinkError> {
        let mut transaction = self.client.transaction().map_err(failed)?;
        for table in tables.iter().filter(|table| table.rows > 0) {
            let name = table.name;
            let rows = format!("[{}]", table.objects().collect::<Vec<_>>().join(","));
            let insert = format!(
                "insert into {name} select * from json_populate_recordset(null::{name}, $1::text::json) on conflict do nothing"
            );
            transaction.execute(&insert, &[&rows]).map_err(failed)?;
        }
        let offsets = serde_json::to_string(offsets).map_err(failed)?;
        transaction.execute("update sink set place = $1", &[&offsets]).map_err(failed)?;
        transaction.commit().map_err(failed)
    }

    /// The tables are emptied and not dropped, so that users' own views and grants stay.
    fn clear(&mut self) -> Result<(), SinkError> {
        let names: Vec<_> = rows::tables(&[], &[]).iter().map(|table| table.name).collect();
        self.client
            .batch_execute(&format!("truncate {}; update sink set place = '{{}}'", names.join(", ")))
            .map_err(failed)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_table_has_the_primary_key_that_makes_a_repeated_row_harmless() {
        let definitions: Vec<_> = rows::tables(&[], &[]).iter().map(definition).collect();
        let keys: Vec<_> = definitions.iter().filter_map(|sql| sql.split("primary key ").nth(1)).collect();
        let expected = [
            "(scan_id, revision));",
            "(scan_id, revision));",
            "(scan_id, revision));",
            "(scan_id, revision, finding_key));",
            "(scan_id, revision, id));",
            "(event_id));",
            "(event_id));",
        ];
        assert_eq!(keys, expected);
        let last =
            "create table retirements (event_id text, scan_id text, idle_since timestamptz, primary key (event_id));";
        assert_eq!(definitions[6], last);
    }
}
