//! Puts feeds in force.

use crate::instance::Instance;
use crate::waiting;
use anyhow::{Result, bail};
use proofline_advisories::Imported;
use proofline_api::feeds::FeedChange;
use proofline_core::LogExt;
use proofline_schemas::Timestamp;
use proofline_schemas::advisory::FeedSource;
use proofline_schemas::events::{Context, FeedImported};

pub fn in_force(instance: &Instance) -> Result<Vec<FeedSource>> {
    let snapshot = proofline_feeds::SNAPSHOT.read(instance.log()?)?;
    Ok(snapshot.unwrap_or_default().sources)
}

/// A newer feed with less than half the records would make most findings vanish.
pub(super) fn refuse_loss(in_force: &[FeedSource], new: &Imported, change: FeedChange) -> Result<()> {
    if change.accept_loss {
        return Ok(());
    }
    for old in in_force.iter().filter(|old| old.name == new.name) {
        if old.as_of < new.as_of && new.records * 2 < old.records as u64 {
            let records = proofline_text::counted(new.records, "record");
            bail!(
                "the new {} has {records}, and the copy in force {}; if it is whole, add --accept-loss",
                new.name,
                old.records
            );
        }
    }
    Ok(())
}

pub(super) fn publish(instance: &Instance, imported: &[&Imported], change: FeedChange) -> Result<()> {
    for source in imported {
        for warning in &source.warnings {
            instance.reporter.warn(&format!("{}: {warning}", source.name));
        }
        instance.blobs().put(&source.bytes)?;
    }
    let sources: Vec<_> = imported.iter().map(|source| source.describe()).collect();
    instance.log()?.publish(&Context::shared(), FeedImported { sources: sources.clone(), at: Timestamp::now() })?;

    if change.wait {
        waiting::settle(instance, &["feeds", "uncertainty", "score", "catalog"])?;
    } else if instance.is_on_kafka() {
        return Ok(());
    } else {
        // No worker would do it, and the feeds must be in force for the next command.
        waiting::settle(instance, &["feeds"])?;
    }
    let now_in_force = in_force(instance)?;
    for FeedSource { name, as_of, .. } in sources.iter().filter(|source| !now_in_force.contains(source)) {
        let kept = format!("the {name} data in force: it is at least as new as this copy, of {as_of}");
        instance.reporter.note("Kept", &kept);
    }
    Ok(())
}
