//! What the server does unasked. Each task has a thread, since a download can take minutes.

use crate::state::Server;
use crate::uploads;
use anyhow::Result;
use proofline_api::feeds::FeedChange;
use proofline_schemas::catalog::RequestStatus;
use proofline_service::config::Period;
use proofline_service::sync::lock;
use proofline_service::{Instance, Revision, exports, feeds, tokens};
use proofline_text::describe_error;
use std::collections::BTreeSet;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

const TICK: Duration = Duration::from_millis(50);
/// Asking Kafka how far the catalog has come takes several round trips.
const KAFKA_TICK: Duration = Duration::from_millis(500);
const SCANS_READ_AT_ONCE: usize = 32;
const PAUSE_AFTER_A_FAULT: Duration = Duration::from_secs(5);
/// A refresh that failed is tried again this soon, if its period is longer.
const PAUSE_AFTER_A_FAILED_REFRESH: Duration = Duration::from_mins(15);
const CLEAN_UP_INTERVAL: Duration = Duration::from_mins(1);

struct Task {
    name: &'static str,
    /// Does the work once, and says how long to rest before the next time.
    run: fn(&Server) -> Result<Duration>,
}

pub fn start(server: &Arc<Server>) -> Result<Vec<JoinHandle<()>>> {
    // The index follows a tenant from its first question on, so one is asked for each tenant that is known.
    let mut tenants = BTreeSet::from([server.instance.tenant.clone()]);
    tenants.extend(tokens::of_all_tenants(&server.instance)?.into_iter().map(|token| token.tenant));
    for tenant in tenants {
        server.fleet.snapshot(&server.instance.for_tenant(&tenant))?;
    }

    let mut tasks = vec![
        Task { name: "follow", run: follow_catalog },
        Task { name: "index", run: read_stale_scans },
        Task { name: "tidy", run: drop_old_files },
    ];
    if !server.instance.offline {
        tasks.push(Task { name: "refresh", run: refresh_feeds });
        tasks.push(Task { name: "first-feeds", run: download_first_feeds });
    }
    let mut threads = Vec::new();
    for task in tasks {
        let server = server.clone();
        threads.push(std::thread::Builder::new().name(task.name.into()).spawn(move || repeat(&server, &task))?);
    }
    Ok(threads)
}

fn repeat(server: &Server, task: &Task) {
    while !server.is_stopping() {
        let rest = (task.run)(server).unwrap_or_else(|error| {
            let error = describe_error(&error);
            tracing::warn!(task = task.name, error, "a scheduled task failed, and will be tried again");
            PAUSE_AFTER_A_FAULT
        });
        let started = Instant::now();
        while started.elapsed() < rest && !server.is_stopping() {
            std::thread::sleep(TICK);
        }
    }
}

fn polling_interval(server: &Server) -> Duration {
    if server.instance.is_on_kafka() { KAFKA_TICK } else { TICK }
}

fn follow_catalog(server: &Server) -> Result<Duration> {
    server.fleet.follow(server.instance.log()?)?;
    Ok(polling_interval(server))
}

fn read_stale_scans(server: &Server) -> Result<Duration> {
    let had_work = server.fleet.read_stale(&server.instance, SCANS_READ_AT_ONCE)?;
    Ok(if had_work { Duration::ZERO } else { TICK })
}

fn drop_old_files(server: &Server) -> Result<Duration> {
    uploads::drop_expired(&server.instance)?;
    if let Period::Lasting(age) = server.settings().drop_audit_after {
        server.audit_log.drop_older_than(age)?;
    }
    if let Period::Lasting(age) = server.settings().drop_exports_after {
        exports::drop_older_than(&server.instance, age)?;
    }
    tokens::drop_expired_sessions(&server.instance)?;
    Ok(CLEAN_UP_INTERVAL)
}

/// Requests are conditional, so one at each start costs little and a server that restarts often still keeps up.
fn refresh_feeds(server: &Server) -> Result<Duration> {
    let Period::Lasting(period) = server.settings().refresh_feeds else { return Ok(Duration::MAX) };
    match feeds::update(&server.instance, &[], FeedChange { accept_loss: false, wait: false }) {
        Ok(()) => {
            tracing::info!("the feeds are up to date");
            Ok(period)
        }
        Err(error) => {
            tracing::warn!(error = describe_error(&error), "cannot refresh the feeds");
            metrics::counter!("proofline_feed_refresh_failures_total").increment(1);
            Ok(period.min(PAUSE_AFTER_A_FAILED_REFRESH))
        }
    }
}

/// As `scan` does: only the inventory tells which feeds an image needs.
fn download_first_feeds(server: &Server) -> Result<Duration> {
    let awaiting = lock(&server.awaiting_feeds).clone();
    for (request, tenant) in awaiting {
        let instance = server.instance.for_tenant(&tenant);
        let Some(status) = instance.catalog()?.request(request)? else { continue };
        let has_ended = status.revision.is_some() || status.failure.is_some();
        if has_ended {
            let downloaded = download_feeds_for(&instance, &status);
            // The request is released whatever happened, so that its caller gets an answer.
            lock(&server.awaiting_feeds).remove(&request);
            downloaded?;
        }
    }
    Ok(polling_interval(server))
}

fn download_feeds_for(instance: &Instance, status: &RequestStatus) -> Result<()> {
    if status.revision.is_some()
        && let Some(scan_id) = status.scan_id
        && let Some(scan) = instance.catalog()?.scan(scan_id)?
    {
        feeds::download_missing(&Revision::load(instance, scan, None)?)?;
    }
    Ok(())
}
