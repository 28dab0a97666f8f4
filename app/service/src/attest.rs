//! Delivers attestations as Sigstore bundles: to files, or as referrers of the image in its registry.

use crate::binaries;
use crate::instance::Instance;
use crate::rekor::{self, LogSubject};
use crate::revision::Revision;
use anyhow::{Context, Result, ensure};
use proofline_api::proofs::RekorState;
use proofline_audit::attestation::{Attestation, SIGSTORE_BUNDLE_TYPE};
use proofline_image::registry::{ImageName, Remote};
use proofline_schemas::Digest;
use proofline_schemas::events::SourceKind;
use serde::Serialize;
use std::path::Path;

/// The repository that an image's attestations are attached in.
#[derive(Clone, Copy)]
pub enum Push<'a> {
    Nowhere,
    /// The one that the image was scanned from.
    ToOrigin,
    /// One that holds a copy of the image.
    To(&'a str),
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Delivered {
    pub name: String,
    pub predicate_type: &'static str,
    pub file: Option<String>,
    pub referrer: Option<Digest>,
    pub rekor: Option<RekorState>,
}

struct Destinations<'a> {
    directory: Option<&'a Path>,
    repository: Option<Remote>,
}

/// Attests a scan's SBOM, score and call graph.
pub fn attest_scan(revision: &Revision, directory: Option<&Path>, push: Push) -> Result<Vec<Delivered>> {
    let instance = revision.instance;
    let repository = match push {
        Push::Nowhere => None,
        Push::ToOrigin => Some(open_repository(instance, &revision.scan.image)?),
        Push::To(reference) => Some(open_repository(instance, reference)?),
    };
    let scored = &revision.scored;
    let subject = LogSubject { digest: scored.image_digest, content: scored.proof_root.to_string(), at: scored.at };
    let attestations = crate::bundles::seal(revision, None)?.attestations;
    deliver(instance, &subject, &attestations, &Destinations { directory, repository })
}

/// Attests a richgraph from `binary submit`, and its edge bundles.
pub fn attest_graph(instance: &Instance, hash: &str, directory: Option<&Path>) -> Result<Vec<Delivered>> {
    let record = binaries::find(instance, hash)?;
    let attestations = binaries::attestations(&record, binaries::richgraph_bytes(instance, &record)?)?;
    deliver(instance, &binaries::log_subject(&record), &attestations, &Destinations { directory, repository: None })
}

fn deliver(
    instance: &Instance,
    subject: &LogSubject,
    attestations: &[Attestation],
    destinations: &Destinations,
) -> Result<Vec<Delivered>> {
    let mut logged = rekor::submit(instance, subject, attestations)?.into_iter();
    let mut delivered = Vec::new();
    for attestation in attestations {
        let rekor = logged.next();
        if let Some(why) = rekor.as_ref().and_then(RekorState::unattested) {
            instance.reporter.note(&format!("Unattested {}:", attestation.name), &why);
        }
        let bundle = attestation.sigstore_bundle(rekor.as_ref().and_then(|rekor| rekor.entry.as_ref()));
        let file = match destinations.directory {
            Some(directory) => Some(write_files(directory, attestation, &bundle)?),
            None => None,
        };
        let referrer = match &destinations.repository {
            Some(repository) => Some(push(repository, subject.digest, attestation, &bundle)?),
            None => None,
        };
        let name = attestation.name.clone();
        delivered.push(Delivered { name, predicate_type: attestation.predicate_type, file, referrer, rekor });
    }
    Ok(delivered)
}

fn open_repository(instance: &Instance, reference: &str) -> Result<Remote> {
    let is_remote = proofline_image::parse_reference(reference).is_ok_and(|source| source.kind == SourceKind::Registry);
    ensure!(
        is_remote,
        "{reference} is not in a registry; name a repository that holds the image with --push=REPOSITORY"
    );
    let name: ImageName = reference.parse()?;
    Ok(instance.layers().for_tenant(&instance.tenant).remote(&name)?)
}

/// Returns the digest of the referrer that holds the Sigstore bundle.
fn push(repository: &Remote, image: Digest, attestation: &Attestation, bundle: &[u8]) -> Result<Digest> {
    if attestation.is_by_reference() {
        repository.push_referrer(image, attestation.media_type, &attestation.document)?;
    }
    let annotations = [
        ("dev.sigstore.bundle.content", "dsse-envelope"),
        ("dev.sigstore.bundle.predicateType", attestation.predicate_type),
    ];
    Ok(repository.push_annotated_referrer(image, SIGSTORE_BUNDLE_TYPE, bundle, &annotations)?)
}

/// Writes the document and its Sigstore bundle, and returns the bundle's path.
fn write_files(directory: &Path, attestation: &Attestation, bundle: &[u8]) -> Result<String> {
    std::fs::create_dir_all(directory).with_context(|| format!("cannot make {}", directory.display()))?;
    let write = |path: &Path, bytes: &[u8]| {
        std::fs::write(path, bytes).with_context(|| format!("cannot write {}", path.display()))
    };
    write(&directory.join(format!("{}.json", attestation.name)), &attestation.document)?;
    let bundle_path = directory.join(attestation.file_name());
    write(&bundle_path, bundle)?;
    Ok(bundle_path.display().to_string())
}
