//! Proof bundles: sealing one for an auditor, and verifying one.

use crate::keys::{self, LEDGER_ADVICE, LEDGER_TIMEOUT};
use crate::revision::Revision;
use crate::{rekor, replay, waiting};
use anyhow::{Context, Result, bail};
use proofline_advisories::{Feeds, Source};
use proofline_api::proofs::ExportedBundle;
use proofline_audit::rekor::LogEntry;
use proofline_audit::{Bundle, Contents, FeedRecord, MAX_BUNDLE_BYTES, Rejection, Verified};
use proofline_formats::Encoding;
use proofline_proof::breakdown::Mismatch;
use proofline_proof::canonical;
use proofline_proof::keys::PublicKey;
use proofline_proof::merkle::Inclusion;
use proofline_schemas::assessment::Assessment;
use proofline_schemas::report::Report;
use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

pub enum BundleCheck {
    Verified(Box<Verified>),
    Failed(Vec<Mismatch>),
}

/// It needs no data directory and no network. With `rekor_keys`, the bundle must also hold an entry of that log.
pub fn verify(file: &Path, keys: &[PublicKey], rekor_keys: &[PublicKey]) -> Result<BundleCheck> {
    let zip = proofline_text::read_file(file, MAX_BUNDLE_BYTES)?;
    match proofline_audit::verify(&zip, keys, rekor_keys) {
        Ok(verified) => Ok(BundleCheck::Verified(Box::new(verified))),
        Err(Rejection::Failed(mismatches)) => Ok(BundleCheck::Failed(mismatches)),
        Err(Rejection::Unreadable(why)) => bail!("{} cannot be read as a proof bundle: {why}", file.display()),
    }
}

/// It waits for the ledger to hold the revision, and for Rekor to have been tried.
pub fn export(revision: &Revision) -> Result<ExportedBundle> {
    let entry = rekor::state_of_root_once_tried(revision)?.and_then(|state| state.entry);
    let zip = seal(revision, entry)?.to_zip()?;
    Ok(ExportedBundle { zip, proof_root: revision.scored.proof_root, rekor: rekor::state_of_root(revision)? })
}

/// Gathers a revision's proofs and inputs, and signs them.
pub(crate) fn seal(revision: &Revision, rekor: Option<LogEntry>) -> Result<Bundle> {
    let scored = &revision.scored;
    if scored.root.signatures.is_empty() {
        // No signature ties it to the scorer, so it is signed only if it follows from its inputs.
        if let Some(first) = replay::of_revision(revision)?.mismatches.first() {
            bail!("the score is unsigned and does not replay, so it will not be signed: {first}");
        }
    }
    let assessment = revision.assessment()?;
    let image = revision.result()?;
    let mut report = revision.report()?;
    let records = feed_records(revision, &assessment, &report).context("the feeds that it used cannot be read")?;
    // The name that it was last asked for by may change, and may be a path.
    report.image = format!("image@{}", scored.image_digest);
    report.findings.clear();

    let assessment_hash = revision.assessment_document()?.hash;
    let read_cited = |(name, hash)| {
        // A small assessment travels in its event, and is in no blob.
        let bytes =
            if hash == assessment_hash { canonical::to_vec(&assessment).into() } else { revision.blobs().get(hash)? };
        Ok((name, bytes))
    };
    let contents = Contents {
        revision: scored.revision,
        manifest: scored.manifest.clone(),
        root: scored.root.clone(),
        blobs: proofline_audit::cited_blobs(&image.ledger).into_iter().map(read_cited).collect::<Result<_>>()?,
        image,
        findings: revision.recorded_findings()?,
        records,
        sbom: proofline_formats::cyclonedx(&report, Encoding::Json).into(),
        inclusion: inclusion_proof(revision)?,
        rekor,
    };
    proofline_audit::seal(contents, &mut |envelopes| keys::sign(revision.instance, envelopes))
}

fn inclusion_proof(revision: &Revision) -> Result<Inclusion> {
    let log = revision.catalog.log;
    let leaf = revision.leaf();
    let mut has_asked = false;
    let found = waiting::poll(log, LEDGER_TIMEOUT, || {
        let is_idle = waiting::is_idle(log, "ledger")?;
        let found = proofline_ledger::Reader::new(log).inclusion(&leaf)?;
        if found.is_none() && is_idle && !has_asked {
            // The leaf came while the key was away, so no checkpoint was signed for it.
            keys::ask_ledger_to_sign(revision.instance, &[])?;
            has_asked = true;
        }
        Ok(found)
    })?;
    found.with_context(|| format!("the score is unattested: no checkpoint of the ledger covers it; {LEDGER_ADVICE}"))
}

/// Each advisory that a finding cites, as the matcher read it.
fn feed_records(revision: &Revision, assessment: &Assessment, report: &Report) -> Result<Vec<FeedRecord>> {
    let feeds = open_cited_feeds(revision, assessment)?;
    let packages: BTreeMap<_, _> =
        report.components.iter().map(|component| (&component.id, &component.package)).collect();
    let mut records = BTreeMap::new();
    for facts in &assessment.facts.findings {
        let package = packages.get(&facts.component);
        let package = package.with_context(|| format!("the graph has no component {}", facts.component))?;
        for citation in &facts.vulnerability.records {
            if records.contains_key(citation) {
                continue;
            }
            let json = feeds
                .cited(report.distribution.as_ref(), package, citation)?
                .with_context(|| format!("{} does not hold {} as it is cited", citation.source, citation.id))?;
            let record = FeedRecord { citation: citation.clone(), content: serde_json::from_slice(&json)? };
            records.insert(citation, record);
        }
    }
    Ok(records.into_values().collect())
}

fn open_cited_feeds(revision: &Revision, assessment: &Assessment) -> Result<Feeds> {
    let citations = assessment.facts.findings.iter().flat_map(|facts| &facts.vulnerability.records);
    let cited: BTreeSet<_> = citations.map(|citation| &citation.source).collect();
    let mut sources = Vec::new();
    for source in assessment.basis.feeds.iter().filter(|source| cited.contains(&source.name)) {
        sources.push(Source::open(source.clone(), revision.blobs().get(source.blob)?)?.into());
    }
    Ok(Feeds::new(sources))
}
