//! Consumes the log again into fresh state, in memory, and computes every revision on the way. It writes no event.
//!
//! The order in which the uncertainty processor met its topics is not on the log, so each revision follows the feeds,
//! policy and evidence that its assessment recorded.

mod consumer;

use crate::ledger::RebuiltLedger;
use crate::live_state::{ComparedStores, StateComparison, StoreDigest, compare_analysis_stages, is_at_rest};
use crate::scores_topic::{SCORES, end_offsets};
use anyhow::Result;
use bytes::Bytes;
use consumer::{Consumer, RESCORES, State};
use proofline_core::{Cursors, Log, Store};
use proofline_image::LayerStore;
use proofline_ledger::state::{Index, LEAVES};
use proofline_pipeline::ProcessorFactory;
use proofline_proof::breakdown::Mismatch;
use proofline_proof::merkle::Leaf;
use proofline_schemas::events::Position;
use serde::{Deserialize, Serialize};
use std::collections::{BTreeMap, BTreeSet};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Depth {
    /// Only fold the events.
    State,
    /// Also match and score each revision again.
    Scores,
    /// Also analyse each image again.
    Images,
}

/// How far a replay has come. A snapshot stores it.
#[derive(Default, Serialize, Deserialize)]
pub struct LogReplay {
    cursors: Cursors,
    #[serde(rename = "chain")]
    ledger: RebuiltLedger,
    state: State,
}

#[derive(Default, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct LogSummary {
    pub matches: bool,
    pub events: u64,
    /// Each revision that was computed again, with the root that came of it.
    pub revisions: Vec<Leaf>,
    /// Those of them whose advisories were matched again too.
    pub rematched: usize,
    pub images_analysed: usize,
    /// The processors whose own state was compared with the rebuilt one. Only one that is at rest can be.
    pub state_compared: Vec<&'static str>,
    pub mismatches: Vec<Mismatch>,
}

/// The processors that run as they are, and those of their stores that no interleaving of topics changes.
fn rerun_processors() -> [ComparedStores; 3] {
    use proofline_catalog::state as catalog;
    use proofline_uncertainty::state as uncertainty;
    [
        ComparedStores { processor: "feeds", prefixes: vec![proofline_feeds::SNAPSHOT.stored_key()] },
        ComparedStores {
            processor: "uncertainty",
            prefixes: vec![
                uncertainty::SNAPSHOT.stored_key(),
                uncertainty::POLICY.stored_key(),
                uncertainty::EVIDENCE.all_groups().prefix(),
                uncertainty::ALL_SCANS.prefix(),
                uncertainty::SCANS_BY_PACKAGE.all_groups().prefix(),
                uncertainty::SCANS_BY_VULNERABILITY.all_groups().prefix(),
            ],
        },
        ComparedStores {
            processor: "catalog",
            prefixes: vec![
                catalog::SCANS.all_groups().prefix(),
                catalog::RETIRED.prefix(),
                catalog::REVISIONS.all_groups().prefix(),
                catalog::FINDINGS.all_groups().prefix(),
                catalog::POLICY.stored_key(),
                catalog::EVIDENCE.all_groups().prefix(),
            ],
        },
    ]
}

/// The processors whose state follows from the recorded scores, so that no key is needed.
fn signing_processors() -> [ComparedStores; 2] {
    [
        ComparedStores { processor: "score", prefixes: vec![proofline_score::SCANS.prefix()] },
        ComparedStores { processor: "ledger", prefixes: vec![LEAVES.prefix()] },
    ]
}

/// The topics whose events lead to scores.
fn cause_topics<'a>(log: &'a dyn Log, processors: &[String]) -> BTreeSet<&'a str> {
    let specs = processors.iter().filter_map(|name| log.topology().processor(name));
    let inputs = specs.flat_map(|spec| &spec.inputs).map(String::as_str);
    inputs.filter(|&topic| topic != SCORES && topic != RESCORES).collect()
}

impl LogReplay {
    pub fn revisions(&self) -> i64 {
        self.ledger.revisions() as i64
    }

    pub fn offsets(&self) -> Vec<Position> {
        [self.cursors.positions(), self.ledger.cursors.positions()].concat()
    }

    /// Goes on to the end of the log. `progress` is told the scores that are done, and then the scores in all.
    pub fn run(
        &mut self,
        log: &dyn Log,
        factory: &ProcessorFactory,
        depth: Depth,
        progress: &dyn Fn(u64, u64),
    ) -> Result<LogSummary> {
        let is_from_zero = self.offsets().is_empty();
        let names = rerun_processors().map(|stores| stores.processor.to_owned());
        let mut consumer = Consumer::new(log, &factory.store, factory.processors(&names)?, depth, &mut self.state);
        let causes = cause_topics(log, &names);

        let ledger_mismatches = self.ledger.advance(log, None, &mut |ledger| {
            let ends = end_offsets(log)?;
            let total: i64 = ends.values().sum();
            for topic in &causes {
                self.cursors.visit(log, topic, &BTreeMap::new(), |record| consumer.consume(&record, ledger))?;
            }
            self.cursors.visit(log, SCORES, &ends, |record| {
                let in_earlier_partitions: i64 = ends.range(..record.position.partition).map(|(_, end)| end).sum();
                progress((in_earlier_partitions + record.position.offset) as u64, total as u64);
                consumer.consume(&record, ledger)
            })
        })?;

        let mut summary = consumer.summary;
        summary.mismatches.extend(ledger_mismatches);
        if depth != Depth::State && summary.mismatches.is_empty() {
            // Restoring the analysis stages takes the whole log, which a replay from a snapshot means to skip.
            let analysis_store = if is_from_zero { Some(&factory.store) } else { None };
            let comparison = self.compare_with_live(log, analysis_store)?;
            summary.state_compared = comparison.compared;
            summary.mismatches = comparison.mismatches;
        }
        summary.matches = summary.mismatches.is_empty();
        Ok(summary)
    }

    fn compare_with_live(&self, log: &dyn Log, analysis_store: Option<&LayerStore>) -> Result<StateComparison> {
        let mut comparison = match analysis_store {
            Some(store) => compare_analysis_stages(log, store)?,
            None => StateComparison::default(),
        };
        for ComparedStores { processor, prefixes } in rerun_processors().into_iter().chain(signing_processors()) {
            if !is_at_rest(log, processor)? {
                continue;
            }
            comparison.compared.push(processor);
            for prefix in prefixes {
                let rebuilt = StoreDigest::of(processor, self.stored(processor, prefix)?)?;
                let live = StoreDigest::of_live(log, processor, prefix)?;
                comparison.mismatches.extend(rebuilt.difference(&live, processor));
            }
        }
        // What was written meanwhile is in the live state and not in ours, so then the comparison says nothing.
        for next in self.offsets() {
            if !log.read(&next, 1)?.is_empty() {
                return Ok(StateComparison::default());
            }
        }
        Ok(comparison)
    }

    /// One rebuilt store, as its processor would have stored it.
    fn stored(&self, processor: &str, prefix: &str) -> Result<Vec<(String, Bytes)>> {
        let mut stored = Vec::new();
        if processor == "score" {
            for (scan, last) in &self.state.scans {
                stored.push((proofline_score::SCANS.stored_key(scan), serde_json::to_vec(last)?.into()));
            }
        } else if processor == "ledger" {
            for (index, leaf) in (0..).zip(&self.ledger.leaves) {
                stored.push((LEAVES.stored_key(&Index(index)), leaf.to_bytes().into()));
            }
        } else if let Some(state) = self.state.processors.get(processor) {
            stored = state.scan(prefix)?;
        }
        Ok(stored)
    }
}
