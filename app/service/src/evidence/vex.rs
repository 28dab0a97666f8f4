//! Reads VEX: OpenVEX, CSAF or CycloneDX.

use super::piece::store;
use crate::instance::Instance;
use anyhow::{Context, Result};
use proofline_proof::canonical;
use proofline_schemas::evidence::{EvidenceKind, EvidenceRef};
use proofline_schemas::vex::{VexDocument, VexTrust};
use proofline_vex::VexError;
use serde_json::Value;
use std::collections::BTreeSet;
use std::path::Path;

const MAX_VEX_BYTES: u64 = 256 << 20;
/// A subject is part of a state key, and no real id is this long.
const MAX_ID_BYTES: usize = 99;

/// Whose scans a document applies to.
#[derive(Clone, Copy)]
pub enum Audience<'a> {
    /// It came as a feed.
    AllTenants,
    Tenant,
    /// The one scan that was asked for with it, under this reference.
    Scan(&'a str),
}

impl Audience<'_> {
    fn trust(self) -> VexTrust {
        match self {
            Self::AllTenants => VexTrust::Feed,
            Self::Tenant => VexTrust::Tenant,
            Self::Scan(_) => VexTrust::Scan,
        }
    }
}

pub fn read(instance: &Instance, path: &Path, audience: Audience) -> Result<Vec<EvidenceRef>> {
    read_if_vex(instance, path, audience)?
        .with_context(|| format!("{} is not OpenVEX, CSAF or CycloneDX", path.display()))
}

/// Returns one piece for each vulnerability that the document names, or `None` if the file is not VEX at all.
pub fn read_if_vex(instance: &Instance, path: &Path, audience: Audience) -> Result<Option<Vec<EvidenceRef>>> {
    let text = proofline_text::read_text_within(path, MAX_VEX_BYTES)?;
    let mut statements = match proofline_vex::read(&text) {
        Err(VexError::NotVex) => return Ok(None),
        read => read.with_context(|| path.display().to_string())?,
    };
    if statements.is_empty() {
        instance.reporter.warn(&format!("{} holds no VEX statement", path.display()));
    }
    let subjects: BTreeSet<String> = if let Audience::Scan(reference) = audience {
        proofline_vex::pin_to_image(&mut statements, reference);
        BTreeSet::from([String::new()])
    } else {
        let ids = statements.iter().flat_map(|statement| &statement.vulnerabilities);
        ids.filter(|id| id.len() <= MAX_ID_BYTES).map(|id| id.to_ascii_uppercase()).collect()
    };

    // The same statements give the same proof, however the file was saved.
    let json: Value = serde_json::from_str(&text)?;
    let original = instance.blobs().put(&canonical::try_to_vec(&json).unwrap_or(text.into_bytes()))?;
    let document = VexDocument { trust: audience.trust(), original, statements };
    let whole = store(instance, EvidenceKind::Vex, String::new(), &canonical::to_vec(&document))?;
    Ok(Some(subjects.into_iter().map(|subject| EvidenceRef { subject, ..whole.clone() }).collect()))
}
