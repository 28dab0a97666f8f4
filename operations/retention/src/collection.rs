//! Retires the scans that have been idle for their class's time, then marks what is still needed and sweeps the rest.

use crate::classes::Classes;
use crate::marks::Marks;
use crate::requests::Requests;
use crate::settings::RetentionSettings;
use anyhow::{Result, ensure};
use proofline_blobs::Listed;
use proofline_catalog::Reader;
use proofline_core::LogExt;
use proofline_image::LayerStore;
use proofline_schemas::Timestamp;
use proofline_schemas::catalog::ScanSummary;
use proofline_schemas::events::{Context, ScanRetired};
use serde::Serialize;
use std::collections::BTreeSet;
use std::path::Path;
use std::time::Duration;

/// The log is read again for new requests before each batch of deletions.
const DELETED_AT_ONCE: usize = 256;

/// One run of the garbage collector. Its caller holds the [`Lock`](crate::Lock).
pub struct Collection<'a> {
    pub catalog: Reader<'a>,
    pub store: &'a LayerStore,
    pub data: &'a Path,
    pub settings: &'a RetentionSettings,
    /// Count what would go, and change nothing.
    pub dry_run: bool,
    /// Go on though the blobs seem to be another log's.
    pub force: bool,
}

/// What a collection is doing, for a progress bar.
pub enum Phase<'a> {
    WaitingFor { processor: &'a str, backlog: i64 },
    Marking,
    Sweeping { done: usize, total: usize },
}

#[derive(Default, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Collected {
    pub dry_run: bool,
    pub retired_scans: usize,
    pub kept_scans: usize,
    pub freed_blobs: usize,
    pub freed_blob_bytes: u64,
    pub freed_cache_bytes: u64,
    pub kept_blob_bytes: u64,
}

struct Retirement {
    retired: usize,
    kept: Vec<ScanSummary>,
}

type OnPhase<'a> = &'a mut dyn FnMut(Phase);

impl Collection<'_> {
    pub fn run(&self, on_phase: OnPhase) -> Result<Collected> {
        let now = Timestamp::now();
        let log = self.catalog.log;
        let blobs = self.store.blobs().list_blobs()?;
        let memos = self.store.blobs().list_memos()?;

        // Whatever is under way now either is marked here or has reached the catalog once the log has settled.
        let mut marks = Marks::new(self.store.blobs());
        let mut requests = Requests::read(self.catalog)?;
        marks.add_inputs(self.catalog, self.data)?;
        self.settle(&["feeds", "uncertainty", "score", "catalog"], on_phase)?;
        marks.add_inputs(self.catalog, self.data)?;
        let classes = Classes::of_scans(log, self.settings)?;
        let is_log_empty = marks.is_empty() && requests.is_empty();
        ensure!(
            self.force || blobs.is_empty() || !is_log_empty,
            "this log has no scans and no feeds, so the blobs seem to be another's; check --data and --brokers, or pass --force"
        );

        let Retirement { retired, kept } = self.retire_idle_scans(&classes, now, on_phase)?;
        on_phase(Phase::Marking);
        marks.add_revisions(self.catalog, &kept, &|scan, superseded| classes.has_expired(scan, superseded, now))?;
        let kept_whole: BTreeSet<_> =
            kept.iter().map(|scan| scan.scan_id).filter(|&scan| classes.keeps_layers(scan)).collect();
        let recent = Timestamp(now.0 - self.settings.layer_lifetime().as_secs() as i64);
        requests.mark(log, &mut marks, recent, &kept_whole)?;

        let freed = self.sweep(&blobs, &mut marks, &mut requests, on_phase)?;
        let freed_blob_bytes = freed.iter().map(|blob| blob.size).sum();
        let all_blob_bytes: u64 = blobs.iter().map(|blob| blob.size).sum();
        Ok(Collected {
            dry_run: self.dry_run,
            retired_scans: retired,
            kept_scans: kept.len(),
            freed_blobs: freed.len(),
            freed_blob_bytes,
            freed_cache_bytes: self.free_caches(&memos)?,
            kept_blob_bytes: all_blob_bytes - freed_blob_bytes,
        })
    }

    fn settle(&self, processors: &[&str], on_phase: OnPhase) -> Result<()> {
        let mut waiting = |processor: &str, backlog| on_phase(Phase::WaitingFor { processor, backlog });
        Ok(self.catalog.log.settle(processors, &mut waiting)?)
    }

    fn retire_idle_scans(&self, classes: &Classes, now: Timestamp, on_phase: OnPhase) -> Result<Retirement> {
        let log = self.catalog.log;
        let mut retired = 0;
        let mut kept = Vec::new();
        let mut records = Vec::new();
        for (tenant, scan) in self.catalog.scans_of_all_tenants()? {
            if classes.has_expired(scan.scan_id, scan.requested_at, now) {
                let context = Context { scan_id: Some(scan.scan_id), ..Context::of_tenant(&tenant) };
                records.extend(log.topology().records_of(&context, ScanRetired { idle_since: scan.requested_at })?);
                retired += 1;
            } else {
                kept.push(scan);
            }
        }
        if !self.dry_run && retired > 0 {
            log.append(records)?;
            self.settle(&["uncertainty", "score", "catalog"], on_phase)?;
            // A scan that was asked for again meanwhile has stayed.
            kept = self.catalog.scans_of_all_tenants()?.into_iter().map(|(_tenant, scan)| scan).collect();
        }
        Ok(Retirement { retired, kept })
    }

    /// Returns the blobs that it freed.
    fn sweep<'b>(
        &self,
        blobs: &'b [Listed],
        marks: &mut Marks,
        requests: &mut Requests,
        on_phase: OnPhase,
    ) -> Result<Vec<&'b Listed>> {
        let mut garbage: Vec<_> =
            blobs.iter().filter(|blob| is_older(blob, self.settings.grace()) && !marks.holds(blob)).collect();
        // An assembled image that is found whole is trusted, so it must go before the files that it names.
        garbage.sort_by_key(|blob| !requests.is_assembled_image(blob));
        let mut freed = Vec::new();
        for (number, batch) in garbage.chunks(DELETED_AT_ONCE).enumerate() {
            on_phase(Phase::Sweeping { done: number * DELETED_AT_ONCE, total: garbage.len() });
            requests.mark_new(self.catalog.log, marks)?;
            for &blob in batch {
                if !marks.holds(blob) && self.remove(blob)? {
                    freed.push(blob);
                }
            }
        }
        Ok(freed)
    }

    /// Returns the bytes that it freed.
    fn free_caches(&self, memos: &[Listed]) -> Result<u64> {
        let mut bytes = 0;
        for memo in memos {
            if is_older(memo, self.settings.layer_lifetime()) && self.remove(memo)? {
                bytes += memo.size;
            }
        }
        let idle = self.settings.grace();
        let layer_bytes =
            if self.dry_run { self.store.idle_cache_bytes(idle)? } else { self.store.free_cache(idle)? };
        Ok(bytes + layer_bytes)
    }

    /// Returns false for an object that has been used since it was listed.
    fn remove(&self, object: &Listed) -> Result<bool> {
        if self.dry_run {
            return Ok(true);
        }
        Ok(self.store.blobs().remove_if_unused(object)?)
    }
}

fn is_older(object: &Listed, age: Duration) -> bool {
    object.stored_at.elapsed().is_ok_and(|elapsed| elapsed >= age)
}
