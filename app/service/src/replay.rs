//! Computes scores again from their recorded inputs. `proofline-replay` does the work.

use crate::instance::Instance;
use crate::revision::Revision;
use anyhow::{Context, Result};
use proofline_proof::replay::ReplayOutcome;
use proofline_replay::{LogReplay, RecordedRevision, deep, replay_revision, snapshot};

pub use proofline_replay::{Depth, LogSummary, replay_bundle as of_bundle};

pub fn of_revision(revision: &Revision) -> Result<ReplayOutcome> {
    let recorded = RecordedRevision {
        catalog: revision.catalog,
        scan: &revision.scan,
        scored: &revision.scored,
        assessment: revision.assessment_document()?,
    };
    replay_revision(revision.blobs(), &recorded)
}

/// Also analyses the image again, from `image` or else from where it was scanned.
pub fn of_revision_and_image(revision: &Revision, image: Option<&str>) -> Result<ReplayOutcome> {
    let mut outcome = of_revision(revision)?;
    if outcome.matches {
        let image = image.unwrap_or(&revision.scan.image);
        let difference = deep::compare_stored(revision.instance.layers(), &revision.assessment()?.analysis, image)
            .with_context(|| format!("cannot analyse {image} again; --image names another copy"))?;
        outcome.add_analysis(difference);
    }
    Ok(outcome)
}

/// Consumes the log again from a named snapshot, or from `0`.
pub fn of_log(instance: &Instance, from: &str, depth: Depth) -> Result<LogSummary> {
    let mut replay = snapshot::find(instance.log()?, instance.blobs(), from)?;
    run_to_end(instance, &mut replay, depth)
}

pub(crate) fn run_to_end(instance: &Instance, replay: &mut LogReplay, depth: Depth) -> Result<LogSummary> {
    let log = instance.log()?;
    let bar = instance.reporter.progress("replaying the log");
    replay.run(log, &instance.factory, depth, &|done, total| bar.set_position(done, total))
}
