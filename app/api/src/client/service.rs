//! The route that each use case calls.

use super::connection::Client;
use super::revision::RemoteRevision;
use crate::binaries::*;
use crate::errors::local_only;
use crate::evidence::{EvidenceQuery, NewEvidence};
use crate::feeds::{FeedChange, FeedQuery};
use crate::fleet::{ScanFilter, Search, SearchResult, UnknownEntry, UnknownFilter, Upgrade, UpgradeQuery};
use crate::page::Page;
use crate::protocol::BINARY;
use crate::scans::{ScanRequest, ScanSet, ScanState, Status};
use crate::service::{MissingFeeds, ScanRevision, Service};
use anyhow::{Result, bail};
use proofline_proof::keys::PublicKey;
use proofline_schemas::RequestId;
use proofline_schemas::advisory::FeedSource;
use proofline_schemas::catalog::ScanSummary;
use proofline_schemas::evidence::EvidenceRef;
use proofline_schemas::richgraph::Node;
use std::path::PathBuf;

impl Service for Client {
    fn scan(&self, request: &ScanRequest, _: MissingFeeds) -> Result<Box<dyn ScanRevision + '_>> {
        let state = self.follow(self.submit(request)?)?;
        if state.status == Status::Failed {
            bail!("{}", state.error.unwrap_or_default());
        }
        state.progress.note_layers(&*self.reporter);
        let Some((scan_id, number)) = state.scan_id.zip(state.revision) else {
            bail!("the server has lost the scan");
        };
        Ok(Box::new(RemoteRevision { client: self, scan_id, number }))
    }

    fn queue_scan(&self, request: &ScanRequest) -> Result<RequestId> {
        Ok(self.submit(request)?.request_id)
    }

    fn find(&self, scan: &str, revision: Option<i32>) -> Result<Box<dyn ScanRevision + '_>> {
        let ScanState::Succeeded { summary, .. } = self.get(&["scans", scan]).json()? else {
            bail!("the scan {scan} has not finished yet");
        };
        let number = revision.unwrap_or(summary.revision);
        Ok(Box::new(RemoteRevision { client: self, scan_id: summary.scan_id, number }))
    }

    fn scans(&self, which: ScanSet) -> Result<Vec<ScanSummary>> {
        let filter = ScanFilter { all: Some(which == ScanSet::All), ..ScanFilter::default() };
        self.get(&["scans"]).query(&filter)?.all()
    }

    fn search_fleet(&self, search: &Search) -> Result<SearchResult> {
        let occurrences = self.get(&["fleet", "find"]).query(search)?.all()?;
        let images = self.get(&["scans"]).first::<ScanSummary>(1)?.total;
        Ok(SearchResult { occurrences, images })
    }

    fn upgrades(&self, top: usize) -> Result<Vec<Upgrade>> {
        let call = self.get(&["fleet", "upgrades"]).query(&UpgradeQuery { scans: Some(true) })?;
        Ok(call.first(top)?.items)
    }

    fn unknowns(&self, scan: Option<&str>, top: usize) -> Result<Page<UnknownEntry>> {
        let filter = UnknownFilter { scan: scan.map(str::to_owned), ..UnknownFilter::default() };
        self.get(&["unknowns"]).query(&filter)?.first(top)
    }

    fn feeds(&self) -> Result<Vec<FeedSource>> {
        self.get(&["feeds"]).json()
    }

    fn import_feeds(&self, paths: &[PathBuf], change: FeedChange) -> Result<()> {
        for path in paths {
            let call = self.post(&["feeds", "import"]).query(&FeedQuery::from(change))?;
            call.with_file(path)?.noted::<Vec<FeedSource>>()?;
        }
        Ok(())
    }

    fn update_feeds(&self, names: &[String], change: FeedChange) -> Result<()> {
        let query = FeedQuery { feeds: Some(names.join(",")), ..change.into() };
        self.post(&["feeds", "update"]).query(&query)?.noted::<Vec<FeedSource>>()?;
        Ok(())
    }

    fn evidence(&self) -> Result<Vec<EvidenceRef>> {
        self.get(&["evidence"]).all()
    }

    fn add_evidence(&self, evidence: &NewEvidence) -> Result<Vec<EvidenceRef>> {
        let mut call = self.post(&["evidence"]).query(&EvidenceQuery::of(evidence))?;
        if let Some(file) = &evidence.file {
            call = call.with_file(file)?;
        }
        call.noted()
    }

    fn public_keys(&self) -> Result<Vec<PublicKey>> {
        let pem = String::from_utf8(self.get(&["keys", "public"]).bytes()?)?;
        Ok(PublicKey::all_in_pem(&pem))
    }

    fn submit_binary(&self, submission: &GraphSubmission) -> Result<Receipt> {
        let query = GraphQuery {
            name: submission.name.clone(),
            graph: submission.graph.as_deref().map(|file| self.upload(file)).transpose()?,
            symbols: submission.symbols.as_deref().map(|file| self.upload(file)).transpose()?,
            purl: submission.purl.clone(),
            variant_group: submission.variant_group,
            variant_type: submission.variant_type.clone(),
            binding: Some(submission.binding),
        };
        self.post(&[BINARY, "graphs"]).query(&query)?.with_file(&submission.file)?.json()
    }

    fn binary(&self, hash: &str) -> Result<BinaryRecord> {
        self.get(&[BINARY, "graphs", hash]).json()
    }

    fn richgraph(&self, hash: &str) -> Result<Vec<u8>> {
        self.get(&[BINARY, "graphs", hash, "content"]).bytes()
    }

    fn functions(&self, hash: &str, which: FunctionSet) -> Result<Vec<Node>> {
        self.get(&[BINARY, "graphs", hash, "symbols"]).query(&SymbolFilter::from(which))?.all()
    }

    fn verify_graph(&self, request: &VerifyGraph) -> Result<Verification> {
        let VerifyGraph { source: GraphSource::Stored { hash }, key: None, binary: None } = request else {
            return Err(local_only("`binary verify` with files"));
        };
        let body = VerifyRequest { graph_hash: Some(hash.clone()), ..VerifyRequest::default() };
        self.post(&[BINARY, "verify"]).with_document(&body)?.json()
    }
}
