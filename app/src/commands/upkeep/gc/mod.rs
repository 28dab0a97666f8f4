//! `gc`: retires the scans that have been idle for their class's time, then marks what is still needed and sweeps the rest.

mod classes;
mod marks;
mod requests;

use crate::Exit;
use crate::output::{Output, counted, progress::Waiting};
use crate::site::Site;
use anyhow::{Context as _, Result, ensure};
use classes::Classes;
use indicatif::HumanBytes;
use marks::Marks;
use proofline_blobs::Listed;
use proofline_catalog::Reader;
use proofline_core::LogExt;
use proofline_schemas::Timestamp;
use proofline_schemas::catalog::ScanSummary;
use proofline_schemas::events::{Context, ScanRetired};
use requests::Requests;
use serde::Serialize;
use std::collections::BTreeSet;
use std::fs::File;
use std::time::Duration;

/// The log is read again for new requests before each batch of deletions.
const DELETED_AT_ONCE: usize = 256;

#[derive(clap::Args)]
pub struct Gc {
    /// Say what would go, and change nothing
    #[arg(long)]
    dry_run: bool,
    /// Go on though another log seems to use the same blobs. Its scans will no longer replay
    #[arg(long)]
    force: bool,
    #[command(flatten)]
    output: Output,
}

#[derive(Default, Serialize)]
#[serde(rename_all = "camelCase")]
struct Tally {
    dry_run: bool,
    retired_scans: usize,
    kept_scans: usize,
    freed_blobs: usize,
    freed_blob_bytes: u64,
    freed_cache_bytes: u64,
    kept_blob_bytes: u64,
}

/// Held by a collection and by a backup, which must not overlap.
pub fn lock(site: &Site) -> Result<File> {
    let lock = File::create(site.data.join(".gc.lock"))?;
    lock.try_lock().context("another gc or backup is using the data directory")?;
    Ok(lock)
}

impl Gc {
    pub fn run(self, site: &Site) -> Result<Exit> {
        let (_lock, now, retention) = (lock(site)?, Timestamp::now(), &site.config.retention);
        let (blobs, memos) = (site.blobs().list_blobs()?, site.blobs().list_memos()?);
        ensure!(
            self.force || !has_another_log(site),
            "another log has used this data directory, and may need its blobs; pass the same --brokers as the other commands, or --force"
        );
        let (catalog, mut marks) = (site.catalog()?, Marks::new(site.blobs()));
        let (log, mut waiting) = (catalog.log, Waiting::new(site.cluster.is_some()));

        // Whatever is under way now either is marked here or has reached the catalog once the log has settled.
        let mut requests = Requests::read(catalog)?;
        marks.inputs(site, catalog)?;
        log.settle(&["feeds", "uncertainty", "score", "catalog"], &mut |stage, backlog| {
            waiting.backlog(stage, backlog)
        })?;
        marks.inputs(site, catalog)?;
        let (classes, scans) = (Classes::of_scans(log, retention)?, catalog.scans_of_all_tenants()?);
        ensure!(
            self.force || blobs.is_empty() || !(marks.is_empty() && requests.is_empty()),
            "this log has no scans and no feeds, so the blobs seem to be another's; check --data and --brokers, or pass --force"
        );

        let (idle, mut kept): (Vec<_>, Vec<_>) =
            scans.into_iter().partition(|(_, scan)| classes.has_expired(scan.scan_id, scan.requested_at, now));
        if !self.dry_run && !idle.is_empty() {
            retire(catalog, &idle)?;
            log.settle(&["uncertainty", "score", "catalog"], &mut |stage, backlog| waiting.backlog(stage, backlog))?;
            // One that was asked for again meanwhile has stayed.
            kept = catalog.scans_of_all_tenants()?;
        }
        waiting.show("finding what the retained proofs need", 0, 1);
        let kept: Vec<_> = kept.into_iter().map(|(_, scan)| scan).collect();
        marks.revisions(catalog, &kept, |scan, superseded| classes.has_expired(scan, superseded, now))?;
        let whole: BTreeSet<_> =
            kept.iter().map(|scan| scan.scan_id).filter(|&scan| classes.keeps_layers(scan)).collect();
        requests.mark(log, &mut marks, Timestamp(now.0 - retention.layer_seconds()), &whole)?;

        let mut tally =
            Tally { dry_run: self.dry_run, retired_scans: idle.len(), kept_scans: kept.len(), ..Tally::default() };
        tally.kept_blob_bytes = blobs.iter().map(|blob| blob.size).sum();
        let is_older = |object: &Listed, seconds: i64| {
            object.stored_at.elapsed().is_ok_and(|age| age >= Duration::from_secs(seconds as u64))
        };
        let mut garbage: Vec<_> =
            blobs.iter().filter(|blob| is_older(blob, retention.grace_seconds()) && !marks.holds(blob)).collect();
        // A graph that is found whole is trusted, so it must go before the files that it names.
        garbage.sort_by_key(|blob| !requests.is_graph(blob));
        for (batch, done) in garbage.chunks(DELETED_AT_ONCE).zip((0..).step_by(DELETED_AT_ONCE)) {
            waiting.show("freeing blobs", done, garbage.len() as u64);
            requests.mark_new(log, &mut marks)?;
            for blob in batch.iter().filter(|blob| !marks.holds(blob)) {
                if self.dry_run || site.blobs().remove_if_unused(blob)? {
                    (tally.freed_blobs, tally.freed_blob_bytes) =
                        (tally.freed_blobs + 1, tally.freed_blob_bytes + blob.size);
                }
            }
        }
        tally.kept_blob_bytes -= tally.freed_blob_bytes;
        for memo in memos.iter().filter(|memo| is_older(memo, retention.layer_seconds())) {
            tally.freed_cache_bytes += if self.dry_run || site.blobs().remove_if_unused(memo)? { memo.size } else { 0 };
        }
        let in_use = Duration::from_secs(retention.grace_seconds() as u64);
        tally.freed_cache_bytes += site.parts.store.free_cache(in_use, self.dry_run)?;
        drop(waiting);
        self.output.print(&tally, || tally.describe()).map(|()| Exit::Done)
    }
}

/// A blob that only another log names would look like garbage.
fn has_another_log(site: &Site) -> bool {
    let deployments = std::fs::read_dir(site.data.join("state")).map_or(0, Iterator::count);
    if site.cluster.is_some() { deployments > 1 || site.data.join("log").exists() } else { deployments > 0 }
}

fn retire(catalog: Reader, idle: &[(String, ScanSummary)]) -> Result<()> {
    let mut records = Vec::new();
    for (tenant, scan) in idle {
        let context = Context { scan_id: Some(scan.scan_id), ..Context::of_tenant(tenant) };
        records.extend(catalog.log.topology().records_of(&context, ScanRetired { idle_since: scan.requested_at })?);
    }
    Ok(catalog.log.append(records)?)
}

impl Tally {
    fn describe(&self) -> String {
        let (retired, freed) = if self.dry_run { ("Would retire", "would free") } else { ("Retired", "freed") };
        format!(
            "{retired} {}, and {freed} {} in {} and {} of caches.\nKept: {}, and {} of blobs.\n",
            counted(self.retired_scans, "scan"),
            HumanBytes(self.freed_blob_bytes),
            counted(self.freed_blobs, "blob"),
            HumanBytes(self.freed_cache_bytes),
            counted(self.kept_scans, "scan"),
            HumanBytes(self.kept_blob_bytes),
        )
    }
}
