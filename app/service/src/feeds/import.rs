//! Imports feeds from files.

use super::archive;
use super::publish::{in_force, publish, refuse_loss};
use crate::evidence::{self, vex};
use crate::instance::Instance;
use anyhow::Result;
use proofline_advisories::ImportFault;
use proofline_api::feeds::FeedChange;
use proofline_schemas::events::Context;
use proofline_schemas::evidence::EvidenceRef;
use proofline_vex::VexError;
use std::path::{Path, PathBuf};

/// Nothing is published until every file has been read, so a damaged one changes nothing.
pub fn import(instance: &Instance, paths: &[PathBuf], change: FeedChange) -> Result<()> {
    let current = in_force(instance)?;
    let mut sources = Vec::new();
    let mut vex_pieces = Vec::new();
    for path in paths {
        let bar = instance.reporter.progress(&format!("reading {}", path.display()));
        if archive::is_archive(path) {
            sources.extend(archive::read(path)?);
            continue;
        }
        match proofline_advisories::import(path, &|done, total| bar.set_position(done, total)) {
            Ok(read) => sources.extend(read),
            Err(error) if matches!(error.fault, ImportFault::NotAFeed) => {
                vex_pieces.extend(read_vex(instance, path)?.ok_or(error)?);
            }
            Err(error) => return Err(error.into()),
        }
    }
    for source in &sources {
        refuse_loss(&current, source, change)?;
    }
    if !sources.is_empty() {
        publish(instance, &Vec::from_iter(&sources), change)?;
    }
    if !vex_pieces.is_empty() {
        evidence::publish(instance, &Context::of_tenant(""), &vex_pieces)?;
    }
    Ok(())
}

/// The VEX in a file, or in the JSON files under a directory. `None` if there is none.
fn read_vex(instance: &Instance, path: &Path) -> Result<Option<Vec<EvidenceRef>>> {
    if !path.is_dir() {
        return match vex::read_if_vex(instance, path, vex::Audience::AllTenants) {
            Ok(pieces) => Ok(pieces),
            // Only a fault in a field shows that the file was meant as VEX.
            Err(error) if matches!(error.downcast_ref(), Some(VexError::Field { .. })) => Err(error),
            Err(_) => Ok(None),
        };
    }
    let mut found: Option<Vec<EvidenceRef>> = None;
    for entry in std::fs::read_dir(path)? {
        let entry = entry?;
        let is_json = entry.path().extension().is_some_and(|extension| extension.eq_ignore_ascii_case("json"));
        if (entry.file_type()?.is_dir() || is_json)
            && let Some(pieces) = read_vex(instance, &entry.path())?
        {
            found.get_or_insert_default().extend(pieces);
        }
    }
    Ok(found)
}
