//! What the server does unasked. Each chore has a thread, since a download can take minutes.

use super::access::tokens::Tokens;
use super::{Server, Settings, artifacts, lock, uploads};
use crate::commands::feeds;
use crate::output;
use crate::revision::Revision;
use anyhow::Result;
use proofline_catalog::Reader;
use proofline_schemas::RequestId;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Mutex};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

const TICK: Duration = Duration::from_millis(50);
/// Asking Kafka how far the catalog has come takes several round trips.
const KAFKA_TICK: Duration = Duration::from_millis(500);
const SCANS_PER_TURN: usize = 32;
const AFTER_A_FAULT: Duration = Duration::from_secs(5);
/// A refresh that failed is tried again this soon, if its period is longer.
const AFTER_A_FAILED_REFRESH: Duration = Duration::from_secs(15 * 60);
const TIDYING: Duration = Duration::from_secs(60);

/// The requests whose images have not yet been looked at for feeds that they need, with their tenants.
#[derive(Default)]
pub struct Awaited(Mutex<BTreeMap<RequestId, String>>);

impl Awaited {
    pub fn add(&self, request: RequestId, tenant: &str) {
        lock(&self.0).insert(request, tenant.to_owned());
    }

    pub fn has(&self, request: RequestId) -> bool {
        lock(&self.0).contains_key(&request)
    }
}

/// Does one turn, and says how long to rest before the next.
type Chore = fn(&Server) -> Result<Duration>;

pub fn start(server: &Arc<Server>) -> Result<Vec<JoinHandle<()>>> {
    let tenants = Tokens::of(&server.site).all()?.into_iter().map(|token| token.tenant);
    for tenant in BTreeSet::from_iter(tenants.chain([server.site.tenant.clone()])) {
        server.index.fleet(&server.site_of(&tenant))?;
    }
    let mut chores: Vec<(&str, Chore)> = vec![("follow", follow), ("index", index), ("tidy", tidy)];
    if !server.site.offline {
        chores.extend([("refresh", refresh as Chore), ("first-feeds", fetch_first_feeds)]);
    }
    let spawn = |(name, chore): (&'static str, Chore)| {
        let server = server.clone();
        Ok(std::thread::Builder::new().name(name.into()).spawn(move || repeat(&server, name, chore))?)
    };
    chores.into_iter().map(spawn).collect()
}

fn repeat(server: &Server, name: &str, chore: Chore) {
    while !server.is_stopping() {
        let rest = chore(server).unwrap_or_else(|error| {
            tracing::warn!(chore = name, error = output::describe(&error), "a chore failed, and will be tried again");
            AFTER_A_FAULT
        });
        let since = Instant::now();
        while since.elapsed() < rest && !server.is_stopping() {
            std::thread::sleep(TICK);
        }
    }
}

fn tick(server: &Server) -> Duration {
    if server.site.cluster.is_some() { KAFKA_TICK } else { TICK }
}

fn follow(server: &Server) -> Result<Duration> {
    server.index.follow(server.site.log()?).map(|()| tick(server))
}

fn index(server: &Server) -> Result<Duration> {
    Ok(if server.index.read_stale(&server.site, SCANS_PER_TURN)? { Duration::ZERO } else { TICK })
}

fn tidy(server: &Server) -> Result<Duration> {
    uploads::drop_expired(&server.site)?;
    let Settings { drop_audit_after, drop_exports_after, .. } = server.settings();
    drop_audit_after.0.map(|age| server.audit_log.drop_older_than(age)).transpose()?;
    drop_exports_after.0.map(|age| artifacts::drop_older_than(&server.site, age)).transpose()?;
    Tokens::of(&server.site).drop_expired_sessions().map(|()| TIDYING)
}

/// Requests are conditional, so one at each start costs little and a server that restarts often still keeps up.
fn refresh(server: &Server) -> Result<Duration> {
    let Some(period) = server.settings().refresh_feeds.0 else { return Ok(Duration::MAX) };
    match feeds::update(&server.site, &[], false, true) {
        Ok(()) => {
            tracing::info!("the feeds are up to date");
            Ok(period)
        }
        Err(error) => {
            tracing::warn!(error = output::describe(&error), "cannot refresh the feeds");
            metrics::counter!("proofline_feed_refresh_failures_total").increment(1);
            Ok(period.min(AFTER_A_FAILED_REFRESH))
        }
    }
}

/// As `scan` does: only the inventory tells which feeds an image needs.
fn fetch_first_feeds(server: &Server) -> Result<Duration> {
    let awaited = lock(&server.awaited.0).clone();
    for (request, tenant) in awaited {
        let catalog = Reader { log: server.site.log()?, tenant: &tenant };
        let Some(status) = catalog.request(request)?.filter(|it| it.revision.is_some() || it.failure.is_some()) else {
            continue;
        };
        let scan = status.scan_id.filter(|_| status.revision.is_some()).map(|scan| catalog.scan(scan)).transpose()?;
        let fetch = |scan| {
            feeds::fetch_missing(&server.site, &Revision::load(catalog, server.site.blobs(), scan, None)?.graph()?)
        };
        let fetched = scan.flatten().map(fetch).transpose();
        lock(&server.awaited.0).remove(&request);
        fetched?;
    }
    Ok(tick(server))
}
