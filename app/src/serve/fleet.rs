//! A tenant's scans at one moment, and the questions that are asked of them all.

use super::index::{Detail, Entry};
use super::memo::Memo;
use crate::holdings::{self, Hit, Upgrade};
use proofline_schemas::catalog::ScanSummary;
use proofline_schemas::report::UnknownKind;
use proofline_schemas::{Digest, Score, Timestamp};
use std::cmp::Reverse;
use std::sync::{Arc, OnceLock};

/// It keeps the answers that have been worked out.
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

impl Fleet {
    pub fn new(scans: Vec<Arc<Entry>>, is_warm: bool) -> Self {
        Self { scans, is_warm, ..Self::default() }
    }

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
