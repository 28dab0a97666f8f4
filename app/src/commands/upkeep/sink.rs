//! `sink`: brings an analytics store level with the log.

use super::following::Following;
use crate::Exit;
use crate::output::{self, Output, counted};
use crate::site::Site;
use anyhow::{Context, Result, bail};
use proofline_blobs::{Folder, S3Settings};
use proofline_sinks::{FileFormat, Files, Postgres, catch_up};
use std::fs::File;
use std::path::Path;
use std::time::Duration;

#[derive(clap::Args)]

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

impl Sink {
    pub fn run(self, site: &Site) -> Result<Exit> {
        let _lock = self.lock()?;
        let mut sink = self.open(site)?;
        if self.rebuild {
            sink.clear()?;
        }
        let log = site.catalog()?.log;
        let following = self.follow.then(Following::until_signalled).transpose()?;
        let stop = || following.as_ref().is_some_and(Following::is_over);
        let (mut rows, name) = (catch_up(&mut *sink, log, site.blobs(), &stop)?, sink.describe());
        if let Some(following) = &following {
            output::note("Following", &format!("the log into {name}"));
            let mut open = Some(sink);
            following.repeat(log, Duration::from_secs(self.interval.into()), || {
                // A connection that failed is made again.
                let mut sink = open.take().map_or_else(|| self.open(site), Ok)?;
                rows += catch_up(&mut *sink, log, site.blobs(), &stop)?;
                open = Some(sink);
                Ok(())
            })?;
        }
        let summary = || format!("Added {} to {}.\n", counted(rows, "row"), output::plain(&name));
        self.output.print(&serde_json::json!({"rows": rows}), summary).map(|()| Exit::Done)
    }

    fn format(&self) -> Option<FileFormat> {
        match self.kind {
            Kind::Parquet => Some(FileFormat::Parquet),
            Kind::Ndjson => Some(FileFormat::Ndjson),
            Kind::Postgres => None,
        }
    }

    /// Two copies would give the same name to different parts.
    fn lock(&self) -> Result<Option<File>> {
        let Some(format) = self.format().filter(|_| !self.target.starts_with("s3://")) else { return Ok(None) };
        if let Some((scheme, _)) = self.target.split_once("://") {
            bail!("files go to a directory or to s3://, and not to {scheme}://");
        }
        let (directory, name) = (Path::new(&self.target), format!(".{format:?}.lock").to_lowercase());
        let lock = std::fs::create_dir_all(directory).and_then(|()| File::create(directory.join(name)));
        let lock = lock.with_context(|| format!("cannot write to {}", self.target))?;
        lock.try_lock().with_context(|| format!("another sink is writing to {}", self.target))?;
        Ok(Some(lock))
    }

    fn open(&self, site: &Site) -> Result<Box<dyn proofline_sinks::Sink>> {
        let Some(format) = self.format() else {
            return Ok(Box::new(Postgres::connect(&self.target, std::env::var("PGPASSWORD").ok().as_deref())?));
        };
        let folder = if self.target.starts_with("s3://") {
            let settings = S3Settings { url: self.target.clone(), ..site.config.s3.clone().unwrap_or_default() };
            Folder::on_s3(&settings).with_context(|| format!("cannot use {}", self.target))?
        } else {
            Folder::in_directory(Path::new(&self.target))
        };
        Ok(Box::new(Files::new(folder, format)))
    }
}
