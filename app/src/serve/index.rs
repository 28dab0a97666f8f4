//! Each tenant's fleet, in memory. It follows the catalog, and is built again at each start.
//!
//! A scan's summary is taken in at once. What it holds costs a few milliseconds to read, so that follows in the
//! background, and the last reading stands in meanwhile.

use super::fleet::Fleet;
use super::lock;
use crate::history;
use crate::holdings::{Holdings, Pool};
use crate::revision::{Revision, inventory};
use crate::site::Site;
use anyhow::Result;
use proofline_catalog::Reader;
use proofline_core::Log;
use proofline_schemas::catalog::ScanSummary;
use proofline_schemas::events::Position;
use proofline_schemas::report::{Finding, UnknownKind};
use proofline_schemas::{BlobHash, ScanId, Score, Timestamp};

use std::collections::{BTreeMap, BTreeSet};
use std::panic::resume_unwind;
use std::sync::{Arc, Mutex};

const RECORDS_PER_READ: usize = 256;
/// With more scans changed than this, all of a tenant's summaries are read in one call.
const MAX_SINGLE_READS: usize = 200;

#[derive(Default)]
pub struct Index {
    /// The next offset in each input of the catalog. It is held while summaries are read, so that none is missed.
    cursors: Mutex<BTreeMap<(String, i32), i64>>,
    tenants: Mutex<BTreeMap<String, Tenant>>,
    pool: Mutex<Pool>,
}

#[derive(Default)]
struct Tenant {
    scans: BTreeMap<ScanId, Arc<Entry>>,
    /// The scans whose detail is missing or older than their summary.
    stale: BTreeSet<ScanId>,
    /// Whether every scan has been read, or has failed to be, at least once.
    is_warm: bool,
    /// Made on the first question after a change.
    snapshot: Option<Arc<Fleet>>,
}

pub struct Entry {
    pub summary: ScanSummary,
    pub detail: Option<Arc<Detail>>,
}

pub struct Detail {
    pub revision: i32,
    pub graph: BlobHash,
    /// The time and score of each revision, the oldest first.
    pub scores: Vec<(Timestamp, Score)>,
    pub holdings: Holdings,
    /// In the order of the revision's result.
    pub unknowns: Vec<(Score, UnknownKind)>,
}

impl Detail {
    fn known(&self) -> history::Known {
        let findings =
            self.holdings.findings().map(|(it, proof_ref)| (it.key.clone(), Finding { proof_ref, ..it.clone() }));
        history::Known { revision: self.revision, findings: findings.collect() }
    }
}

impl Entry {
    /// The time and score of each revision that has been read, the oldest first.
    pub fn scores(&self) -> &[(Timestamp, Score)] {
        self.detail.as_ref().map_or(&[], |detail| &detail.scores)
    }
}

impl Tenant {
    fn put(&mut self, summary: ScanSummary) {
        let known = self.scans.get(&summary.scan_id);
        // A reader that was overtaken must not undo a later revision.
        if known.is_some_and(|known| known.summary == summary || known.summary.revision > summary.revision) {
            return;
        }
        let detail = known.and_then(|known| known.detail.clone());
        if detail.as_ref().is_none_or(|detail| detail.revision != summary.revision) {
            self.stale.insert(summary.scan_id);
        }
        self.scans.insert(summary.scan_id, Arc::new(Entry { summary, detail }));
        self.snapshot = None;
    }

    fn keep_only(&mut self, exists: impl Fn(&ScanId) -> bool) {
        self.scans.retain(|scan, _| exists(scan));
        self.snapshot = None;
    }
}

impl Index {
    fn change<T>(&self, tenant: &str, change: impl FnOnce(&mut Tenant) -> T) -> Option<T> {
        lock(&self.tenants).get_mut(tenant).map(change)
    }

    /// A tenant is followed from its first question on.
    pub fn fleet(&self, site: &Site) -> Result<Arc<Fleet>> {
        loop {
            let snapshot = self.change(&site.tenant, |Tenant { scans, is_warm, snapshot, .. }| {
                let fleet = || Fleet::new(scans.values().cloned().collect(), *is_warm);
                snapshot.get_or_insert_with(|| Arc::new(fleet())).clone()
            });
            if let Some(fleet) = snapshot {
                return Ok(fleet);
            }
            let (log, mut cursors) = (site.log()?, lock(&self.cursors));
            if cursors.is_empty() {
                cursors.extend(log.lag("catalog")?.into_iter().map(|lag| ((lag.topic, lag.partition), lag.next)));
            }
            if self.change(&site.tenant, |_| ()).is_none() {
                let mut tenant = Tenant::default();
                Reader { log, tenant: &site.tenant }.scans("")?.into_iter().for_each(|summary| tenant.put(summary));
                tenant.is_warm = tenant.stale.is_empty();
                lock(&self.tenants).insert(site.tenant.clone(), tenant);
            }
        }
    }

    /// Takes in the summaries that the catalog has changed since the last call.
    pub fn follow(&self, log: &dyn Log) -> Result<()> {
        let mut cursors = lock(&self.cursors);
        let (lags, mut touched) = (log.lag("catalog")?, BTreeMap::<String, BTreeSet<ScanId>>::new());
        for lag in &lags {
            let offset = cursors.get(&(lag.topic.clone(), lag.partition)).copied().unwrap_or(lag.next);
            let mut from = Position { topic: lag.topic.clone(), partition: lag.partition, offset };
            while from.offset < lag.next {
                let records = log.read(&from, RECORDS_PER_READ.min((lag.next - from.offset) as usize))?;
                from.offset = records.last().map_or(lag.next, |last| last.position.offset + 1);
                for context in records.into_iter().filter_map(|incoming| incoming.record.context) {
                    touched.entry(context.tenant).or_default().extend(context.scan_id);
                }
            }
        }
        for (name, scans) in touched.iter().filter(|(name, _)| self.change(name, |_| ()).is_some()) {
            let catalog = Reader { log, tenant: name };
            let summaries = match scans.len() > MAX_SINGLE_READS {
                true => catalog.scans("")?,
                false => scans.iter().filter_map(|scan| catalog.scan(*scan).transpose()).collect::<Result<_, _>>()?,
            };
            let found: BTreeSet<_> = summaries.iter().map(|summary| summary.scan_id).collect();
            self.change(name, |tenant| {
                let is_gone = |scan: &ScanId| scans.contains(scan) && !found.contains(scan);
                if scans.iter().any(|scan| is_gone(scan) && tenant.scans.contains_key(scan)) {
                    tenant.keep_only(|scan| !is_gone(scan));
                }
                summaries.into_iter().for_each(|summary| tenant.put(summary));
            });
        }
        cursors.extend(lags.into_iter().map(|lag| ((lag.topic, lag.partition), lag.next)));
        Ok(())
    }

    /// For a caller that has just been told of a result, and must find it in every list.
    pub fn take_in(&self, site: &Site, summary: ScanSummary) -> Result<()> {
        let scan = summary.scan_id;
        self.fleet(site)?;
        self.change(&site.tenant, |tenant| tenant.put(summary));
        self.read(site, &site.tenant, scan)
    }

    /// Reads up to `limit` stale scans of each tenant, and tells whether there was any.
    pub fn read_stale(&self, site: &Site, limit: usize) -> Result<bool> {
        let stale: Vec<_> = lock(&self.tenants)
            .iter()
            .flat_map(|(name, tenant)| tenant.stale.iter().take(limit).map(|scan| (name.clone(), *scan)))
            .collect();
        // Searches are refused until the first reading ends, so it takes every core. Later ones leave the rest to requests.
        let is_warm = lock(&self.tenants).values().all(|tenant| tenant.is_warm);
        let threads = if is_warm { 1 } else { std::thread::available_parallelism().map_or(1, usize::from) };
        let read = |share: &[(String, ScanId)]| share.iter().try_for_each(|(name, scan)| self.read(site, name, *scan));
        std::thread::scope(|scope| {
            let shares = stale.chunks(stale.len().div_ceil(threads).max(1));
            let readers: Vec<_> = shares.map(|share| scope.spawn(|| read(share))).collect();
            readers.into_iter().try_for_each(|reader| reader.join().unwrap_or_else(|panic| resume_unwind(panic)))
        })?;
        Ok(!stale.is_empty())
    }

    /// An outage is an error, and the scan is tried again. One that is damaged is left with no detail.
    fn read(&self, site: &Site, name: &str, scan: ScanId) -> Result<()> {
        let stale = |tenant: &mut Tenant| tenant.stale.contains(&scan).then(|| tenant.scans.get(&scan).cloned());
        let Some(entry) = self.change(name, stale).flatten() else { return Ok(()) };
        let catalog = Reader { log: site.log()?, tenant: name };
        let detail = match entry.as_ref().map(|entry| self.detail(site, catalog, entry)).transpose() {
            Err(error) if matches!(error.downcast_ref(), Some(proofline_blobs::BlobError::Unavailable { .. })) => {
                return Err(error);
            }
            Err(error) => {
                tracing::error!(%scan, error = format!("{error:#}"), "cannot read a scan, so searches leave it out");
                None
            }
            Ok(detail) => detail.map(Arc::new),
        };
        self.change(name, |tenant| {
            let now = tenant.scans.get_mut(&scan);
            let revision = |entry: &Entry| entry.summary.revision;
            if now.as_ref().is_none_or(|now| Some(revision(now)) == entry.as_deref().map(revision)) {
                now.into_iter()
                    .for_each(|now| *now = Arc::new(Entry { summary: now.summary.clone(), detail: detail.clone() }));
                tenant.stale.remove(&scan);
                (tenant.is_warm, tenant.snapshot) = (tenant.is_warm || tenant.stale.is_empty(), None);
            }
        });
        Ok(())
    }

    fn detail(&self, site: &Site, catalog: Reader, Entry { summary, detail }: &Entry) -> Result<Detail> {
        let revision = Revision::load(catalog, site.blobs(), summary.clone(), None)?;
        let findings = catalog.findings(summary, summary.revision)?;
        let mut revisions = catalog.revisions(summary)?;
        revisions.retain(|entry| entry.revision <= summary.revision);
        // Whoever asks for the history is told of any fault in it.
        let _ = history::prepare(catalog, site.blobs(), summary, &revisions, || {
            detail.as_deref().map(Detail::known).unwrap_or_default()
        });
        let unknowns =
            revision.result()?.unknowns.into_iter().map(|scored| (scored.unknown.score, scored.unknown.kind));
        let graph = revision.graph_hash()?;
        // A scan's id covers its image and its analyzers, so its packages never change.
        let packages = match detail {
            Some(old) => old.holdings.packages.clone(),
            None => inventory(site.blobs(), graph).map(|packages| lock(&self.pool).share_packages(packages))?,
        };
        Ok(Detail {
            revision: summary.revision,
            graph,
            scores: revisions.iter().map(|entry| (entry.at, entry.score)).collect(),
            holdings: Holdings::new(&mut lock(&self.pool), findings, packages),
            unknowns: unknowns.collect(),
        })
    }

    /// The detail of this very revision, if it has been read.
    pub fn detail_of(&self, tenant: &str, scan: ScanId, revision: i32) -> Option<Arc<Detail>> {
        self.change(tenant, |tenant| tenant.scans.get(&scan)?.detail.clone())?.filter(|it| it.revision == revision)
    }
}
