//! `attest`: Sigstore bundles as files, or as referrers of the image in its registry.

use super::signing::public_keys;
use super::standing::RekorStanding;
use crate::Exit;
use crate::commands::score::Which;
use crate::output::{self, Destination, Output, table::Table};
use crate::site::Site;
use anyhow::{Context, Result, ensure};
use proofline_audit::attestation::{Attestation, SIGSTORE_BUNDLE_TYPE};
use proofline_image::registry::{ImageName, Remote};
use proofline_schemas::events::SourceKind;
use proofline_schemas::{Digest, Timestamp};
use serde::Serialize;
use std::path::{Path, PathBuf};

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("target").required(true).multiple(true))]
pub struct Attest {
    /// A scan id, the start of one, or an image that was scanned
    #[arg(required_unless_present = "graph")]
    scan: Option<String>,
    /// An earlier revision [default: the latest]
    #[arg(long, value_name = "N")]
    revision: Option<i32>,
    /// In place of a scan, a graph from `binary submit`: its hash, or the start of it
    #[arg(long, value_name = "HASH", conflicts_with_all = ["scan", "revision", "push"])]
    graph: Option<String>,
    /// Write each NAME.sigstore.json here, with the NAME.json that it is about
    #[arg(long, value_name = "DIR", group = "target")]
    directory: Option<PathBuf>,
    /// Attach them to the image in its registry, or with --push=REPOSITORY to a copy of it
    #[arg(long, value_name = "REPOSITORY", group = "target", require_equals = true)]
    push: Option<Option<String>>,
    #[command(flatten)]
    output: Output,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Delivered {
    name: String,
    predicate_type: &'static str,
    file: Option<String>,
    referrer: Option<Digest>,
    rekor: Option<RekorStanding>,
}

/// What one image's or binary's attestations are logged under.
pub struct Submitter {
    pub subject: Digest,
    pub content: String,
    pub at: Timestamp,
}

impl Submitter {
    /// Sends Rekor each attestation but the edge bundles past its limit, which come last. Empty where it is not set up.
    pub fn submit(&self, site: &Site, attestations: &[Attestation]) -> Result<Vec<RekorStanding>> {
        let Some(settings) = &site.config.rekor else { return Ok(Vec::new()) };
        let (keys, others) =
            (public_keys(site)?, attestations.iter().filter(|it| !it.name.starts_with("edges")).count());
        let submissions = attestations.iter().take(settings.edge_bundles.saturating_add(others)).map(|attestation| {
            // A binary's graph is logged under the key that `binary submit` gives it.
            let part = if attestation.name == "graph" { String::new() } else { format!("/{}", attestation.name) };
            let key =
                proofline_rekor::submission_key(&site.tenant, self.subject, format!("{}{part}", self.content), self.at);
            proofline_rekor::submission(key, &attestation.envelope, &keys)
        });
        RekorStanding::submit(site, &submissions.collect::<Vec<_>>())
    }
}

fn repository(site: &Site, reference: &str) -> Result<Remote> {
    let is_remote = proofline_image::parse_reference(reference).is_ok_and(|source| source.kind == SourceKind::Registry);
    ensure!(
        is_remote,
        "{reference} is not in a registry; name a repository that holds the image with --push=REPOSITORY"
    );
    Ok(site.parts.store.for_tenant(&site.tenant).remote(&reference.parse::<ImageName>()?)?)
}

fn push(remote: &Remote, image: Digest, attestation: &Attestation, bundle: &[u8]) -> Result<Digest> {
    if attestation.is_by_reference() {
        remote.push_referrer(image, attestation.media_type, &attestation.document)?;
    }
    let annotations = [
        ("dev.sigstore.bundle.content", "dsse-envelope"),
        ("dev.sigstore.bundle.predicateType", attestation.predicate_type),
    ];
    Ok(remote.push_annotated_referrer(image, SIGSTORE_BUNDLE_TYPE, bundle, &annotations)?)
}

fn write(directory: &Path, attestation: &Attestation, bundle: &[u8]) -> Result<String> {
    std::fs::create_dir_all(directory).with_context(|| format!("cannot make {}", directory.display()))?;
    let path = directory.join(attestation.file_name());
    Destination { output: Some(directory.join(format!("{}.json", attestation.name))) }.write(&attestation.document)?;
    Destination { output: Some(path.clone()) }.write(bundle).map(|()| path.display().to_string())
}

impl Attest {
    pub fn run(self, site: &Site) -> Result<Exit> {
        let (submitter, attestations, remote) = match &self.graph {
            Some(hash) => {
                let submission = crate::commands::binary::store::Submission::find(site, hash)?;
                (submission.submitter(), submission.attestations(submission.graph(site)?)?, None)
            }
            None => {
                let revision =
                    Which { scan: self.scan.clone().unwrap_or_default(), revision: self.revision }.load(site)?;
                let named = self.push.as_ref().map(|named| named.as_deref().unwrap_or(&revision.scan.image));
                let (remote, scored) = (named.map(|named| repository(site, named)).transpose()?, &revision.scored);
                let submitter =
                    Submitter { subject: scored.image_digest, content: scored.proof_root.to_string(), at: scored.at };
                (submitter, super::export::seal(site, &revision, None)?.attestations, remote)
            }
        };
        let (mut logged, mut delivered) = (submitter.submit(site, &attestations)?.into_iter(), Vec::new());
        for attestation in &attestations {
            let rekor = logged.next();
            let bundle = attestation.sigstore_bundle(rekor.as_ref().and_then(|rekor| rekor.entry.as_ref()));
            rekor
                .iter()
                .filter_map(RekorStanding::lack)
                .for_each(|lack| output::note(format!("Unattested {}:", attestation.name), &lack));
            delivered.push(Delivered {
                name: attestation.name.clone(),
                predicate_type: attestation.predicate_type,
                file: self.directory.as_deref().map(|directory| write(directory, attestation, &bundle)).transpose()?,
                referrer: remote
                    .as_ref()
                    .map(|remote| push(remote, submitter.subject, attestation, &bundle))
                    .transpose()?,
                rekor,
            });
        }
        self.output.print(&delivered, || {
            let mut table = Table::new(["NAME", "PREDICATE TYPE", "REKOR", "WHERE"]);
            for Delivered { name, predicate_type, file, referrer, rekor } in &delivered {
                let index =
                    rekor.as_ref().and_then(|rekor| rekor.log_index).map_or("-".to_owned(), |index| index.to_string());
                let places: Vec<_> = file.iter().cloned().chain(referrer.map(|digest| digest.to_string())).collect();
                table.row([name, predicate_type, &index, &places.join(", ")]);
            }
            table.to_string()
        })?;
        Ok(Exit::Done)
    }
}
