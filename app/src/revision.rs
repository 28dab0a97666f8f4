//! One revision of a scan, read back from the log.

use anyhow::{Context, Result};
use proofline_blobs::Blobs;
use proofline_catalog::Reader;
use proofline_core::LogExt;
use proofline_schemas::assessment::{Analysis, Assessment, Basis};
use proofline_schemas::catalog::ScanSummary;
use proofline_schemas::events::{Assessed, ImageResult, ImageScored, Position};
use proofline_schemas::graph::ImageGraph;
use proofline_schemas::report::{REPORT_SCHEMA, Report};
use proofline_schemas::{BlobHash, Document};
use serde::{Deserialize, de::DeserializeOwned};

pub struct Revision<'a> {
    pub catalog: Reader<'a>,
    pub blobs: &'a Blobs,
    pub scan: ScanSummary,
    pub scored: ImageScored,
    /// The `Assessed` event that caused it.
    cause: Position,
}

/// The components of an image's graph, or as much of each as `T` names.
pub fn inventory<T: DeserializeOwned>(blobs: &Blobs, graph: BlobHash) -> Result<Vec<T>> {
    #[derive(Deserialize)]
    struct Inventory<T> {
        components: Vec<T>,
    }
    Ok(blobs.get_json::<Inventory<T>>(graph)?.components)
}

impl<'a> Revision<'a> {
    /// The latest, unless `number` names another.
    pub fn load(catalog: Reader<'a>, blobs: &'a Blobs, scan: ScanSummary, number: Option<i32>) -> Result<Self> {
        let number = number.unwrap_or(scan.revision);
        let absent =
            || format!("the scan {} has revisions 1 to {}, and no revision {number}", scan.scan_id, scan.revision);
        let scored =
            catalog.log.event_at::<ImageScored>(&catalog.revision(&scan, number)?.with_context(absent)?.scored)?;
        let cause = scored.header.causes.into_iter().next().context("the score does not name its assessment")?;
        Ok(Self { cause, scored: scored.body, catalog, blobs, scan })
    }

    pub fn assessment_document(&self) -> Result<Document> {
        Ok(self.catalog.log.event_at::<Assessed>(&self.cause)?.body.assessment)
    }

    pub fn assessment(&self) -> Result<Assessment> {
        Ok(self.blobs.get_document(&self.assessment_document()?)?)
    }

    /// The facts, which are most of an assessment, are passed over.
    pub fn basis(&self) -> Result<Basis> {
        #[derive(Deserialize)]
        struct Based {
            basis: Basis,
        }
        Ok(self.blobs.get_document::<Based>(&self.assessment_document()?)?.basis)
    }

    pub fn graph_hash(&self) -> Result<BlobHash> {
        #[derive(Deserialize)]
        struct Analysed {
            analysis: Analysis,
        }
        Ok(self.blobs.get_document::<Analysed>(&self.assessment_document()?)?.analysis.graph)
    }

    /// The image's graph, or as much of it as `T` names.
    pub fn graph<T: DeserializeOwned>(&self) -> Result<T> {
        Ok(self.blobs.get_json(self.graph_hash()?)?)
    }

    pub fn result(&self) -> Result<ImageResult> {
        self.part_of_result()
    }

    /// As much of the result as `T` names. The ledgers are most of it, and passing over them is far quicker.
    pub fn part_of_result<T: DeserializeOwned>(&self) -> Result<T> {
        Ok(self.blobs.get_document(&self.scored.result)?)
    }

    pub fn report(&self) -> Result<Report> {
        let (Assessment { analysis, basis, facts, .. }, result) = (self.assessment()?, self.result()?);
        let graph: ImageGraph =
            self.blobs.get_json(analysis.graph).context("scan the image again to mend its record")?;
        let mut findings = self.catalog.findings(&self.scan, self.scored.revision)?;
        findings.sort_by(|a, b| a.rank().cmp(&b.rank()));
        Ok(Report {
            schema: REPORT_SCHEMA.into(),
            scan_id: self.scan.scan_id,
            revision: self.scored.revision,
            image: self.scan.image.clone(),
            image_digest: self.scored.image_digest,
            platform: graph.platform,
            created_at: self.scored.created_at,
            proof_root: self.scored.proof_root,
            score: self.scored.score,
            verdict: self.scored.verdict,
            reasons: result.reasons,
            distribution: graph.distribution,
            components: graph.components,
            findings,
            paths: facts.findings.into_iter().filter_map(|facts| Some((facts.key, facts.reach.witness?))).collect(),
            closure: graph.closure,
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
