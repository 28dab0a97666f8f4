//! One revision of a scan, read back from the log.

use crate::instance::Instance;
use anyhow::{Context, Result};
use proofline_blobs::Blobs;
use proofline_catalog::Reader;
use proofline_core::LogExt;
use proofline_proof::merkle::Leaf;
use proofline_schemas::assessment::{Analysis, Assessment, Basis};
use proofline_schemas::catalog::ScanSummary;
use proofline_schemas::events::{Assessed, ImageResult, ImageScored, Position, ScoredFinding};
use proofline_schemas::graph::AssembledImage;
use proofline_schemas::report::{Finding, REPORT_SCHEMA, Reason, Report};
use proofline_schemas::{BlobHash, Document};
use serde::{Deserialize, de::DeserializeOwned};

pub struct Revision<'a> {
    pub(crate) instance: &'a Instance,
    pub(crate) catalog: Reader<'a>,
    pub scan: ScanSummary,
    pub scored: ImageScored,
    /// Where the `Assessed` event that caused it is.
    cause: Position,
}

/// The components of an assembled image, or as much of each as `T` names.
pub(crate) fn inventory<T: DeserializeOwned>(blobs: &Blobs, image: BlobHash) -> Result<Vec<T>> {
    #[derive(Deserialize)]
    struct Inventory<T> {
        components: Vec<T>,
    }
    Ok(blobs.get_json::<Inventory<T>>(image)?.components)
}

/// Puts findings in the order of reports: the open ones first, by falling score.
pub(crate) fn sort_findings(findings: &mut [Finding]) {
    findings.sort_by(|a, b| a.rank().cmp(&b.rank()));
}

impl<'a> Revision<'a> {
    /// The latest, unless `number` names another.
    pub fn load(instance: &'a Instance, scan: ScanSummary, number: Option<i32>) -> Result<Self> {
        let catalog = instance.catalog()?;
        let number = number.unwrap_or(scan.revision);
        let entry = catalog.revision(&scan, number)?.with_context(|| {
            format!("the scan {} has revisions 1 to {}, and no revision {number}", scan.scan_id, scan.revision)
        })?;
        let event = catalog.log.event_at::<ImageScored>(&entry.scored)?;
        let cause = event.header.causes.into_iter().next().context("the score does not name its assessment")?;
        Ok(Self { instance, catalog, scan, scored: event.body, cause })
    }

    pub(crate) fn blobs(&self) -> &'a Blobs {
        self.instance.blobs()
    }

    /// What the ledger holds of it.
    pub(crate) fn leaf(&self) -> Leaf {
        Leaf { proof_root: self.scored.proof_root, revision: self.scored.revision, scan_id: self.scan.scan_id }
    }

    pub(crate) fn assessment_document(&self) -> Result<Document> {
        Ok(self.catalog.log.event_at::<Assessed>(&self.cause)?.body.assessment)
    }

    pub(crate) fn assessment(&self) -> Result<Assessment> {
        self.part_of_assessment()
    }

    /// As much of the assessment as `T` names. The facts are most of it, and passing over them is far quicker.
    fn part_of_assessment<T: DeserializeOwned>(&self) -> Result<T> {
        Ok(self.blobs().get_document(&self.assessment_document()?)?)
    }

    /// The feeds, policy and evidence that it was scored with.
    pub fn basis(&self) -> Result<Basis> {
        #[derive(Deserialize)]
        struct OnlyBasis {
            basis: Basis,
        }
        Ok(self.part_of_assessment::<OnlyBasis>()?.basis)
    }

    pub(crate) fn assembled_image_hash(&self) -> Result<BlobHash> {
        #[derive(Deserialize)]
        struct OnlyAnalysis {
            analysis: Analysis,
        }
        Ok(self.part_of_assessment::<OnlyAnalysis>()?.analysis.graph)
    }

    pub(crate) fn assembled_image(&self) -> Result<AssembledImage> {
        Ok(self.blobs().get_json(self.assembled_image_hash()?)?)
    }

    pub(crate) fn result(&self) -> Result<ImageResult> {
        self.part_of_result()
    }

    /// As much of the result as `T` names. The breakdowns are most of it, and passing over them is far quicker.
    pub(crate) fn part_of_result<T: DeserializeOwned>(&self) -> Result<T> {
        Ok(self.blobs().get_document(&self.scored.result)?)
    }

    /// Why the verdict is what it is.
    pub fn reasons(&self) -> Result<Vec<Reason>> {
        #[derive(Deserialize)]
        struct OnlyReasons {
            reasons: Vec<Reason>,
        }
        Ok(self.part_of_result::<OnlyReasons>()?.reasons)
    }

    /// In the order of reports.
    pub fn findings(&self) -> Result<Vec<Finding>> {
        let mut findings = self.catalog.findings(&self.scan, self.scored.revision)?;
        sort_findings(&mut findings);
        Ok(findings)
    }

    /// The findings with their breakdowns, sorted by key.
    pub(crate) fn recorded_findings(&self) -> Result<Vec<ScoredFinding>> {
        Ok(self.catalog.recorded_findings(&self.scan, self.scored.revision)?)
    }

    pub fn report(&self) -> Result<Report> {
        let Assessment { analysis, basis, facts, .. } = self.assessment()?;
        let result = self.result()?;
        let image: AssembledImage =
            self.blobs().get_json(analysis.graph).context("scan the image again to mend its record")?;
        Ok(Report {
            schema: REPORT_SCHEMA.into(),
            scan_id: self.scan.scan_id,
            revision: self.scored.revision,
            image: self.scan.image.clone(),
            image_digest: self.scored.image_digest,
            platform: image.platform,
            created_at: self.scored.created_at,
            proof_root: self.scored.proof_root,
            score: self.scored.score,
            verdict: self.scored.verdict,
            reasons: result.reasons,
            distribution: image.distribution,
            components: image.components,
            findings: self.findings()?,
            paths: facts.findings.into_iter().filter_map(|facts| Some((facts.key, facts.reach.witness?))).collect(),
            closure: image.closure,
            entropy: result.entropy,
            uncertainty: facts.uncertainty,
            unknowns: result.unknowns.into_iter().map(|scored| scored.unknown).collect(),
            coverage: facts.coverage,
            feeds: basis.feeds,
            attestation: facts.attestation,
            containment: facts.containment,
            unmatched_vex: facts.unmatched_vex,
        })
    }
}
