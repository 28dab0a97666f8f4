//! Compares rebuilt state with that of the live processors.

use crate::restore::StateRestorer;
use anyhow::{Context as _, Result};
use bytes::Bytes;
use proofline_core::{Log, Store, has_parked_events};
use proofline_image::LayerStore;
use proofline_proof::breakdown::Mismatch;
use proofline_proof::canonical;
use proofline_schemas::Digest;
use serde_json::Value;
use std::collections::BTreeSet;

/// The stores of one processor that are compared, by their prefixes.
pub struct ComparedStores {
    pub processor: &'static str,
    pub prefixes: Vec<&'static str>,
}

#[derive(Default)]
pub struct StateComparison {
    /// Only a processor that is at rest can be compared.
    pub compared: Vec<&'static str>,
    pub mismatches: Vec<Mismatch>,
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Entry {
    key: String,
    value: Digest,
}

/// The hash of each value in a store. Partitions that hold the same entry count as one.
pub struct StoreDigest(BTreeSet<Entry>);

impl StoreDigest {
    pub fn of(processor: &str, stored: Vec<(String, Bytes)>) -> Result<Self> {
        let mut entries = BTreeSet::new();
        for (key, json) in stored {
            let mut value: Value =
                serde_json::from_slice(&json).with_context(|| format!("the state of {processor} under {key}"))?;
            if processor == "score"
                && let Some(last_revision) = value.as_object_mut()
            {
                // It counts the assessments that changed nothing too.
                last_revision.remove("sequence");
            }
            entries.insert(Entry { key, value: Digest::of(&canonical::try_to_vec(&value)?) });
        }
        Ok(Self(entries))
    }

    pub fn of_live(log: &dyn Log, processor: &str, prefix: &str) -> Result<Self> {
        Self::of(processor, log.state(processor, prefix)?)
    }

    fn keep_keys_of(&mut self, other: &Self) {
        let keys: BTreeSet<_> = other.0.iter().map(|entry| &entry.key).collect();
        self.0.retain(|entry| keys.contains(&entry.key));
    }

    /// The first key under which this rebuilt store and the live one differ.
    pub fn difference(&self, live: &Self, processor: &str) -> Option<Mismatch> {
        let key = &self.0.symmetric_difference(&live.0).next()?.key;
        let value_only_in = |own: &Self, other: &Self| match own.0.difference(&other.0).find(|entry| entry.key == *key)
        {
            Some(entry) => entry.value.to_string(),
            None => "nothing else".to_owned(),
        };
        let place = format!("the state of {processor}");
        Some(Mismatch::new(&place, "", key, value_only_in(self, live), value_only_in(live, self)))
    }
}

pub fn is_at_rest(log: &dyn Log, processor: &str) -> Result<bool> {
    Ok(log.lag(processor)?.iter().all(|lag| lag.next == lag.end))
}

/// These stages would need an image to run, so their state is restored from what they emitted.
fn analysis_stages() -> [ComparedStores; 4] {
    [
        ComparedStores { processor: "resolve", prefixes: vec![proofline_resolve::SEEN.prefix()] },
        ComparedStores {
            processor: "extract",
            prefixes: vec![proofline_extract::LAYERS.prefix(), proofline_extract::DOWNLOADS.all_groups().prefix()],
        },
        ComparedStores { processor: "entropy", prefixes: vec![proofline_entropy::LAYERS.prefix()] },
        ComparedStores { processor: "graph", prefixes: vec![proofline_graph::SCANS.prefix()] },
    ]
}

fn holds_layer_results(prefix: &str) -> bool {
    prefix == proofline_extract::LAYERS.prefix() || prefix == proofline_entropy::LAYERS.prefix()
}

/// It reads the whole log.
pub fn compare_analysis_stages(log: &dyn Log, store: &LayerStore) -> Result<StateComparison> {
    let restorer = StateRestorer::new(log, store)?;
    let mut comparison = StateComparison::default();
    for ComparedStores { processor, prefixes } in analysis_stages() {
        let Some(spec) = log.topology().processor(processor) else { continue };
        if !is_at_rest(log, processor)? {
            continue;
        }
        let lag_before = log.lag(processor)?;
        let tasks = restorer.tasks(spec)?;
        let mut mismatches = Vec::new();
        for prefix in prefixes {
            let mut stored = Vec::new();
            for task in &tasks {
                stored.extend(task.state.scan(prefix)?);
            }
            let rebuilt = StoreDigest::of(processor, stored)?;
            let mut live = StoreDigest::of_live(log, processor, prefix)?;
            // What earlier analyzers found stays in the live state, where nothing reads it.
            if holds_layer_results(prefix) && restorer.has_outdated_scans() {
                live.keep_keys_of(&rebuilt);
            }
            mismatches.extend(rebuilt.difference(&live, processor));
        }
        if log.lag(processor)? != lag_before {
            continue;
        }
        // An event that waits for a retry may be answered while no offset moves.
        if !mismatches.is_empty() && has_parked_events(log, processor)? {
            continue;
        }
        comparison.compared.push(processor);
        comparison.mismatches.append(&mut mismatches);
    }
    Ok(comparison)
}
