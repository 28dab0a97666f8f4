//! `export`: gathers a revision's proofs and inputs, and seals them.

use super::signing::{self, LEDGER_ADVICE, LEDGER_PATIENCE};
use super::standing::RekorStanding;
use super::wait_for;
use crate::Exit;
use crate::commands::score::Which;
use crate::explanation::ImageProof;
use crate::output::{self, Destination, Format, counted, short};
use crate::remote::Client;
use crate::revision::Revision;
use crate::serve::api::Attestation;
use crate::site::Site;
use anyhow::{Context, Result, bail, ensure};
use proofline_advisories::{Feeds, Source};
use proofline_audit::rekor::LogEntry;
use proofline_audit::{Bundle, Contents, FeedRecord};
use proofline_formats::Encoding;
use proofline_proof::canonical;
use proofline_proof::merkle::Inclusion;
use proofline_schemas::assessment::Assessment;
use proofline_schemas::report::Report;
use proofline_schemas::{Digest, ScanId};
use std::collections::{BTreeMap, BTreeSet, btree_map};
use std::io::IsTerminal;
use std::path::PathBuf;

#[derive(clap::Args)]
pub struct Export {
    #[command(flatten)]
    which: Which,
    /// The zip to write, or - for standard output [default: SCAN-rREVISION.zip]
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,
    /// How to describe what was written
    #[arg(short, long, value_enum, default_value = "table", ignore_case = true)]
    format: Format,
}

impl Export {
    pub fn run(self, site: &Site) -> Result<Exit> {
        let revision = self.which.load(site)?;
        self.write(revision.scan.scan_id, revision.scored.revision, revision.scored.proof_root, || {
            Ok((super::bundle(site, &revision)?, super::standing::standing(site, &revision)?.rekor))
        })
    }

    pub fn run_remote(self, client: &Client) -> Result<Exit> {
        let scan = client.find(&self.which.scan, self.which.revision)?;
        let ImageProof { proof_root, .. } = scan.get(&["proofs"]).json()?;
        self.write(scan.id, scan.revision, proof_root, || {
            let (zip, Attestation { standing, .. }) =
                (scan.get(&["bundle"]).bytes()?, scan.get(&["attestation"]).json()?);
            Ok((zip, standing.and_then(|standing| standing.rekor)))
        })
    }

    fn write(
        self,
        scan: ScanId,
        number: i32,
        root: Digest,
        seal: impl FnOnce() -> Result<(Vec<u8>, Option<RekorStanding>)>,
    ) -> Result<Exit> {
        let path = self.output.unwrap_or_else(|| format!("{}-r{number}.zip", short(scan)).into());
        let is_piped = path.as_os_str() == "-";
        ensure!(!(is_piped && std::io::stdout().is_terminal()), "a bundle is binary; name a file with --output");
        let (zip, rekor) = seal()?;
        Destination { output: Some(path.clone()) }.write(&zip)?;
        let unattested = Vec::from_iter(rekor.and_then(|rekor| rekor.lack()));
        unattested.iter().for_each(|lack| output::note("Unattested:", lack));
        if !is_piped {
            let file = path.display().to_string();
            let written = serde_json::json!({"file": file, "sha256": Digest::of(&zip), "scanId": scan, "revision": number, "proofRoot": root, "unattested": unattested});
            output::Output { format: self.format, destination: Destination::default() }.print(&written, || {
                let (file, size) = (output::plain(&file), counted(zip.len(), "byte"));
                format!("Wrote {file} ({size}), with the proof {root}\nAn auditor also needs the output of `proofline keys public`.\n")
            })?;
        }
        Ok(Exit::Done)
    }
}

/// The zip. It waits for the ledger to hold the revision, and for Rekor to have been tried.
pub fn bundle(site: &Site, revision: &Revision) -> Result<Vec<u8>> {
    let entry = RekorStanding::of(site, revision)?.and_then(|rekor| rekor.entry);
    Ok(seal(site, revision, entry)?.to_zip()?)
}

pub fn seal(site: &Site, revision: &Revision, rekor: Option<LogEntry>) -> Result<Bundle> {
    let Revision { scored, blobs, .. } = revision;
    if scored.root.signatures.is_empty() {
        // No signature ties it to the scorer, so it is signed only if it follows from its inputs.
        if let Some(first) = crate::replay::replay(revision)?.mismatches.first() {
            bail!("the score is unsigned and does not replay, so it will not be signed: {first}");
        }
    }
    let (assessment, image, mut report) = (revision.assessment()?, revision.result()?, revision.report()?);
    let records = feed_records(revision, &assessment, &report).context("the feeds that it used cannot be read")?;
    // The name that it was last asked for by may change, and may be a path.
    (report.image, report.findings) = (format!("image@{}", scored.image_digest), Vec::new());
    let assessment_hash = revision.assessment_document()?.hash;
    let read = |(name, hash)| {
        let bytes = if hash == assessment_hash { canonical::to_vec(&assessment).into() } else { blobs.get(hash)? };
        Ok((name, bytes))
    };
    let contents = Contents {
        revision: scored.revision,
        manifest: scored.manifest.clone(),
        root: scored.root.clone(),
        blobs: proofline_audit::cited_blobs(&image.ledger).into_iter().map(read).collect::<Result<_>>()?,
        image,
        findings: revision.catalog.recorded_findings(&revision.scan, scored.revision)?,
        records,
        sbom: proofline_formats::cyclonedx(&report, Encoding::Json).into(),
        inclusion: inclusion(site, revision)?,
        rekor,
    };
    proofline_audit::seal(contents, &mut |envelopes| signing::sign(site, envelopes).map(drop))
}

fn inclusion(site: &Site, revision: &Revision) -> Result<Inclusion> {
    let (log, leaf, mut asked) = (site.log()?, crate::replay::revision_leaf(revision), false);
    let ledger = proofline_ledger::Reader::new(log);
    let found = wait_for(log, LEDGER_PATIENCE, || {
        let is_idle = log.lag("ledger")?.iter().all(|lag| lag.next == lag.end);
        let found = ledger.inclusion(&leaf)?;
        if found.is_none() && is_idle && !std::mem::replace(&mut asked, true) {
            // The leaf came while the key was away.
            signing::ask_ledger(site, &[])?;
        }
        Ok(found)
    })?;
    found.with_context(|| format!("the score is unattested: no checkpoint of the ledger covers it; {LEDGER_ADVICE}"))
}

/// Each advisory that a finding cites, as the matcher read it.
fn feed_records(revision: &Revision, assessment: &Assessment, report: &Report) -> Result<Vec<FeedRecord>> {
    let findings = &assessment.facts.findings;
    let cited: BTreeSet<_> =
        findings.iter().flat_map(|facts| &facts.vulnerability.records).map(|record| &record.source).collect();
    let sources = assessment.basis.feeds.iter().filter(|source| cited.contains(&source.name));
    let sources = sources.map(|source| Ok(Source::open(source.clone(), revision.blobs.get(source.blob)?)?.into()));
    let feeds = Feeds::new(sources.collect::<Result<_>>()?);
    let packages: BTreeMap<_, _> =
        report.components.iter().map(|component| (&component.id, &component.package)).collect();

    let mut records = BTreeMap::new();
    for facts in findings {
        let package = packages
            .get(&facts.component)
            .with_context(|| format!("the graph has no component {}", facts.component))?;
        for citation in &facts.vulnerability.records {
            if let btree_map::Entry::Vacant(slot) = records.entry(citation) {
                let json = feeds.cited(report.distribution.as_ref(), package, citation)?;
                let json =
                    json.with_context(|| format!("{} does not hold {} as it is cited", citation.source, citation.id))?;
                slot.insert(FeedRecord { citation: citation.clone(), content: serde_json::from_slice(&json)? });
            }
        }
    }
    Ok(records.into_values().collect())
}
