//! Exports and reports that were made to be fetched later: the bytes, and a record beside them.

use super::{directory, entries_with_age, tenant_directory, write_whole};
use crate::commands::report_options::{ReportFormat, View};
use crate::site::Site;
use anyhow::Result;
use proofline_schemas::proof::DsseEnvelope;
use proofline_schemas::{Digest, ScanId, Timestamp};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use std::time::Duration;

const ARTIFACTS: &str = "artifacts";
pub const SCHEMA: &str = "proofline/artifact@1";

#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Artifact {
    pub schema: String,
    /// It follows from what was asked for, so asking again makes no second one.
    pub artifact_id: Digest,
    pub scan_id: ScanId,
    pub revision: i32,
    pub image_digest: Digest,
    pub format: ReportFormat,
    pub view: View,
    pub size: usize,
    pub sha256: Digest,
    pub created_at: Timestamp,
    /// A signed in-toto statement about the bytes, which cites the scan's proof root.
    pub attestation: Option<DsseEnvelope>,
}

impl Artifact {
    pub fn save(&self, site: &Site, content: &[u8]) -> Result<()> {
        let (directory, name) = (tenant_directory(site, ARTIFACTS)?, self.artifact_id.hex());
        write_whole(&directory, &name, content)?;
        write_whole(&directory, &format!("{name}.json"), &serde_json::to_vec(self)?)
    }

    pub fn find(site: &Site, id: Digest) -> Result<Option<Self>> {
        match std::fs::read(tenant_directory(site, ARTIFACTS)?.join(format!("{}.json", id.hex()))) {
            Err(error) if error.kind() == std::io::ErrorKind::NotFound => Ok(None),
            record => Ok(serde_json::from_slice(&record?)?),
        }
    }

    pub fn content(&self, site: &Site) -> Result<Vec<u8>> {
        let bytes = std::fs::read(tenant_directory(site, ARTIFACTS)?.join(self.artifact_id.hex()))?;
        anyhow::ensure!(Digest::of(&bytes) == self.sha256, "the artifact {} is damaged", self.artifact_id);
        Ok(bytes)
    }
}

pub fn drop_older_than(site: &Site, limit: Duration) -> Result<()> {
    for (tenant, _) in entries_with_age(&directory(site, ARTIFACTS)?)? {
        let (records, contents): (Vec<_>, Vec<_>) = entries_with_age(&tenant)?
            .filter(|(_, age)| *age > limit)
            .map(|(path, _)| path)
            .partition(|path| path.extension().is_some());
        records.iter().try_for_each(std::fs::remove_file)?;
        // A record is written after its content, and must never be left without it.
        contents.iter().filter(|path| !path.with_extension("json").exists()).try_for_each(std::fs::remove_file)?;
    }
    Ok(())
}
