//! Measures reachability against a corpus whose answers the caller knows, and how many of its scores replay.

use crate::revision::Revision;
use crate::{reach, replay};
use anyhow::Result;
use proofline_api::bench::{Case, Judged, Measures, Rates};
use proofline_schemas::reach::Reachability;
use proofline_schemas::{ScanId, Score};
use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::time::Instant;

/// A rate that is more than this below its baseline is a regression.
const TOLERANCE: Score = Score::hundredths(1);

#[derive(Default)]
pub struct Benchmark {
    cases: Vec<Judged>,
    /// Whether each scan of the corpus replays.
    replays: BTreeMap<ScanId, bool>,
}

impl Benchmark {
    /// `started` is when the caller began to open the revision.
    pub fn judge(&mut self, case: Case, revision: &Revision, started: Instant) -> Result<()> {
        let scan_id = revision.scan.scan_id;
        let class = reach::path_to(revision, &case.sink)?.class;
        let milliseconds = started.elapsed().as_millis() as u64;
        self.cases.push(Judged { scan_id, sink: case.sink, reachable: case.reachable, class, milliseconds });
        if let Entry::Vacant(slot) = self.replays.entry(scan_id) {
            slot.insert(replay::of_revision(revision)?.matches);
        }
        Ok(())
    }

    pub fn measures(self, baseline: Option<&Rates>) -> Measures {
        let proven: Vec<_> = self.cases.iter().filter(|case| case.class == Reachability::Reachable).collect();
        let truly_reachable: Vec<_> = self.cases.iter().filter(|case| case.reachable).collect();
        let rightly_proven = proven.iter().filter(|case| case.reachable).count();
        let replaying = self.replays.values().filter(|&&matches| matches).count();
        let rates = Rates {
            precision: share(rightly_proven, proven.len()),
            recall: share(rightly_proven, truly_reachable.len()),
            replay: share(replaying, self.replays.len()),
        };
        let mut times: Vec<_> = proven.iter().map(|case| case.milliseconds).collect();
        times.sort_unstable();
        let wrongly_ruled_out = truly_reachable.iter().filter(|case| case.class == Reachability::NotProvenReachable);
        Measures {
            regressions: baseline.map(|baseline| regressions(baseline, &rates)).unwrap_or_default(),
            wrongly_ruled_out: wrongly_ruled_out.count(),
            milliseconds_to_path: times.get(times.len() / 2).copied(),
            rates,
            cases: self.cases,
        }
    }
}

fn share(part: usize, whole: usize) -> Option<Score> {
    if whole == 0 { None } else { Some(Score::ratio(part as u64, whole as u64)) }
}

fn regressions(baseline: &Rates, rates: &Rates) -> Vec<&'static str> {
    let mut names = Vec::new();
    for (before, now) in baseline.named().into_iter().zip(rates.named()) {
        if before.rate.is_some_and(|rate| rate - now.rate.unwrap_or_default() > TOLERANCE) {
            names.push(before.name);
        }
    }
    names
}
