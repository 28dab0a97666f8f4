//! Each tenant's fleet, in memory. It follows the catalog, and is built again at each start.
//!
//! A scan's summary is taken in at once. Its detail costs a few milliseconds to read, so that follows in the background,
//! and the last reading stands in meanwhile.

use super::scan_index::{IndexedFinding, Interner, ScanIndex};
use super::snapshot::{DatedScore, FleetSnapshot, IndexedScan, ScanDetail, UnknownSummary, Window};
use crate::history::{self, Baseline};
use crate::instance::Instance;
use crate::revision::{Revision, inventory};
use crate::sync::lock;
use anyhow::Result;
use proofline_api::Page;
use proofline_blobs::BlobError;
use proofline_catalog::Reader;
use proofline_core::{Lag, Log};
use proofline_schemas::ScanId;
use proofline_schemas::catalog::ScanSummary;
use proofline_schemas::events::Position;
use proofline_schemas::inventory::Component;
use proofline_schemas::report::Finding;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Mutex};

const RECORDS_PER_READ: usize = 256;
/// With more scans changed than this, all of a tenant's summaries are read in one call.
const MAX_SINGLE_READS: usize = 200;

#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct TopicPartition {
    topic: String,
    partition: i32,
}

impl TopicPartition {
    fn of(lag: &Lag) -> Self {
        Self { topic: lag.topic.clone(), partition: lag.partition }
    }
}

#[derive(Default)]
pub struct FleetIndex {
    /// The next offset in each input of the catalog. It is locked while summaries are read, so that none is missed.
    offsets: Mutex<BTreeMap<TopicPartition, i64>>,
    tenants: Mutex<BTreeMap<String, Tenant>>,
    interner: Mutex<Interner>,
}

#[derive(Default)]
struct Tenant {
    scans: BTreeMap<ScanId, Arc<IndexedScan>>,
    /// The scans whose detail is missing or older than their summary.
    stale: BTreeSet<ScanId>,
    /// Whether every scan has been read, or has failed to be, at least once.
    is_warm: bool,
    /// Made on the first question after a change.
    snapshot: Option<Arc<FleetSnapshot>>,
}

struct StaleScan {
    tenant: String,
    scan: ScanId,
}

impl Tenant {
    fn snapshot(&mut self) -> Arc<FleetSnapshot> {
        let make = || Arc::new(FleetSnapshot::new(self.scans.values().cloned().collect(), self.is_warm));
        self.snapshot.get_or_insert_with(make).clone()
    }

    fn put_summary(&mut self, summary: ScanSummary) {
        let known = self.scans.get(&summary.scan_id);
        // A reader that was overtaken must not undo a later revision.
        if known.is_some_and(|known| known.summary == summary || known.summary.revision > summary.revision) {
            return;
        }
        let detail = known.and_then(|known| known.detail.clone());
        if detail.as_ref().is_none_or(|detail| detail.revision != summary.revision) {
            self.stale.insert(summary.scan_id);
        }
        self.scans.insert(summary.scan_id, Arc::new(IndexedScan { summary, detail }));
        self.snapshot = None;
    }

    fn remove(&mut self, scan: ScanId) {
        if self.scans.remove(&scan).is_some() {
            self.snapshot = None;
        }
    }

    /// Takes in the reading of one revision, unless the scan has had another since. `revision` is `None` if the scan
    /// was gone when it was to be read.
    fn finish_reading(&mut self, scan: ScanId, revision: Option<i32>, detail: Option<Arc<ScanDetail>>) {
        if let Some(current) = self.scans.get_mut(&scan) {
            if Some(current.summary.revision) != revision {
                return;
            }
            *current = Arc::new(IndexedScan { summary: current.summary.clone(), detail });
        }
        self.stale.remove(&scan);
        self.is_warm |= self.stale.is_empty();
        self.snapshot = None;
    }
}

impl FleetIndex {
    /// `None` for a tenant that is not followed.
    fn with_tenant<T>(&self, name: &str, work: impl FnOnce(&mut Tenant) -> T) -> Option<T> {
        lock(&self.tenants).get_mut(name).map(work)
    }

    fn is_followed(&self, tenant: &str) -> bool {
        lock(&self.tenants).contains_key(tenant)
    }

    /// A tenant is followed from its first question on.
    pub fn snapshot(&self, instance: &Instance) -> Result<Arc<FleetSnapshot>> {
        loop {
            if let Some(snapshot) = self.with_tenant(&instance.tenant, Tenant::snapshot) {
                return Ok(snapshot);
            }
            self.start_following(instance)?;
        }
    }

    fn start_following(&self, instance: &Instance) -> Result<()> {
        let catalog = instance.catalog()?;
        let mut offsets = lock(&self.offsets);
        if offsets.is_empty() {
            offsets.extend(catalog.log.lag("catalog")?.iter().map(|lag| (TopicPartition::of(lag), lag.next)));
        }
        // Another request may have started while this one waited for the lock.
        if !self.is_followed(&instance.tenant) {
            let mut tenant = Tenant::default();
            for summary in catalog.scans("")? {
                tenant.put_summary(summary);
            }
            tenant.is_warm = tenant.stale.is_empty();
            lock(&self.tenants).insert(instance.tenant.clone(), tenant);
        }
        Ok(())
    }

    /// Takes in the summaries that the catalog has changed since the last call.
    pub fn follow(&self, log: &dyn Log) -> Result<()> {
        let mut offsets = lock(&self.offsets);
        let lags = log.lag("catalog")?;
        let mut touched = BTreeMap::new();
        for lag in &lags {
            let from = offsets.get(&TopicPartition::of(lag)).copied().unwrap_or(lag.next);
            add_touched_scans(log, lag, from, &mut touched)?;
        }
        for (tenant, scans) in &touched {
            if self.is_followed(tenant) {
                self.refresh_summaries(Reader { log, tenant }, scans)?;
            }
        }
        offsets.extend(lags.iter().map(|lag| (TopicPartition::of(lag), lag.next)));
        Ok(())
    }

    fn refresh_summaries(&self, catalog: Reader, touched: &BTreeSet<ScanId>) -> Result<()> {
        let mut summaries = Vec::new();
        if touched.len() > MAX_SINGLE_READS {
            summaries = catalog.scans("")?;
        } else {
            for &scan in touched {
                summaries.extend(catalog.scan(scan)?);
            }
        }
        let found: BTreeSet<_> = summaries.iter().map(|summary| summary.scan_id).collect();
        self.with_tenant(catalog.tenant, |tenant| {
            for &gone in touched.difference(&found) {
                tenant.remove(gone);
            }
            for summary in summaries {
                tenant.put_summary(summary);
            }
        });
        Ok(())
    }

    /// For a caller that has just been told of a result, and must find it in every list.
    pub fn take_in(&self, instance: &Instance, summary: ScanSummary) -> Result<()> {
        let scan = summary.scan_id;
        self.snapshot(instance)?;
        self.with_tenant(&instance.tenant, |tenant| tenant.put_summary(summary));
        self.read_if_stale(instance, scan)
    }

    /// Reads up to `limit` stale scans of each tenant, and returns whether there was any.
    pub fn read_stale(&self, instance: &Instance, limit: usize) -> Result<bool> {
        let mut stale = Vec::new();
        let mut is_warm = true;
        for (name, tenant) in lock(&self.tenants).iter() {
            stale.extend(tenant.stale.iter().take(limit).map(|&scan| StaleScan { tenant: name.clone(), scan }));
            is_warm &= tenant.is_warm;
        }
        // Searches are refused until the first reading ends, so it takes every core. Later ones leave the rest to requests.
        let threads = if is_warm { 1 } else { std::thread::available_parallelism().map_or(1, usize::from) };
        let read_share = |share: &[StaleScan]| -> Result<()> {
            for StaleScan { tenant, scan } in share {
                self.read_if_stale(&instance.for_tenant(tenant), *scan)?;
            }
            Ok(())
        };
        std::thread::scope(|scope| {
            let shares = stale.chunks(stale.len().div_ceil(threads).max(1));
            let readers: Vec<_> = shares.map(|share| scope.spawn(|| read_share(share))).collect();
            for reader in readers {
                reader.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))?;
            }
            Ok(!stale.is_empty())
        })
    }

    /// An outage is an error, and the scan is tried again. One that is damaged is left with no detail.
    fn read_if_stale(&self, instance: &Instance, scan: ScanId) -> Result<()> {
        let indexed = match lock(&self.tenants).get(&instance.tenant) {
            Some(tenant) if tenant.stale.contains(&scan) => tenant.scans.get(&scan).cloned(),
            _ => return Ok(()),
        };
        let mut detail = None;
        if let Some(indexed) = &indexed {
            match self.read_detail(instance, indexed) {
                Ok(read) => detail = Some(Arc::new(read)),
                Err(error) if matches!(error.downcast_ref(), Some(BlobError::Unavailable { .. })) => return Err(error),
                Err(error) => {
                    tracing::error!(%scan, error = format!("{error:#}"), "cannot read a scan, so searches leave it out");
                }
            }
        }
        let revision = indexed.map(|indexed| indexed.summary.revision);
        self.with_tenant(&instance.tenant, |tenant| tenant.finish_reading(scan, revision, detail));
        Ok(())
    }

    fn read_detail(
        &self,
        instance: &Instance,
        IndexedScan { summary, detail: old }: &IndexedScan,
    ) -> Result<ScanDetail> {
        let revision = Revision::load(instance, summary.clone(), None)?;
        let findings = revision.catalog.findings(summary, summary.revision)?;
        let mut revisions = revision.catalog.revisions(summary)?;
        revisions.retain(|entry| entry.revision <= summary.revision);
        // Whoever asks for the history is told of any fault in it.
        let _ = history::prepare(instance, summary, &revisions, || old.as_deref().map(baseline).unwrap_or_default());

        let unknowns = revision.result()?.unknowns.into_iter().map(|scored| scored.unknown);
        let assembled_image = revision.assembled_image_hash()?;
        // A scan's id covers its image and its analyzers, so its packages never change.
        let packages = match old {
            Some(old) => old.index.packages.clone(),
            None => {
                let packages = inventory(instance.blobs(), assembled_image)?;
                lock(&self.interner).packages(packages)
            }
        };
        Ok(ScanDetail {
            revision: summary.revision,
            assembled_image,
            scores: revisions.iter().map(|entry| DatedScore { at: entry.at, score: entry.score }).collect(),
            index: ScanIndex::new(&mut lock(&self.interner), findings, packages),
            unknowns: unknowns.map(|unknown| UnknownSummary { score: unknown.score, kind: unknown.kind }).collect(),
        })
    }

    /// The detail of this very revision, if it has been read.
    fn detail(&self, instance: &Instance, scan: ScanId, revision: i32) -> Option<Arc<ScanDetail>> {
        let detail = lock(&self.tenants).get(&instance.tenant)?.scans.get(&scan)?.detail.clone()?;
        if detail.revision == revision { Some(detail) } else { None }
    }

    /// The findings of one revision that `keeps` takes, in the order of reports. They come from memory if they can.
    pub fn findings(
        &self,
        instance: &Instance,
        scan: ScanSummary,
        revision: i32,
        keeps: &dyn Fn(&Finding) -> bool,
        window: Window,
    ) -> Result<Page<Finding>> {
        if let Some(detail) = self.detail(instance, scan.scan_id, revision) {
            let kept = detail.index.findings().iter().filter(|indexed| keeps(indexed.without_proof()));
            return Ok(window.of(kept).map(IndexedFinding::to_finding));
        }
        let findings = Revision::load(instance, scan, Some(revision))?.findings()?;
        Ok(window.of(findings.into_iter().filter(keeps)))
    }

    /// A scan's inventory. If the scan has been read, its assessment need not be opened to find that.
    pub fn components(&self, instance: &Instance, scan: &ScanSummary) -> Result<Vec<Component>> {
        let image = match self.detail(instance, scan.scan_id, scan.revision) {
            Some(detail) => detail.assembled_image,
            None => Revision::load(instance, scan.clone(), None)?.assembled_image_hash()?,
        };
        inventory(instance.blobs(), image)
    }
}

/// Adds, by tenant, the scans that the records of one partition are about, from an offset up to where the catalog is.
fn add_touched_scans(
    log: &dyn Log,
    lag: &Lag,
    offset: i64,
    touched: &mut BTreeMap<String, BTreeSet<ScanId>>,
) -> Result<()> {
    let mut from = Position { topic: lag.topic.clone(), partition: lag.partition, offset };
    while from.offset < lag.next {
        let records = log.read(&from, RECORDS_PER_READ.min((lag.next - from.offset) as usize))?;
        from.offset = records.last().map_or(lag.next, |last| last.position.offset + 1);
        for context in records.into_iter().filter_map(|incoming| incoming.record.context) {
            touched.entry(context.tenant).or_default().extend(context.scan_id);
        }
    }
    Ok(())
}

fn baseline(detail: &ScanDetail) -> Baseline {
    let findings = detail.index.findings().iter().map(IndexedFinding::to_finding);
    Baseline { revision: detail.revision, findings: findings.map(|finding| (finding.key.clone(), finding)).collect() }
}
