//! Evidence: what people know of an image that no analysis can see. Each kind has a reader of its own.

mod containment;
mod memory_map;
mod piece;
mod provenance;
mod sinks;
pub(crate) mod symbols;
pub(crate) mod vex;
pub(crate) mod waivers;

use crate::instance::{Instance, RESCORING_STAGES};
use crate::lookup::FindScan;
use crate::waiting;
use anyhow::{Context as _, Result};
use proofline_api::evidence::{EvidenceInput, NewEvidence};
use proofline_core::LogExt;
use proofline_schemas::events::{Context, EvidenceAdded};
use proofline_schemas::evidence::EvidenceRef;
use proofline_schemas::{ScanId, Timestamp};
use proofline_text::counted;
use std::collections::BTreeMap;

/// An event has room for about a thousand.
const PIECES_PER_EVENT: usize = 500;

pub fn in_force(instance: &Instance) -> Result<Vec<EvidenceRef>> {
    Ok(instance.settled_catalog()?.evidence()?)
}

/// Reads evidence, puts it in force and waits for the rescoring.
pub fn add(instance: &Instance, evidence: &NewEvidence, find_scan: FindScan) -> Result<Vec<EvidenceRef>> {
    let file = || evidence.file.as_deref().context("name the file to add");
    let pieces = match evidence.kind {
        EvidenceInput::Containment => containment::read(instance, evidence, find_scan)?,
        EvidenceInput::Vex => vex::read(instance, file()?, vex::Audience::Tenant)?,
        EvidenceInput::Waivers => waivers::read(instance, file()?)?,
        EvidenceInput::Provenance => provenance::read(instance, file()?)?,
        EvidenceInput::Symbols => symbols::read(instance, file()?)?,
        EvidenceInput::Runtime => vec![memory_map::read(instance, file()?, evidence.scan.as_deref(), find_scan)?],
        EvidenceInput::Sinks => vec![sinks::read(instance, file()?)?],
    };
    publish(instance, &Context::of_tenant(&instance.tenant), &pieces)?;
    Ok(pieces)
}

/// Puts pieces in force for the tenant that `context` names, or for all, and waits for the rescoring.
pub(crate) fn publish(instance: &Instance, context: &Context, pieces: &[EvidenceRef]) -> Result<()> {
    let before = latest_revisions(instance)?;
    for pieces in pieces.chunks(PIECES_PER_EVENT) {
        instance.log()?.publish(context, EvidenceAdded { pieces: pieces.to_vec(), at: Timestamp::now() })?;
    }
    waiting::settle(instance, &RESCORING_STAGES)?;
    let after = latest_revisions(instance)?;
    let rescored = after.iter().filter(|(scan, revision)| before.get(scan) != Some(revision)).count();
    instance
        .reporter
        .note("Rescored", &format!("{}; the evidence also applies to later ones", counted(rescored, "scan")));
    Ok(())
}

fn latest_revisions(instance: &Instance) -> Result<BTreeMap<ScanId, i32>> {
    let scans = instance.settled_catalog()?.scans("")?;
    Ok(scans.iter().map(|scan| (scan.scan_id, scan.revision)).collect())
}
