//! Holds rebuilt state against that of the live processors.

use super::recall::Recaller;
use crate::site::Site;
use anyhow::{Context as _, Result};
use proofline_core::{Log, Store};
use proofline_proof::canonical;
use proofline_proof::ledger::Mismatch;
use proofline_schemas::Digest;
use serde_json::Value;
use std::collections::BTreeSet;

/// The stages that would need an image to run. Their state is recalled from what they emitted, which takes the whole log.
const RECALLED: [(&str, &[&str]); 4] =
    [("resolve", &["seen/"]), ("extract", &["layer/", "download/"]), ("entropy", &["layer/"]), ("graph", &["scan/"])];

pub fn is_at_rest(log: &dyn Log, processor: &str) -> Result<bool> {
    Ok(log.lag(processor)?.iter().all(|lag| lag.next == lag.end))
}

/// The stages that were compared, and how they differ.
pub fn compare_analysis_stages(site: &Site) -> Result<(Vec<&'static str>, Vec<Mismatch>)> {
    let (log, recaller, (mut compared, mut mismatches)) =
        (site.log()?, Recaller::new(site)?, <(Vec<_>, Vec<_>)>::default());
    for (name, prefixes) in RECALLED {
        let (Some(spec), true) = (log.topology().processor(name), is_at_rest(log, name)?) else { continue };
        let (before, tasks, mut found) = (log.lag(name)?, recaller.tasks(spec)?, Vec::new());
        for prefix in prefixes {
            let entries = tasks.iter().map(|task| task.state.scan(prefix)).collect::<Result<Vec<_>, _>>()?;
            let (rebuilt, mut live) = (parsed(name, entries.concat())?, parsed(name, log.state(name, prefix)?)?);
            // What earlier analyzers found stays in the live state, where nothing reads it.
            if *prefix == "layer/" && !recaller.outdated.is_empty() {
                let keys: BTreeSet<_> = rebuilt.iter().map(|(key, _)| key).collect();
                live.retain(|(key, _)| keys.contains(key));
            }
            found.extend(state_difference(name, &rebuilt, &live));
        }
        // An event that waits for a retry may be answered while no offset moves.
        if log.lag(name)? == before && (found.is_empty() || log.state(name, "@parked/")?.is_empty()) {
            compared.push(name);
            mismatches.append(&mut found);
        }
    }
    Ok((compared, mismatches))
}

/// The hash of each value, by its key. Partitions that hold the same entry count as one.
pub type Entries = BTreeSet<(String, Digest)>;

pub fn parsed(processor: &str, entries: Vec<(String, bytes::Bytes)>) -> Result<Entries> {
    let hash = |(key, json): (String, bytes::Bytes)| {
        let mut value: Value =
            serde_json::from_slice(&json).with_context(|| format!("the state of {processor} under {key}"))?;
        if let Some(last) = value.as_object_mut().filter(|_| processor == "score") {
            // It counts the assessments that changed nothing too.
            last.remove("sequence");
        }
        Ok((key, Digest::of(&canonical::try_to_vec(&value)?)))
    };
    entries.into_iter().map(hash).collect()
}

pub fn state_difference(processor: &str, rebuilt: &Entries, live: &Entries) -> Option<Mismatch> {
    let (key, _) = rebuilt.symmetric_difference(live).next()?;
    let value = |own: &Entries, other| {
        own.difference(other).find(|entry| entry.0 == *key).map_or("nothing else".into(), |entry| entry.1.to_string())
    };
    Some(Mismatch::new(&format!("the state of {processor}"), "", key, value(rebuilt, live), value(live, rebuilt)))
}
