//! One tenant's view of the catalog.

use crate::state::*;
use proofline_core::{Log, LogError, LogExt};
use proofline_schemas::catalog::*;
use proofline_schemas::events::{FindingsScored, PolicyPublished, ScoredFinding};
use proofline_schemas::evidence::EvidenceRef;
use proofline_schemas::report::Finding;
use proofline_schemas::{RequestId, ScanId, Timestamp};
use std::collections::BTreeMap;

#[derive(Clone, Copy)]
pub struct Reader<'a> {
    pub log: &'a dyn Log,
    pub tenant: &'a str,
}

impl Reader<'_> {
    /// A request that failed in resolve and was retried has an entry in two partitions.
    /// The one that knows its scan is the later.
    pub fn request(&self, request: RequestId) -> Result<Option<RequestStatus>, LogError> {
        let own = REQUESTS.read_from_each_partition(self.log, &request)?.into_iter();
        let own = own.filter(|status| status.tenant == self.tenant || status.tenant.is_empty());
        Ok(own.max_by_key(|status| status.scan_id.is_some()))
    }

    /// This tenant's requests for a scan that have no outcome yet.
    pub fn pending(&self, scan: ScanId) -> Result<Vec<RequestStatus>, LogError> {
        let requests = PENDING.of(&scan).read_values(self.log)?;
        requests.into_iter().filter_map(|request| self.request(request).transpose()).collect()
    }

    /// The scans whose ids start with `prefix`.
    pub fn scans(&self, prefix: &str) -> Result<Vec<ScanSummary>, LogError> {
        SCANS.of(self.tenant).read_starting_with(self.log, prefix)
    }

    pub fn scan(&self, scan: ScanId) -> Result<Option<ScanSummary>, LogError> {
        SCANS.of(self.tenant).read(self.log, &scan)
    }

    /// The scans that were asked for under this reference, each with the last time that it was.
    pub fn scans_named(&self, reference: &str) -> Result<Vec<(Timestamp, ScanId)>, LogError> {
        SCANS_BY_REFERENCE.of(&Reference { tenant: self.tenant, reference }).read_values(self.log)
    }

    /// Oldest first. Only the scan's own tenant can get the summary, so it proves the right to read them.
    pub fn revisions(&self, scan: &ScanSummary) -> Result<Vec<RevisionEntry>, LogError> {
        REVISIONS.of(&scan.scan_id).read_values(self.log)
    }

    pub fn revision(&self, scan: &ScanSummary, revision: i32) -> Result<Option<RevisionEntry>, LogError> {
        REVISIONS.of(&scan.scan_id).read(self.log, &RevisionNumber(revision))
    }

    /// The findings of a revision, from the catalog while it is the latest and otherwise from the log.
    pub fn findings(&self, scan: &ScanSummary, revision: i32) -> Result<Vec<Finding>, LogError> {
        if revision == scan.revision {
            let entries = FINDINGS.of(&scan.scan_id).read_values(self.log)?;
            // A rescore may have begun to change them meanwhile.
            let is_quiet = PARTS.read(self.log, &scan.scan_id)?.is_none();
            if is_quiet && self.scan(scan.scan_id)?.is_some_and(|now| now.revision == revision) {
                return Ok(entries.into_iter().map(|entry| entry.finding).collect());
            }
        }
        Ok(self.recorded_findings(scan, revision)?.into_iter().map(|scored| scored.finding).collect())
    }

    /// One finding with its breakdown, if it has not changed since that revision.
    pub fn unchanged_finding(
        &self,
        scan: &ScanSummary,
        revision: i32,
        key: &str,
    ) -> Result<Option<ScoredFinding>, LogError> {
        let Some(entry) = FINDINGS.of(&scan.scan_id).read(self.log, key)? else { return Ok(None) };
        let event: FindingsScored = self.log.event_at(&entry.ledger)?.body;
        Ok(event.changed.into_iter().find(|scored| scored.finding.key == key && event.revision <= revision))
    }

    /// The findings of a revision with their breakdowns, as the log recorded them, sorted by key.
    pub fn recorded_findings(&self, scan: &ScanSummary, revision: i32) -> Result<Vec<ScoredFinding>, LogError> {
        let mut findings = BTreeMap::new();
        for entry in self.revisions(scan)?.iter().filter(|entry| entry.revision <= revision) {
            for position in &entry.findings {
                let FindingsScored { changed, removed, .. } = self.log.event_at(position)?.body;
                for key in &removed {
                    findings.remove(key);
                }
                findings.extend(changed.into_iter().map(|scored| (scored.finding.key.clone(), scored)));
            }
        }
        Ok(findings.into_values().collect())
    }

    pub fn policy(&self) -> Result<Option<PolicyPublished>, LogError> {
        POLICY.read(self.log)
    }

    /// This tenant's, and the VEX that came as a feed.
    pub fn evidence(&self) -> Result<Vec<EvidenceRef>, LogError> {
        let mut pieces = EVIDENCE.of(self.tenant).read_values(self.log)?;
        pieces.extend(EVIDENCE.of("").read_values(self.log)?);
        Ok(pieces)
    }

    /// The waivers, of any tenant, that have an expiry which has not been announced.
    pub fn expiring(&self) -> Result<Vec<(String, EvidenceRef)>, LogError> {
        EXPIRING.all_groups().read_values(self.log)
    }

    /// This tenant's, and those that belong to none.
    pub fn dead_letters(&self) -> Result<Vec<DeadLetterEntry>, LogError> {
        let mut letters = DEAD_LETTERS.read_values(self.log)?;
        letters.retain(|entry| entry.tenant == self.tenant || entry.tenant.is_empty());
        letters.sort_by(|a, b| a.letter.position.cmp(&b.letter.position));
        Ok(letters)
    }
}
