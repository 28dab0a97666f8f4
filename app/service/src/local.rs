//! The [`Service`] that works on a data directory or a Kafka cluster: which function each use case is.

use crate::instance::Instance;
use crate::revision::Revision;
use crate::{
    attestation, binaries, bundles, evidence, explanation, feeds, fleet, history, keys, lookup, replay, reports, scan,
    unknowns,
};
use anyhow::{Result, ensure};
use proofline_api::binaries::{BinaryRecord, FunctionSet, GraphSubmission, Receipt, Verification, VerifyGraph};
use proofline_api::evidence::NewEvidence;
use proofline_api::feeds::FeedChange;
use proofline_api::fleet::{Search, SearchResult, UnknownEntry, Upgrade};
use proofline_api::proofs::{ExportedBundle, ImageProof, Proof};
use proofline_api::reports::{HistoryEntry, Ignore, View};
use proofline_api::scans::{ScanRequest, ScanSet};
use proofline_api::{MissingFeeds, Page, ScanRevision, Service};
use proofline_proof::keys::PublicKey;
use proofline_proof::replay::ReplayOutcome;
use proofline_schemas::advisory::FeedSource;
use proofline_schemas::catalog::ScanSummary;
use proofline_schemas::evidence::EvidenceRef;
use proofline_schemas::policy::Policy;
use proofline_schemas::report::Report;
use proofline_schemas::richgraph::{Node, RichGraph};
use proofline_schemas::{RequestId, ScanId};
use std::path::PathBuf;

impl Service for Instance {
    fn scan(&self, request: &ScanRequest, feeds: MissingFeeds) -> Result<Box<dyn ScanRevision + '_>> {
        Ok(Box::new(scan::scan(self, request, feeds)?))
    }

    fn queue_scan(&self, request: &ScanRequest) -> Result<RequestId> {
        scan::queue(self, request)
    }

    fn find(&self, scan: &str, revision: Option<i32>) -> Result<Box<dyn ScanRevision + '_>> {
        Ok(Box::new(lookup::find_revision(self, scan, revision)?))
    }

    fn scans(&self, which: ScanSet) -> Result<Vec<ScanSummary>> {
        fleet::ranked_scans(self, which)
    }

    fn search_fleet(&self, search: &Search) -> Result<SearchResult> {
        fleet::search(self, search)
    }

    fn upgrades(&self, top: usize) -> Result<Vec<Upgrade>> {
        fleet::upgrades(self, top)
    }

    fn unknowns(&self, scan: Option<&str>, top: usize) -> Result<Page<UnknownEntry>> {
        Ok(Page::of(unknowns::ranked(self, scan)?, 0, top))
    }

    fn feeds(&self) -> Result<Vec<FeedSource>> {
        feeds::in_force(self)
    }

    fn import_feeds(&self, paths: &[PathBuf], change: FeedChange) -> Result<()> {
        feeds::import(self, paths, change)
    }

    fn update_feeds(&self, names: &[String], change: FeedChange) -> Result<()> {
        feeds::update(self, names, change)
    }

    fn evidence(&self) -> Result<Vec<EvidenceRef>> {
        evidence::in_force(self)
    }

    fn add_evidence(&self, evidence: &NewEvidence) -> Result<Vec<EvidenceRef>> {
        evidence::add(self, evidence, &|text| lookup::find_scan(self, text))
    }

    fn public_keys(&self) -> Result<Vec<PublicKey>> {
        keys::public_keys(self)
    }

    fn submit_binary(&self, submission: &GraphSubmission) -> Result<Receipt> {
        binaries::submit(self, submission)
    }

    fn binary(&self, hash: &str) -> Result<BinaryRecord> {
        binaries::with_variants(self, binaries::find(self, hash)?)
    }

    fn richgraph(&self, hash: &str) -> Result<Vec<u8>> {
        binaries::richgraph_bytes(self, &binaries::find(self, hash)?)
    }

    fn functions(&self, hash: &str, which: FunctionSet) -> Result<Vec<Node>> {
        let document: RichGraph = serde_json::from_slice(&self.richgraph(hash)?)?;
        Ok(binaries::filter_symbols(&document, &which.into()).into_iter().cloned().collect())
    }

    fn verify_graph(&self, request: &VerifyGraph) -> Result<Verification> {
        binaries::verify(self, request)
    }
}

impl ScanRevision for Revision<'_> {
    fn scan_id(&self) -> ScanId {
        self.scan.scan_id
    }

    fn number(&self) -> i32 {
        self.scored.revision
    }

    fn report(&self) -> Result<Report> {
        Revision::report(self)
    }

    fn policy(&self) -> Result<Policy> {
        Ok(self.basis()?.policy)
    }

    fn saved_page(&self, view: View, ignore: Ignore) -> Result<Vec<u8>> {
        reports::saved_page(self, &reports::narrow(self.report()?, view, ignore))
    }

    fn unattested(&self) -> Result<Vec<String>> {
        attestation::unattested(self)
    }

    fn explain_image(&self) -> Result<ImageProof> {
        explanation::of_image(self)
    }

    fn explain(&self, name: &str) -> Result<Vec<Proof>> {
        let proofs = explanation::named(self, name)?;
        let scan = proofline_text::short_id(self.scan.scan_id);
        ensure!(!proofs.is_empty(), "the scan has no finding {name:?}; `proofline score show {scan} --all` lists them");
        Ok(proofs)
    }

    fn history(&self) -> Result<Vec<HistoryEntry>> {
        history::of_scan(self.instance, &self.scan)
    }

    fn replay(&self) -> Result<ReplayOutcome> {
        replay::of_revision(self)
    }

    fn bundle(&self) -> Result<ExportedBundle> {
        bundles::export(self)
    }
}
