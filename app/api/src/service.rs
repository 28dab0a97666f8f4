//! The use cases that work both on a data directory and through a server.

use crate::binaries::{BinaryRecord, FunctionSet, GraphSubmission, Receipt, Verification, VerifyGraph};
use crate::errors::NotFound;
use crate::evidence::NewEvidence;
use crate::feeds::FeedChange;
use crate::fleet::{Search, SearchResult, UnknownEntry, Upgrade};
use crate::page::Page;
use crate::proofs::{ExportedBundle, ImageProof, Proof};
use crate::reports::{HistoryEntry, Ignore, View};
use crate::scans::{ScanRequest, ScanSet, is_scan_id};
use anyhow::Result;
use proofline_proof::keys::PublicKey;
use proofline_proof::replay::ReplayOutcome;
use proofline_schemas::advisory::FeedSource;
use proofline_schemas::catalog::ScanSummary;
use proofline_schemas::evidence::EvidenceRef;
use proofline_schemas::policy::Policy;
use proofline_schemas::report::Report;
use proofline_schemas::richgraph::Node;
use proofline_schemas::{RequestId, ScanId};
use std::path::PathBuf;

/// What a scan does when no feed is in force for some of the image's packages. A server follows its own settings.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum MissingFeeds {
    Download,
    Leave,
}

/// One tenant's view of a data directory or of a server. Paths in requests are on the caller's machine.
pub trait Service {
    /// Scans an image and waits for the result.
    fn scan(&self, request: &ScanRequest, feeds: MissingFeeds) -> Result<Box<dyn ScanRevision + '_>>;

    /// Queues a scan and returns at once.
    fn queue_scan(&self, request: &ScanRequest) -> Result<RequestId>;

    /// Finds a finished scan by its id, the start of one, or its image. If there is none, the error is [`NotFound`].
    fn find(&self, scan: &str, revision: Option<i32>) -> Result<Box<dyn ScanRevision + '_>>;

    /// The riskiest is first.
    fn scans(&self, which: ScanSet) -> Result<Vec<ScanSummary>>;

    /// Where a vulnerability or a package occurs in the fleet.
    fn search_fleet(&self, search: &Search) -> Result<SearchResult>;

    /// The single upgrades that remove the most risk from the fleet.
    fn upgrades(&self, top: usize) -> Result<Vec<Upgrade>>;

    /// The `top` missing facts of one scan, or else of the fleet.
    fn unknowns(&self, scan: Option<&str>, top: usize) -> Result<Page<UnknownEntry>>;

    fn feeds(&self) -> Result<Vec<FeedSource>>;

    fn import_feeds(&self, paths: &[PathBuf], change: FeedChange) -> Result<()>;

    /// With no names, it downloads EPSS, KEV and each OSV source in force.
    fn update_feeds(&self, names: &[String], change: FeedChange) -> Result<()>;

    fn evidence(&self) -> Result<Vec<EvidenceRef>>;

    /// Puts evidence in force, and waits for the rescoring.
    fn add_evidence(&self, evidence: &NewEvidence) -> Result<Vec<EvidenceRef>>;

    /// The key that signs now, and then those before it.
    fn public_keys(&self) -> Result<Vec<PublicKey>>;

    /// Builds or checks the richgraph of a binary, and stores and signs it.
    fn submit_binary(&self, submission: &GraphSubmission) -> Result<Receipt>;

    /// `hash` is that of its richgraph, or the start of it.
    fn binary(&self, hash: &str) -> Result<BinaryRecord>;

    /// The canonical bytes of a stored richgraph.
    fn richgraph(&self, hash: &str) -> Result<Vec<u8>>;

    fn functions(&self, hash: &str, which: FunctionSet) -> Result<Vec<Node>>;

    fn verify_graph(&self, request: &VerifyGraph) -> Result<Verification>;

    /// The report of a finished scan, or else of a new one. A name that has a scan is not looked up in a registry.
    fn report_of(&self, scan_or_image: &str) -> Result<Report> {
        let revision = match self.find(scan_or_image, None) {
            Err(error) if error.is::<NotFound>() && !is_scan_id(scan_or_image) => {
                self.scan(&ScanRequest::of(scan_or_image), MissingFeeds::Leave)?
            }
            found => found?,
        };
        revision.report()
    }
}

/// One revision of a finished scan.
pub trait ScanRevision {
    fn scan_id(&self) -> ScanId;

    fn number(&self) -> i32;

    fn report(&self) -> Result<Report>;

    /// The policy that it was scored under.
    fn policy(&self) -> Result<Policy>;

    /// The console's page of the scan as one file.
    fn saved_page(&self, view: View, ignore: Ignore) -> Result<Vec<u8>>;

    /// Why its signature, or its entry in Rekor, is lacking. It waits until Rekor has been tried.
    fn unattested(&self) -> Result<Vec<String>>;

    /// The breakdown of the image's score.
    fn explain_image(&self) -> Result<ImageProof>;

    /// The breakdowns of the findings or the unknown that a name stands for. It is an error if there is none.
    fn explain(&self, name: &str) -> Result<Vec<Proof>>;

    /// What each revision of the scan changed, the oldest first.
    fn history(&self) -> Result<Vec<HistoryEntry>>;

    /// Computes the score again from its recorded inputs.
    fn replay(&self) -> Result<ReplayOutcome>;

    fn bundle(&self) -> Result<ExportedBundle>;
}
