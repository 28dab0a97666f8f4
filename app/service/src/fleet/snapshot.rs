//! A tenant's scans at one moment, and the questions that are asked of them all.

use super::scan_index::{Hit, ScanIndex};
use super::upgrades::rank_upgrades;
use crate::instance::Instance;
use crate::revision::Revision;
use crate::sync::{cached, small_cache};
use crate::unknowns;
use anyhow::{Context, Result};
use bytes::Bytes;
use proofline_api::Page;
use proofline_api::fleet::*;
use proofline_schemas::catalog::ScanSummary;
use proofline_schemas::report::UnknownKind;
use proofline_schemas::{BlobHash, Digest, Score, Timestamp};
use quick_cache::sync::Cache;
use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::sync::{Arc, OnceLock};

const DAY: i64 = 86_400;
const TREND_DAYS: i64 = 30;
const TREND_REVISIONS: usize = 20;

/// In UTC.
pub fn start_of_today() -> Timestamp {
    Timestamp(Timestamp::now().0.div_euclid(DAY) * DAY)
}

/// The part of a list that a caller wants.
#[derive(Clone, Copy)]
pub struct Window {
    pub offset: usize,
    pub limit: usize,
}

impl Window {
    pub fn of<T>(self, list: impl IntoIterator<Item = T>) -> Page<T> {
        Page::of(list, self.offset, self.limit)
    }
}

pub struct IndexedScan {
    pub summary: ScanSummary,
    /// Absent until the scan has been read. It may be of an earlier revision than the summary.
    pub detail: Option<Arc<ScanDetail>>,
}

pub struct ScanDetail {
    pub revision: i32,
    pub assembled_image: BlobHash,
    /// One for each revision, the oldest first.
    pub scores: Vec<DatedScore>,
    pub index: ScanIndex,
    /// In the order of the revision's result.
    pub unknowns: Vec<UnknownSummary>,
}

pub struct DatedScore {
    pub at: Timestamp,
    pub score: Score,
}

pub struct UnknownSummary {
    pub score: Score,
    pub kind: UnknownKind,
}

impl IndexedScan {
    /// Of the revisions that have been read, the oldest first.
    fn scores(&self) -> &[DatedScore] {
        self.detail.as_ref().map_or(&[], |detail| &detail.scores)
    }
}

/// A scan's index in a snapshot.
type ScanNumber = u32;

struct RankedName {
    scan: ScanNumber,
    lowercase_image: String,
}

/// How a scan has moved since some time.
struct Change {
    scan: ScanNumber,
    /// How many revisions it had by then.
    earlier_revisions: usize,
    /// The score of the last of those, or else of its first.
    score_before: Score,
}

struct ScanHit {
    scan: ScanNumber,
    hit: Hit,
}

struct UnknownRef {
    scan: ScanNumber,
    /// Its index among the scan's unknowns.
    index: u32,
}

/// It keeps the answers that have been worked out, and is replaced whenever a scan changes.
pub struct FleetSnapshot {
    /// In the order of their ids.
    scans: Vec<Arc<IndexedScan>>,
    /// Whether every scan has been read, or has failed to be, at least once.
    pub is_warm: bool,
    ranking: OnceLock<Vec<RankedName>>,
    upgrades: OnceLock<Vec<Upgrade>>,
    changes: Cache<Timestamp, Arc<Vec<Change>>>,
    searches: Cache<String, Arc<Vec<ScanHit>>>,
    unknowns: Cache<Option<UnknownKind>, Arc<Vec<UnknownRef>>>,
    /// For a caller to keep whole encoded answers in.
    pub answers: Cache<String, Bytes>,
}

impl FleetSnapshot {
    pub(super) fn new(scans: Vec<Arc<IndexedScan>>, is_warm: bool) -> Self {
        Self {
            scans,
            is_warm,
            ranking: OnceLock::new(),
            upgrades: OnceLock::new(),
            changes: small_cache(8),
            searches: small_cache(64),
            unknowns: small_cache(8),
            answers: small_cache(64),
        }
    }

    fn scan(&self, number: ScanNumber) -> &IndexedScan {
        &self.scans[number as usize]
    }

    /// The scans that had no options of their own.
    fn members(&self) -> impl Iterator<Item = (ScanNumber, &IndexedScan)> {
        let numbered = (0..).zip(self.scans.iter().map(Arc::as_ref));
        numbered.filter(|(_, scan)| scan.summary.in_fleet)
    }

    /// The members that have been read.
    fn details(&self) -> impl Iterator<Item = (ScanNumber, &ScanDetail)> {
        self.members().filter_map(|(number, scan)| Some((number, scan.detail.as_deref()?)))
    }

    /// How many members no search can see into.
    pub fn unread(&self) -> usize {
        self.members().filter(|(_, scan)| scan.detail.is_none()).count()
    }

    pub fn scans_of_image(&self, digest: Digest) -> Vec<ScanSummary> {
        let summaries = self.scans.iter().map(|scan| &scan.summary);
        summaries.filter(|summary| summary.image_digest == digest).cloned().collect()
    }

    /// The riskiest first.
    pub fn list(&self, filter: &ScanFilter, window: Window) -> Page<RankedScan> {
        let part_of_name = filter.q.as_deref().unwrap_or_default().trim().to_ascii_lowercase();
        let finder = memchr::memmem::Finder::new(&part_of_name);
        let has_name =
            |ranked: &&RankedName| part_of_name.is_empty() || finder.find(ranked.lowercase_image.as_bytes()).is_some();
        let is_wanted = |IndexedScan { summary, .. }: &&IndexedScan| {
            (summary.in_fleet || filter.all == Some(true))
                && filter.verdict.is_none_or(|verdict| summary.verdict == verdict)
        };
        let scans = self.ranking().iter().filter(has_name).map(|ranked| self.scan(ranked.scan)).filter(is_wanted);
        window.of(scans).map(|scan| {
            let scores = scan.scores();
            let recent = &scores[scores.len().saturating_sub(TREND_REVISIONS)..];
            RankedScan { summary: scan.summary.clone(), trend: recent.iter().map(|dated| dated.score).collect() }
        })
    }

    fn ranking(&self) -> &[RankedName] {
        self.ranking.get_or_init(|| {
            let scored = (0..).zip(&self.scans).map(|(number, scan)| (scan.summary.score, number));
            let with_name =
                |scan| RankedName { scan, lowercase_image: self.scan(scan).summary.image.to_ascii_lowercase() };
            highest_first(scored).into_iter().map(with_name).collect()
        })
    }

    pub fn overview(&self) -> Overview {
        let mut overview = Overview::default();
        for (_, IndexedScan { summary, .. }) in self.members() {
            overview.images += 1;
            *overview.verdicts.entry(summary.verdict).or_default() += 1;
            overview.open_findings += i64::from(summary.findings.open);
            overview.reachable += i64::from(summary.findings.reachable);
            overview.fixable += i64::from(summary.findings.fixable);
            overview.kev += i64::from(summary.findings.kev);
        }
        if self.is_warm {
            overview.trend = self.trend();
        }
        overview
    }

    /// The mean score at the end of each of the last days.
    fn trend(&self) -> Vec<Day> {
        let first_day = start_of_today().0 - (TREND_DAYS - 1) * DAY;
        // What each day adds to the count of images, and to the sum of their scores.
        let mut new_images = [0; TREND_DAYS as usize];
        let mut score_changes = [Score::ZERO; TREND_DAYS as usize];
        for (_, scan) in self.members() {
            let mut previous = None;
            for &DatedScore { at, score } in scan.scores() {
                let day = ((at.0 - first_day) / DAY).clamp(0, TREND_DAYS - 1) as usize;
                if previous.is_none() {
                    new_images[day] += 1;
                }
                score_changes[day] = score_changes[day] + score - previous.unwrap_or_default();
                previous = Some(score);
            }
        }

        let mut trend = Vec::new();
        let mut images = 0;
        let mut sum = Score::ZERO;
        for day in 0..TREND_DAYS {
            images += new_images[day as usize];
            sum = sum + score_changes[day as usize];
            if images > 0 {
                trend.push(Day {
                    day: Timestamp(first_day + day * DAY),
                    images,
                    mean_score: sum.scaled(1, images as u64),
                });
            }
        }
        trend
    }

    /// The members that have a revision from that time on, the largest change first.
    pub fn changes(&self, since: Timestamp, window: Window) -> Page<ChangedScan> {
        let changes = cached(&self.changes, &since, || {
            let changed = self.members().filter(|(_, scan)| scan.summary.updated_at >= since);
            highest_first(changed.map(|(number, scan)| {
                let now = &scan.summary;
                let earlier_revisions = scan.scores().iter().take_while(|dated| dated.at < since).count();
                let before = scan.scores().get(earlier_revisions.saturating_sub(1));
                let score_before = before.map_or(now.score, |dated| dated.score);
                let size = (now.score - score_before).max(score_before - now.score);
                let was_rescored = now.revision > 1;
                ((size, was_rescored, now.score), Change { scan: number, earlier_revisions, score_before })
            }))
        });
        window.of(changes.iter()).map(|change| ChangedScan {
            summary: self.scan(change.scan).summary.clone(),
            revision_before: change.earlier_revisions.max(1),
            score_before: change.score_before,
            is_new: change.earlier_revisions == 0,
        })
    }

    pub fn upgrades(&self, query: &UpgradeQuery, window: Window) -> Page<Upgrade> {
        let upgrades = self.upgrades.get_or_init(|| {
            rank_upgrades(self.details().map(|(scan, detail)| (self.scan(scan).summary.scan_id, detail.index.fixes())))
        });
        let page = window.of(upgrades).map(|upgrade| Upgrade {
            package: upgrade.package.clone(),
            line: upgrade.line.clone(),
            to: upgrade.to.clone(),
            scans: if query.scans == Some(true) { upgrade.scans.clone() } else { Vec::new() },
            ..*upgrade
        });
        Page { unread: self.unread(), ..page }
    }

    /// Where a vulnerability or a package occurs, the worst first.
    pub fn search(&self, search: &Search, window: Window) -> Result<Page<Occurrence>> {
        let name = search.name.trim().to_ascii_lowercase();
        let hits = cached(&self.searches, &name, || {
            let mut ranked = Vec::new();
            for (scan, detail) in self.details() {
                ranked.extend(detail.index.find(&name).map(|hit| (hit.worst, ScanHit { scan, hit })));
            }
            highest_first(ranked)
        });
        let wanted = hits.iter().filter(|found| found.hit.answers(search));
        let page = window.of(wanted).try_map(|found| {
            let IndexedScan { summary, detail } = self.scan(found.scan);
            let detail = detail.as_ref().context("a search hit a scan that has not been read")?;
            anyhow::Ok(detail.index.occurrence(summary, found.hit))
        })?;
        Ok(Page { unread: self.unread(), ..page })
    }

    /// The highest score first. Only the scans on the page are read again.
    pub fn unknowns(
        &self,
        instance: &Instance,
        kind: Option<UnknownKind>,
        window: Window,
    ) -> Result<Page<UnknownEntry>> {
        let ranked = cached(&self.unknowns, &kind, || {
            let mut ranked = Vec::new();
            for (scan, detail) in self.details() {
                for (index, unknown) in (0..).zip(&detail.unknowns) {
                    if kind.is_none_or(|kind| kind == unknown.kind) {
                        ranked.push((unknown.score, UnknownRef { scan, index }));
                    }
                }
            }
            highest_first(ranked)
        });
        let mut read = BTreeMap::new();
        let page = window.of(ranked.iter()).try_map(|unknown| {
            let entries = match read.entry(unknown.scan) {
                Entry::Occupied(known) => known.into_mut(),
                Entry::Vacant(slot) => slot.insert(self.read_unknowns(instance, unknown.scan)?),
            };
            anyhow::Ok(entries[unknown.index as usize].clone())
        })?;
        Ok(Page { unread: self.unread(), ..page })
    }

    fn read_unknowns(&self, instance: &Instance, scan: ScanNumber) -> Result<Vec<UnknownEntry>> {
        let IndexedScan { summary, detail } = self.scan(scan);
        let number = detail.as_ref().map(|detail| detail.revision);
        unknowns::of_revision(&Revision::load(instance, summary.clone(), number)?)
    }
}

/// Sorts items by the key that comes with each. Equals keep their order.
fn highest_first<K: Ord + Copy, T>(keyed: impl IntoIterator<Item = (K, T)>) -> Vec<T> {
    let mut keyed: Vec<_> = keyed.into_iter().collect();
    keyed.sort_by_key(|(key, _)| Reverse(*key));
    keyed.into_iter().map(|(_, item)| item).collect()
}
