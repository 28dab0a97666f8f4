//! Reads a waiver file in YAML, or a `.trivyignore`.

use super::piece::store;
use crate::instance::Instance;
use anyhow::{Context, Result};
use proofline_proof::canonical;
use proofline_schemas::Timestamp;
use proofline_schemas::evidence::{EvidenceKind, EvidenceRef};
use proofline_text::{counted, read_text};
use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

/// Returns one piece for each expiry, which is the piece's subject. Waivers that have expired already are left out.
pub fn read(instance: &Instance, path: &Path) -> Result<Vec<EvidenceRef>> {
    let waivers = proofline_policy::read_waivers(&read_text(path)?).with_context(|| path.display().to_string())?;
    let mut expired = 0;
    let mut by_expiry = BTreeMap::<String, BTreeSet<_>>::new();
    for waiver in waivers {
        if waiver.expires.is_some_and(|end| end <= Timestamp::now()) {
            expired += 1;
        } else {
            let expiry = waiver.expires.map(|end| end.to_string()).unwrap_or_default();
            by_expiry.entry(expiry).or_default().insert(waiver);
        }
    }
    if expired > 0 {
        instance.reporter.warn(&format!("{} in {} expired already", counted(expired, "waiver"), path.display()));
    }
    let mut pieces = Vec::new();
    for (expiry, waivers) in by_expiry {
        pieces.push(store(instance, EvidenceKind::Waivers, expiry, &canonical::to_vec(&waivers))?);
    }
    Ok(pieces)
}
