//! Exports and reports that are stored to be fetched later: the bytes, and a record beside them.

use crate::files::{entries_with_age, server_directory, tenant_directory, unless_missing, write_whole};
use crate::instance::Instance;
use crate::rekor::{self, LogSubject};
use crate::revision::Revision;
use crate::{keys, reports};
use anyhow::{Result, ensure};
use proofline_api::exports::{Artifact, Exported};
use proofline_api::reports::{ReportFormat, View};
use proofline_audit::attestation::{Attestation, Subject, statement};
use proofline_proof::canonical;
use proofline_schemas::catalog::ScanSummary;
use proofline_schemas::proof::{DsseEnvelope, Manifest};
use proofline_schemas::{Digest, Timestamp};
use serde_json::json;
use std::time::Duration;

const ARTIFACTS: &str = "artifacts";
const SCHEMA: &str = "proofline/artifact@1";
const EXPORT_PREDICATE: &str = "urn:proofline:export:v1";

#[derive(Clone, Copy)]
pub struct Export {
    pub format: ReportFormat,
    pub view: View,
    pub is_signed: bool,
}

pub fn render(revision: &Revision, format: ReportFormat, view: View) -> Result<Vec<u8>> {
    let mut report = revision.report()?;
    reports::apply_view(&mut report, view);
    reports::encode(&report, format, &|| reports::saved_page(revision, &report))
}

/// Asking for the same export again makes no second one.
pub fn store(revision: &Revision, export: Export) -> Result<Exported> {
    let Revision { instance, scan, scored, .. } = revision;
    let Export { format, view, is_signed } = export;
    let content = render(revision, format, view)?;
    let sha256 = Digest::of(&content);
    let artifact_id = canonical::digest(&(scan.scan_id, scored.revision, format, view, is_signed, sha256));
    let artifact = match find(instance, artifact_id)? {
        Some(known) => known,
        None => {
            let artifact = Artifact {
                schema: SCHEMA.into(),
                artifact_id,
                scan_id: scan.scan_id,
                revision: scored.revision,
                image_digest: scan.image_digest,
                format,
                view,
                size: content.len(),
                sha256,
                created_at: Timestamp::now(),
                attestation: if is_signed { Some(sign(revision, export, &content)?) } else { None },
            };
            save(instance, &artifact, &content)?;
            artifact
        }
    };
    submit_to_rekor(instance, artifact, content)
}

fn sign(revision: &Revision, export: Export, content: &[u8]) -> Result<DsseEnvelope> {
    let predicate = json!({
        "imageDigest": revision.scan.image_digest,
        "scanId": revision.scan.scan_id,
        "proofRoot": revision.scored.proof_root,
        "format": export.format,
        "view": export.view,
    });
    let subject = Subject::of(&export.format.to_string(), content);
    let mut envelope = statement(vec![subject], EXPORT_PREDICATE, predicate);
    keys::sign(revision.instance, vec![&mut envelope])?;
    Ok(envelope)
}

fn submit_to_rekor(instance: &Instance, artifact: Artifact, content: Vec<u8>) -> Result<Exported> {
    let attestation = artifact.attestation.clone().map(|envelope| Attestation {
        name: "export".into(),
        document: content.into(),
        media_type: proofline_api::protocol::BYTES,
        predicate_type: EXPORT_PREDICATE,
        envelope,
    });
    let subject = LogSubject {
        digest: artifact.image_digest,
        content: artifact.artifact_id.to_string(),
        at: artifact.created_at,
    };
    let rekor = rekor::submit(instance, &subject, attestation.as_slice())?.pop();
    Ok(Exported { artifact, rekor })
}

/// The last revision of a scan that was scored under the policy with this hash. With no hash, it is the latest.
pub fn last_revision_under<'a>(
    instance: &'a Instance,
    scan: &ScanSummary,
    policy_hash: Option<Digest>,
) -> Result<Option<Revision<'a>>> {
    for number in (1..=scan.revision).rev() {
        let revision = Revision::load(instance, scan.clone(), Some(number))?;
        let manifest: Manifest = serde_json::from_slice(&revision.scored.manifest.payload.0)?;
        if policy_hash.is_none_or(|hash| hash == manifest.policy_hash) {
            return Ok(Some(revision));
        }
    }
    Ok(None)
}

fn save(instance: &Instance, artifact: &Artifact, content: &[u8]) -> Result<()> {
    let directory = tenant_directory(instance, ARTIFACTS)?;
    let name = artifact.artifact_id.hex();
    write_whole(&directory, &name, content)?;
    write_whole(&directory, &format!("{name}.json"), &serde_json::to_vec(artifact)?)
}

pub fn find(instance: &Instance, id: Digest) -> Result<Option<Artifact>> {
    let path = tenant_directory(instance, ARTIFACTS)?.join(format!("{}.json", id.hex()));
    match unless_missing(std::fs::read(path))? {
        Some(record) => Ok(serde_json::from_slice(&record)?),
        None => Ok(None),
    }
}

pub fn content(instance: &Instance, artifact: &Artifact) -> Result<Vec<u8>> {
    let bytes = std::fs::read(tenant_directory(instance, ARTIFACTS)?.join(artifact.artifact_id.hex()))?;
    ensure!(Digest::of(&bytes) == artifact.sha256, "the artifact {} is damaged", artifact.artifact_id);
    Ok(bytes)
}

/// Of every tenant.
pub fn drop_older_than(instance: &Instance, limit: Duration) -> Result<()> {
    for tenant in entries_with_age(&server_directory(instance, ARTIFACTS)?)? {
        let old = entries_with_age(&tenant.path)?.into_iter().filter(|entry| entry.age > limit);
        let mut contents = Vec::new();
        for entry in old {
            let is_record = entry.path.extension().is_some();
            if is_record {
                std::fs::remove_file(entry.path)?;
            } else {
                contents.push(entry.path);
            }
        }
        // A record is written after its content, and must never be left without it.
        for path in contents.iter().filter(|path| !path.with_extension("json").exists()) {
            std::fs::remove_file(path)?;
        }
    }
    Ok(())
}
