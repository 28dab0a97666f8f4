//! The API and the console.
//!
//! `http` takes a request from the socket to its handler in `api`, if `access` admits the caller. Lists come from
//! `index`, which follows the log. `chores` is what the server does unasked.

pub mod access;
pub mod api;
mod artifacts;
mod assets;
mod audit_log;
mod chores;
mod fleet;
mod graphs;
mod http;
mod index;
mod memo;
pub mod page;
mod settings;
mod uploads;

pub use http::{Page, openapi};
pub use settings::{Period, Repositories, Settings};

use crate::Exit;
use crate::commands::run::{self, Monitor};
use crate::site::Site;
use anyhow::Result;
use std::io::Write;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

/// How long requests and chores in hand get to finish once the server is told to stop.
const STOP_PATIENCE: Duration = Duration::from_secs(10);

pub struct Server {
    site: Site,
    doorkeeper: access::Doorkeeper,
    audit_log: audit_log::AuditLog,
    index: index::Index,
    graphs: graphs::Graphs,
    awaited: chores::Awaited,
    monitor: Monitor,
    stopping: AtomicBool,
}

impl Server {
    fn settings(&self) -> &Settings {
        &self.site.config.serve
    }

    fn site_of(&self, tenant: &str) -> Site {
        let mut site = self.site.clone();
        tenant.clone_into(&mut site.tenant);
        site
    }

    fn is_stopping(&self) -> bool {
        self.stopping.load(Ordering::Relaxed)
    }
}

/// Serves until SIGTERM or SIGINT. With the embedded log it runs every processor too.
pub fn serve(site: Site) -> Result<Exit> {
    let settings = &site.config.serve;
    let listener = http::Listener::bind(settings)?;
    let all = site.log()?.topology().processors.iter().map(|spec| spec.name.clone());
    let processors: Vec<_> = all.filter(|_| site.cluster.is_none()).collect();
    let server = Arc::new(Server {
        doorkeeper: access::Doorkeeper::new(&site)?,
        audit_log: audit_log::AuditLog::open(&site)?,
        index: index::Index::default(),
        graphs: graphs::Graphs::default(),
        awaited: chores::Awaited::default(),
        monitor: Monitor::new(&processors)?,
        stopping: AtomicBool::new(false),
        site: site.clone(),
    });
    // Whatever is wrong with the key or the data directory stops the server now, and not at the first request.
    site.log()?.wait(Duration::ZERO)?;

    let (url, tokens) = (listener.url(settings)?, access::tokens::Tokens::of(&site));
    let mut greeting = format!("Proofline is at {url}\n");
    if tokens.all()?.is_empty() {
        let link = tokens.sign_in_link(&url, &site.tenant, access::Scope::ALL.into())?;
        greeting += &format!("Sign in with this link, which works once: {link}\n");
    }
    let (runtime, chores) = (listener.start(&server)?, chores::start(&server)?);
    std::io::stdout().write_all(greeting.as_bytes())?;

    let exit = run::work(&site, &processors, &server.monitor);
    server.stopping.store(true, Ordering::Relaxed);
    let deadline = Instant::now() + STOP_PATIENCE;
    runtime.stop(STOP_PATIENCE);
    while chores.iter().any(|chore| !chore.is_finished()) && Instant::now() < deadline {
        std::thread::sleep(Duration::from_millis(10));
    }
    exit
}

/// A directory of the server's own under the data directory, which only its owner can enter.
fn directory(site: &Site, name: impl AsRef<Path>) -> std::io::Result<PathBuf> {
    let path = site.data.join("serve").join(name);
    std::fs::DirBuilder::new().recursive(true).mode(0o700).create(&path).map(|()| path)
}

/// The part of such a directory that is one tenant's. A tenant may be called `..`.
fn tenant_directory(site: &Site, name: &str) -> std::io::Result<PathBuf> {
    directory(site, format!("{name}/tenant-{}", site.tenant))
}

/// The file is whole and durable, or as it was.
fn write_whole(directory: &Path, name: &str, bytes: &[u8]) -> Result<()> {
    let mut file = tempfile::NamedTempFile::new_in(directory)?;
    file.write_all(bytes).and_then(|()| file.as_file().sync_all())?;
    file.persist(directory.join(name))?;
    Ok(())
}

/// Each entry of a directory, with the time since it last changed.
fn entries_with_age(directory: &Path) -> std::io::Result<impl Iterator<Item = (PathBuf, Duration)>> {
    Ok(std::fs::read_dir(directory)?.flatten().map(|entry| {
        let age = entry.metadata().and_then(|metadata| metadata.modified()).ok().and_then(|at| at.elapsed().ok());
        (entry.path(), age.unwrap_or_default())
    }))
}

/// One request's panic must not stop the others.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
