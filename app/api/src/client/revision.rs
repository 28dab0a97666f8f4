//! One revision of a scan on a server.

use super::call::Call;
use super::connection::Client;
use crate::proofs::{AttestationQuery, AttestationStatus, ExportedBundle, ImageProof, Proof, SignatureCheck};
use crate::reports::{HistoryEntry, Ignore, ReportQuery, RevisionQuery, View};
use crate::service::ScanRevision;
use anyhow::Result;
use proofline_proof::replay::ReplayOutcome;
use proofline_schemas::ScanId;
use proofline_schemas::policy::Policy;
use proofline_schemas::report::Report;

pub struct RemoteRevision<'a> {
    pub client: &'a Client,
    pub scan_id: ScanId,
    pub number: i32,
}

impl RemoteRevision<'_> {
    /// A route under this scan, at its latest revision.
    fn route(&self, path: &[&str]) -> Call<'_> {
        let id = self.scan_id.hex();
        self.client.get(&[&["scans", &id], path].concat())
    }

    /// A route under this scan, at this revision.
    fn get(&self, path: &[&str]) -> Result<Call<'_>> {
        self.route(path).query(&RevisionQuery { revision: Some(self.number) })
    }

    fn attestation_status(&self, query: &AttestationQuery) -> Result<Option<AttestationStatus>> {
        let check: SignatureCheck = self.route(&["attestation"]).query(query)?.json()?;
        Ok(check.status)
    }
}

impl ScanRevision for RemoteRevision<'_> {
    fn scan_id(&self) -> ScanId {
        self.scan_id
    }

    fn number(&self) -> i32 {
        self.number
    }

    fn report(&self) -> Result<Report> {
        self.get(&["report"])?.json()
    }

    fn policy(&self) -> Result<Policy> {
        self.get(&["policy"])?.json()
    }

    fn saved_page(&self, view: View, ignore: Ignore) -> Result<Vec<u8>> {
        let query = ReportQuery {
            revision: Some(self.number),
            view: Some(view),
            ignore_unfixed: Some(ignore.unfixed),
            ignore_unreachable: Some(ignore.unreachable),
        };
        self.route(&["report"]).query(&query)?.accepting("text/html").bytes()
    }

    fn unattested(&self) -> Result<Vec<String>> {
        let status = self.attestation_status(&AttestationQuery { revision: Some(self.number), wait: Some(true) })?;
        Ok(status.map(|status| status.unattested).unwrap_or_default())
    }

    fn explain_image(&self) -> Result<ImageProof> {
        self.get(&["proofs"])?.json()
    }

    fn explain(&self, name: &str) -> Result<Vec<Proof>> {
        self.get(&["proofs", name])?.json()
    }

    fn history(&self) -> Result<Vec<HistoryEntry>> {
        self.route(&["history"]).json()
    }

    fn replay(&self) -> Result<ReplayOutcome> {
        let call = self.client.post(&["scans", &self.scan_id.hex(), "replay"]);
        call.query(&RevisionQuery { revision: Some(self.number) })?.json()
    }

    fn bundle(&self) -> Result<ExportedBundle> {
        let proof_root = self.explain_image()?.proof_root;
        let zip = self.get(&["bundle"])?.bytes()?;
        let status = self.attestation_status(&AttestationQuery { revision: Some(self.number), wait: None })?;
        Ok(ExportedBundle { zip, proof_root, rekor: status.and_then(|status| status.rekor) })
    }
}
