//! `sink`.

use crate::command::Command;
use crate::context::Context;
use crate::exit::Exit;
use crate::output::Output;
use anyhow::Result;
use proofline_service::sink::{self, Copied, FileFormat, SinkKind, SinkRequest};
use proofline_text::{counted, plain};
use std::time::Duration;

/// Copy scores to Parquet, NDJSON or PostgreSQL
#[derive(clap::Parser)]
pub struct Sink {
    #[arg(value_enum, ignore_case = true)]
    kind: Kind,
    /// A directory or s3://BUCKET/PREFIX; for postgres, a connection URL, whose password may be in PGPASSWORD
    #[arg(env = "PROOFLINE_SINK", hide_env_values = true)]
    target: String,
    /// Keep copying until told to stop
    #[arg(long)]
    follow: bool,
    /// The pause between rounds with --follow
    #[arg(long, value_name = "SECONDS", default_value = "60", value_parser = clap::value_parser!(u32).range(1..))]
    interval: u32,
    /// Delete what this sink has written, and copy the whole log again
    #[arg(long)]
    rebuild: bool,
    #[command(flatten)]
    output: Output,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Kind {
    Parquet,
    Ndjson,
    Postgres,
}

impl Command for Sink {
    fn run(self, context: &Context) -> Result<Exit> {
        let kind = match self.kind {
            Kind::Parquet => SinkKind::Files(FileFormat::Parquet),
            Kind::Ndjson => SinkKind::Files(FileFormat::Ndjson),
            Kind::Postgres => SinkKind::Postgres,
        };
        let follow = if self.follow { Some(Duration::from_secs(self.interval.into())) } else { None };
        let request = SinkRequest { kind, target: self.target, rebuild: self.rebuild, follow };
        let Copied { rows, sink } = sink::copy(context.instance()?, &request)?;
        let answer = serde_json::json!({"rows": rows});
        self.output.print(&answer, || format!("Added {} to {}.\n", counted(rows, "row"), plain(&sink)))?;
        Ok(Exit::Done)
    }
}
