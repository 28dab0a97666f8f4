//! Measures reachability against a corpus whose answers the caller knows, and how many of its scores replay.

use super::exports::HTML;
use crate::commands::reach;
use crate::replay::replay;
use crate::serve::http::{Answer, Call, Document, NoQuery, Problem, Reply};
use crate::serve::page::escape;
use proofline_schemas::reach::Reachability;
use proofline_schemas::{ScanId, Score};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use std::time::Instant;

const MAX_CASES: usize = 500;
/// A rate that is more than this below its baseline is a regression.
const TOLERANCE: Score = Score::hundredths(1);

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Corpus {
    #[schemars(length(min = 1, max = MAX_CASES))]
    cases: Vec<Case>,
    /// The `rates` of an earlier run.
    baseline: Option<Rates>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Case {
    scan: String,
    /// A function's name.
    sink: String,
    /// Whether it truly runs.
    reachable: bool,
}

/// One that has nothing to be a share of is absent.
#[derive(Serialize, Deserialize, JsonSchema)]
struct Rates {
    /// Of the cases called reachable, the share that are.
    precision: Option<Score>,
    /// Of the cases that are reachable, the share called so.
    recall: Option<Score>,
    /// Of the corpus's scans, the share that replay.
    replay: Option<Score>,
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
struct Judged {
    scan_id: ScanId,
    sink: String,
    reachable: bool,
    class: Reachability,
    milliseconds: u64,
}

/// With `Accept: text/html`, a page.
#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Measures {
    rates: Rates,
    /// Cases that are reachable and were ruled out. There should be none.
    wrongly_ruled_out: usize,
    /// The median time from opening a stored scan to a proven path.
    milliseconds_to_path: Option<u64>,
    /// The rates that fell below the baseline.
    regressions: Vec<&'static str>,
    cases: Vec<Judged>,
}

impl Rates {
    fn named(&self) -> [(&'static str, Option<Score>); 3] {
        [("precision", self.precision), ("recall", self.recall), ("replay", self.replay)]
    }
}

pub fn run(call: &Call, _: NoQuery, Document(corpus): Document<Corpus>) -> Answer<Reply<Measures>> {
    if !(1..=MAX_CASES).contains(&corpus.cases.len()) || corpus.cases.iter().any(|case| case.sink.is_empty()) {
        return Err(Problem::unprocessable(format!("give 1 to {MAX_CASES} cases, each with a sink")));
    }
    let (mut cases, mut replays) = (Vec::new(), BTreeMap::new());
    for Case { scan, sink, reachable } in corpus.cases {
        let (started, revision) = (Instant::now(), call.revision(&scan, None)?);
        let (class, scan_id) = (reach::class_of(&call.site, &revision, &sink)?, revision.scan.scan_id);
        cases.push(Judged { scan_id, sink, reachable, class, milliseconds: started.elapsed().as_millis() as u64 });
        if let std::collections::btree_map::Entry::Vacant(slot) = replays.entry(scan_id) {
            slot.insert(replay(&revision)?.matches);
        }
    }
    let share = |part: usize, whole: usize| (whole > 0).then(|| Score::ratio(part as u64, whole as u64));
    let proven = || cases.iter().filter(|case| case.class == Reachability::Reachable);
    let (right, truly) =
        (proven().filter(|case| case.reachable).count(), || cases.iter().filter(|case| case.reachable));
    let rates = Rates {
        precision: share(right, proven().count()),
        recall: share(right, truly().count()),
        replay: share(replays.values().filter(|matches| **matches).count(), replays.len()),
    };
    let compared = corpus.baseline.iter().flat_map(|baseline| baseline.named().into_iter().zip(rates.named()));
    let fell =
        compared.filter(|((_, before), (_, now))| before.is_some_and(|it| it - now.unwrap_or_default() > TOLERANCE));
    let mut times: Vec<_> = proven().map(|case| case.milliseconds).collect();
    times.sort_unstable();
    let measures = Measures {
        regressions: fell.map(|((name, _), _)| name).collect(),
        wrongly_ruled_out: truly().filter(|case| case.class == Reachability::NotProvenReachable).count(),
        milliseconds_to_path: times.get(times.len() / 2).copied(),
        rates,
        cases,
    };
    if call.accepts("text/html") { Ok(Reply::other(HTML, page(&measures))) } else { Reply::json(&measures) }
}

fn page(Measures { rates, wrongly_ruled_out, regressions, cases, .. }: &Measures) -> String {
    let rate = |(name, rate): (&str, Option<Score>)| {
        let note = if regressions.contains(&name) { ", a regression" } else { "" };
        format!("<li>{name}: {}{note}", rate.map_or("no case".into(), |rate| rate.to_string()))
    };
    let row = |Judged { scan_id, sink, reachable, class, milliseconds }: &Judged| {
        format!("<tr><td>{scan_id}<td>{}<td>{reachable}<td>{class}<td>{milliseconds}\n", escape(sink))
    };
    format!(
        "<!doctype html><html lang=en><meta charset=utf-8><title>Reachability benchmark</title><h1>Reachability benchmark</h1>\n\
         <ul>{}<li>wrongly ruled out: {wrongly_ruled_out}</ul>\n\
         <table><tr><th>Scan<th>Sink<th>Truly reachable<th>Class<th>Milliseconds\n{}</table>\n",
        rates.named().map(rate).concat(),
        cases.iter().map(row).collect::<String>()
    )
}
