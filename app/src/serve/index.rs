//! Each tenant's fleet, in memory. It follows the catalog, and is built again at each start.
//!
//! A scan's summary is taken in at once. What it holds costs a few milliseconds to read, so that follows in the
//! background, and the last reading stands in meanwhile.

use super::lock;
use super::memo::Memo;
use crate::holdings::{self, Hit, Holdings, Pool, Upgrade};
use crate::revision::Revision;
use crate::site::Site;
use anyhow::Result;
use proofline_catalog::Reader;
use proofline_core::Log;
use proofline_schemas::catalog::ScanSummary;
use proofline_schemas::events::Position;
use proofline_schemas::report::UnknownKind;
use proofline_schemas::{Digest, ScanId, Score, Timestamp};
use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Mutex, OnceLock};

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
    /// The time and score of each revision, the oldest first.
    pub scores: Vec<(Timestamp, Score)>,
    pub holdings: Holdings,
    /// In the order of the revision's result.
    pub unknowns: Vec<(Score, UnknownKind)>,
}

/// A tenant's scans at one moment, with the answers that have been worked out from them.
#[derive(Default)]
pub struct Fleet {
    /// In the order of their ids.
    scans: Vec<Arc<Entry>>,
    pub is_warm: bool,
    ranking: OnceLock<Vec<u32>>,
    /// The name of each image in the ranking, in small letters.
    names: OnceLock<Vec<String>>,
    changes: Memo<Timestamp, Vec<Change>, 8>,
    upgrades: OnceLock<Vec<Upgrade>>,
    searches: Memo<String, Vec<(u32, Hit)>, 64>,
    unknowns: Memo<Option<UnknownKind>, Vec<(u32, u32)>, 6>,
    /// Whole answers, by their path and query.
    pub answers: Memo<String, bytes::Bytes, 64>,
}

/// How a scan has moved since some time.
pub struct Change {
    pub place: u32,
    /// How many revisions it had by then.
    pub earlier: usize,
    /// The score of the last of those, or else of its first.
    pub score_before: Score,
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
                let fleet =
                    || Fleet { scans: scans.values().cloned().collect(), is_warm: *is_warm, ..Fleet::default() };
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
        stale.iter().try_for_each(|(tenant, scan)| self.read(site, tenant, *scan))?;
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
        let revisions = catalog.revisions(summary)?.into_iter().filter(|entry| entry.revision <= summary.revision);
        let unknowns =
            revision.result()?.unknowns.into_iter().map(|scored| (scored.unknown.score, scored.unknown.kind));
        let pool = &mut *lock(&self.pool);
        // A scan's id covers its image and its analyzers, so its packages never change.
        let packages =
            detail.as_ref().map_or_else(|| pool.packages(&revision), |old| Ok(old.holdings.packages.clone()))?;
        Ok(Detail {
            revision: summary.revision,
            scores: revisions.map(|entry| (entry.at, entry.score)).collect(),
            holdings: Holdings::new(pool, findings, packages),
            unknowns: unknowns.collect(),
        })
    }

    /// The detail of this very revision, if it has been read.
    pub fn detail_of(&self, tenant: &str, scan: ScanId, revision: i32) -> Option<Arc<Detail>> {
        self.change(tenant, |tenant| tenant.scans.get(&scan)?.detail.clone())?.filter(|it| it.revision == revision)
    }
}

impl Fleet {
    pub fn at(&self, place: u32) -> &Entry {
        &self.scans[place as usize]
    }

    /// The scans that had no options of their own.
    pub fn members(&self) -> impl Iterator<Item = &Entry> {
        self.scans.iter().map(|entry| &**entry).filter(|entry| entry.summary.in_fleet)
    }

    fn details(&self) -> impl Iterator<Item = (u32, &Detail)> {
        let members = (0..).zip(&self.scans).filter(|(_, entry)| entry.summary.in_fleet);
        members.filter_map(|(place, entry)| Some((place, entry.detail.as_deref()?)))
    }

    /// How many members no search can see into.
    pub fn unread(&self) -> usize {
        self.members().filter(|entry| entry.detail.is_none()).count()
    }

    pub fn of_image(&self, digest: Digest) -> Vec<ScanSummary> {
        self.scans.iter().map(|entry| &entry.summary).filter(|scan| scan.image_digest == digest).cloned().collect()
    }

    /// The scans whose images have this in their names, in any case, the riskiest first.
    pub fn ranked(&self, part: &str) -> impl Iterator<Item = &Entry> {
        let rank = || ranked((0..).zip(&self.scans).map(|(place, entry)| (entry.summary.score, place)));
        let (ranking, part) = (self.ranking.get_or_init(rank), part.trim().to_ascii_lowercase());
        let names = self
            .names
            .get_or_init(|| ranking.iter().map(|place| self.at(*place).summary.image.to_ascii_lowercase()).collect());
        let finder = memchr::memmem::Finder::new(&part).into_owned();
        ranking
            .iter()
            .zip(names)
            .filter(move |(_, name)| part.is_empty() || finder.find(name.as_bytes()).is_some())
            .map(|(place, _)| self.at(*place))
    }

    /// The members that have a revision from that time on, the largest change first.
    pub fn changes(&self, since: Timestamp) -> Arc<Vec<Change>> {
        let changed = (0..).zip(&self.scans).filter(|(_, it)| it.summary.in_fleet && it.summary.updated_at >= since);
        let changes = changed.map(|(place, entry)| {
            let (now, earlier) = (&entry.summary, entry.scores().iter().take_while(|(at, _)| *at < since).count());
            let before = entry.scores().get(earlier.max(1) - 1).map_or(now.score, |(_, score)| *score);
            (
                ((now.score - before).max(before - now.score), now.revision > 1, now.score),
                Change { place, earlier, score_before: before },
            )
        });
        self.changes.get(since, || ranked(changes))
    }

    pub fn upgrades(&self) -> &[Upgrade] {
        let fleet = self.details().map(|(place, detail)| (self.at(place).summary.scan_id, &detail.holdings));
        self.upgrades.get_or_init(|| holdings::upgrades(fleet))
    }

    /// The place of each scan that holds a vulnerability or a package, the worst first.
    pub fn find(&self, name: &str) -> Arc<Vec<(u32, Hit)>> {
        let hits = self.details().flat_map(|(place, detail)| detail.holdings.find(name).map(move |hit| (place, hit)));
        self.searches.get(name.to_ascii_lowercase(), || ranked(hits.map(|(place, hit)| (hit.worst, (place, hit)))))
    }

    /// The place of each unknown's scan and its place in that scan, the highest score first.
    pub fn unknowns(&self, kind: Option<UnknownKind>) -> Arc<Vec<(u32, u32)>> {
        let all = self.details().flat_map(|(scan, detail)| {
            let wanted = (0..).zip(&detail.unknowns).filter(move |(_, (_, own))| kind.is_none_or(|kind| kind == *own));
            wanted.map(move |(place, (score, _))| (*score, (scan, place)))
        });
        self.unknowns.get(kind, || ranked(all))
    }
}

/// The highest key first. Equals keep their order.
fn ranked<K: Ord + Copy, T>(items: impl Iterator<Item = (K, T)>) -> Vec<T> {
    let mut items: Vec<_> = items.collect();
    items.sort_by_key(|(key, _)| Reverse(*key));
    items.into_iter().map(|(_, item)| item).collect()
}
