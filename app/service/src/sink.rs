//! Brings an analytics store level with the log.

use crate::follow;
use crate::instance::Instance;
use crate::signals::StopSignal;
use anyhow::{Context, Result, bail};
use proofline_blobs::{Folder, S3Settings};
use proofline_sinks::{Files, Postgres, Sink, catch_up};
use std::fs::File;
use std::path::Path;
use std::time::Duration;

pub use proofline_sinks::FileFormat;

#[derive(Clone, Copy)]
pub enum SinkKind {
    Files(FileFormat),
    Postgres,
}

pub struct SinkRequest {
    pub kind: SinkKind,
    /// A directory or `s3://BUCKET/PREFIX`; for PostgreSQL, a connection URL.
    pub target: String,
    /// Delete what the sink has written, and copy the whole log again.
    pub rebuild: bool,
    /// Keep copying, with this pause between rounds, until the process is told to stop.
    pub follow: Option<Duration>,
}

pub struct Copied {
    pub rows: usize,
    /// The sink's name, with no password in it.
    pub sink: String,
}

pub fn copy(instance: &Instance, request: &SinkRequest) -> Result<Copied> {
    let _lock = lock_directory(request)?;
    let mut sink = open(instance, request)?;
    if request.rebuild {
        sink.clear()?;
    }
    let log = instance.settled_catalog()?.log;
    let Some(pause) = request.follow else {
        let rows = catch_up(&mut *sink, log, instance.blobs(), &|| false)?;
        return Ok(Copied { rows, sink: sink.describe() });
    };

    let stop = StopSignal::register()?;
    let mut rows = catch_up(&mut *sink, log, instance.blobs(), &|| stop.is_set())?;
    let name = sink.describe();
    instance.reporter.note("Following", &format!("the log into {name}"));
    // A round that fails leaves this empty, so that the next one connects again.
    let mut connected = Some(sink);
    follow::repeat(instance, &stop, pause, || {
        let mut sink = match connected.take() {
            Some(sink) => sink,
            None => open(instance, request)?,
        };
        rows += catch_up(&mut *sink, log, instance.blobs(), &|| stop.is_set())?;
        connected = Some(sink);
        Ok(())
    })?;
    Ok(Copied { rows, sink: name })
}

/// Two sinks in one directory would give the same name to different parts. Nothing else has a lock.
fn lock_directory(SinkRequest { kind, target, .. }: &SinkRequest) -> Result<Option<File>> {
    let SinkKind::Files(format) = kind else { return Ok(None) };
    match target.split_once("://") {
        Some(("s3", _)) => return Ok(None),
        Some((scheme, _)) => bail!("files go to a directory or to s3://, and not to {scheme}://"),
        None => {}
    }
    let cannot_write = || format!("cannot write to {target}");
    std::fs::create_dir_all(target).with_context(cannot_write)?;
    let name = format!(".{format:?}.lock").to_lowercase();
    let lock = File::create(Path::new(target).join(name)).with_context(cannot_write)?;
    lock.try_lock().with_context(|| format!("another sink is writing to {target}"))?;
    Ok(Some(lock))
}

fn open(instance: &Instance, SinkRequest { kind, target, .. }: &SinkRequest) -> Result<Box<dyn Sink>> {
    match *kind {
        SinkKind::Postgres => {
            let password = std::env::var("PGPASSWORD").ok();
            Ok(Box::new(Postgres::connect(target, password.as_deref())?))
        }
        SinkKind::Files(format) if target.starts_with("s3://") => {
            let settings = S3Settings { url: target.clone(), ..instance.config.s3.clone().unwrap_or_default() };
            let folder = Folder::on_s3(&settings).with_context(|| format!("cannot use {target}"))?;
            Ok(Box::new(Files::new(folder, format)))
        }
        SinkKind::Files(format) => Ok(Box::new(Files::new(Folder::in_directory(Path::new(target)), format))),
    }
}
