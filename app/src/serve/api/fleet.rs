//! Questions about every image at once.

use crate::commands::unknowns;
use crate::holdings::{Holder, Upgrade};
use crate::serve::fleet::Fleet;
use crate::serve::http::{Answer, Call, Page, Problem, Reply};
use crate::serve::index::Entry;
use proofline_schemas::catalog::ScanSummary;
use proofline_schemas::report::{UnknownKind, Verdict};
use proofline_schemas::{Score, Timestamp};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::sync::Arc;

const DAY: i64 = 86_400;
const TREND_DAYS: i64 = 30;
const TREND_REVISIONS: usize = 20;

impl Call<'_> {
    fn fleet(&self) -> Answer<Arc<Fleet>> {
        Ok(self.server.index.fleet(&self.site)?)
    }

    /// A search of half the fleet would make the other half look clean.
    fn whole_fleet(&self) -> Answer<Arc<Fleet>> {
        match self.fleet()? {
            fleet if fleet.is_warm => Ok(fleet),
            fleet => Err(Problem::unavailable(format!(
                "the server has just started, and has {} scans left to read",
                fleet.unread()
            ))),
        }
    }
}

fn today() -> i64 {
    Timestamp::now().0.div_euclid(DAY) * DAY
}

/// Works an answer out once for each state of the fleet.
fn remembered<T: Serialize>(call: &Call, fleet: &Fleet, compute: impl FnOnce() -> Answer<T>) -> Answer<Reply<T>> {
    let encode = || Ok::<_, Problem>(serde_json::to_vec(&compute()?)?.into());
    Ok(Reply::encoded(bytes::Bytes::clone(&*fleet.answers.try_get(format!("{} {}", today(), call.uri), encode)?)))
}

#[derive(Deserialize, JsonSchema)]
pub struct ScanFilter {
    /// A part of the image's name.
    q: Option<String>,
    verdict: Option<Verdict>,
    /// Include the scans that had options of their own.
    all: Option<bool>,
}

#[derive(Serialize, JsonSchema)]
pub struct RankedScan {
    #[serde(flatten)]
    summary: ScanSummary,
    /// The scores of its last revisions, the oldest first.
    trend: Vec<Score>,
}

pub fn list(call: &Call, filter: ScanFilter) -> Answer<Reply<Page<RankedScan>>> {
    let keeps = |Entry { summary, .. }: &&Entry| {
        (summary.in_fleet || filter.all == Some(true))
            && filter.verdict.is_none_or(|verdict| summary.verdict == verdict)
    };
    let ranked = |entry: &Entry| {
        let recent = entry.scores().iter().skip(entry.scores().len().saturating_sub(TREND_REVISIONS));
        RankedScan { summary: entry.summary.clone(), trend: recent.map(|(_, score)| *score).collect() }
    };
    Reply::json(&call.page(call.fleet()?.ranked(filter.q.as_deref().unwrap_or_default()).filter(keeps))?.map(ranked))
}

#[derive(Default, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Overview {
    images: usize,
    verdicts: BTreeMap<Verdict, usize>,
    open_findings: i64,
    /// This and the next two are among the open ones.
    reachable: i64,
    fixable: i64,
    kev: i64,
    /// The days (UTC) on which there was any image. Empty until the server has read every scan.
    trend: Vec<Day>,
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Day {
    day: Timestamp,
    images: usize,
    /// At the day's end.
    mean_score: Score,
}

pub fn overview(call: &Call, _: crate::serve::http::NoQuery) -> Answer<Reply<Overview>> {
    let fleet = call.fleet()?;
    remembered(call, &fleet, || {
        let (mut overview, first_day) = (Overview::default(), today() - (TREND_DAYS - 1) * DAY);
        // What each day adds to the count of images and to the sum of their scores.
        let mut steps = [(0, Score::ZERO); TREND_DAYS as usize];
        for entry @ Entry { summary: ScanSummary { verdict, findings, .. }, .. } in fleet.members() {
            overview.images += 1;
            *overview.verdicts.entry(*verdict).or_default() += 1;
            overview.open_findings += i64::from(findings.open);
            overview.reachable += i64::from(findings.reachable);
            overview.fixable += i64::from(findings.fixable);
            overview.kev += i64::from(findings.kev);
            let mut last = None;
            for (at, score) in entry.scores() {
                let (images, sum) = &mut steps[((at.0 - first_day) / DAY).clamp(0, TREND_DAYS - 1) as usize];
                (*images, *sum) = (*images + usize::from(last.is_none()), *sum + *score - last.unwrap_or_default());
                last = Some(*score);
            }
        }
        let (mut images, mut sum) = (0, Score::ZERO);
        for (number, step) in (0..).zip(steps) {
            (images, sum) = (images + step.0, sum + step.1);
            let day =
                Day { day: Timestamp(first_day + number * DAY), images, mean_score: sum.scaled(1, images as u64) };
            overview.trend.extend((images > 0 && fleet.is_warm).then_some(day));
        }
        Ok(overview)
    })
}

#[derive(Deserialize, JsonSchema)]
pub struct Since {
    /// The start of today (UTC) by default.
    since: Option<Timestamp>,
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct ChangedScan {
    #[serde(flatten)]
    summary: ScanSummary,
    /// The revision to compare with: the last one before that time, or else the scan's first.
    revision_before: usize,
    score_before: Score,
    /// It was first scanned since then.
    is_new: bool,
}

pub fn changes(call: &Call, query: Since) -> Answer<Reply<Page<ChangedScan>>> {
    let (fleet, since) = (call.whole_fleet()?, query.since.unwrap_or(Timestamp(today())));
    Reply::json(&call.page(fleet.changes(since).iter())?.map(|change| ChangedScan {
        summary: fleet.at(change.place).summary.clone(),
        revision_before: change.earlier.max(1),
        score_before: change.score_before,
        is_new: change.earlier == 0,
    }))
}

#[derive(Deserialize, JsonSchema)]
pub struct Search {
    /// A vulnerability's id or alias, or a package's name.
    name: String,
    /// Only where a path to the vulnerable function is proven.
    reachable: Option<bool>,
}

pub fn find(call: &Call, Search { name, reachable }: Search) -> Answer<Reply<Page<Holder>>> {
    let fleet = call.whole_fleet()?;
    remembered(call, &fleet, || {
        let hits = fleet.find(name.trim());
        let hits = hits.iter().filter(|(_, hit)| hit.is_reachable || reachable != Some(true));
        let page = call.page(hits)?.try_map(|(place, hit)| {
            let Entry { summary, detail } = fleet.at(*place);
            Ok(detail
                .as_ref()
                .ok_or_else(|| anyhow::anyhow!("a search hit a scan that has not been read"))?
                .holdings
                .holder(summary, *hit))
        })?;
        Ok(Page { unread: fleet.unread(), ..page })
    })
}

#[derive(Deserialize, JsonSchema)]
pub struct UpgradeQuery {
    /// Fill in `scans`, which is long in a large fleet.
    scans: Option<bool>,
}

pub fn upgrades(call: &Call, query: UpgradeQuery) -> Answer<Reply<Page<Upgrade>>> {
    let fleet = call.whole_fleet()?;
    let shown = |upgrade @ Upgrade { package, line, to, scans, .. }: &Upgrade| Upgrade {
        package: package.clone(),
        line: line.clone(),
        to: to.clone(),
        scans: if query.scans == Some(true) { scans.clone() } else { Vec::new() },
        ..*upgrade
    };
    Reply::json(&Page { unread: fleet.unread(), ..call.page(fleet.upgrades())?.map(shown) })
}

#[derive(Deserialize, JsonSchema)]
pub struct UnknownFilter {
    /// One scan. The fleet by default.
    scan: Option<String>,
    kind: Option<UnknownKind>,
    #[expect(dead_code, reason = "there is one order, and any other is refused")]
    sort: Option<Order>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
enum Order {
    Score,
}

pub fn unknowns(call: &Call, UnknownFilter { scan, kind, .. }: UnknownFilter) -> Answer<Reply<Page<unknowns::Entry>>> {
    if let Some(scan) = scan {
        let mut entries = unknowns::of_revision(&call.revision(&scan, None)?)?;
        entries.sort_by_key(|entry| Reverse(entry.unknown.score));
        return Reply::json(
            &call.page(entries.into_iter().filter(|entry| kind.is_none_or(|kind| entry.unknown.kind == kind)))?,
        );
    }
    let fleet = call.whole_fleet()?;
    remembered(call, &fleet, || {
        let (places, mut read) = (fleet.unknowns(kind), BTreeMap::new());
        let page = call.page(places.iter())?.try_map(|(scan, place)| {
            let Entry { summary, detail } = fleet.at(*scan);
            if !read.contains_key(scan) {
                let revision = call.revision_of(summary.clone(), detail.as_ref().map(|detail| detail.revision))?;
                read.insert(*scan, unknowns::of_revision(&revision)?);
            }
            Ok(read[scan][*place as usize].clone())
        })?;
        Ok(Page { unread: fleet.unread(), ..page })
    })
}
