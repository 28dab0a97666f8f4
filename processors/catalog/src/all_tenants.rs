//! The catalog across all tenants, for garbage collection.

use crate::Reader;
use crate::state::{DEAD_LETTERS, EVIDENCE, POLICY, REQUESTS, SCANS};
use bytes::Bytes;
use proofline_core::{LogError, StateEntry};
use proofline_schemas::catalog::ScanSummary;
use proofline_schemas::{RequestId, ScanId};
use std::collections::{BTreeMap, BTreeSet};

impl Reader<'_> {
    /// Each scan that is not retired, with its tenant.
    pub fn scans_of_all_tenants(&self) -> Result<Vec<(String, ScanSummary)>, LogError> {
        let mut scans = Vec::new();
        for StateEntry { key, value: summary } in SCANS.all_groups().read_entries(self.log)? {
            let (tenant, _scan) = key.rsplit_once('/').unwrap_or_default();
            scans.push((tenant.to_owned(), summary));
        }
        Ok(scans)
    }

    /// The stored policy and evidence, as JSON.
    pub fn inputs_of_all_tenants(&self) -> Result<Vec<(String, Bytes)>, LogError> {
        let mut inputs = POLICY.read_raw(self.log)?;
        inputs.extend(EVIDENCE.all_groups().read_raw(self.log)?);
        Ok(inputs)
    }

    /// The requests that were scored, or that failed and have no dead letter to retry, each with its scan.
    pub fn ended_requests(&self) -> Result<BTreeMap<RequestId, Option<ScanId>>, LogError> {
        let mut ended: BTreeMap<RequestId, Option<ScanId>> = BTreeMap::new();
        let mut open = BTreeSet::new();
        for StateEntry { key, value: status } in REQUESTS.read_entries(self.log)? {
            let Ok(request) = key.parse() else { continue };
            if status.revision.is_none() && status.failure.is_none() {
                open.insert(request);
            } else {
                let scan = ended.entry(request).or_default();
                *scan = scan.or(status.scan_id);
            }
        }
        let letters = DEAD_LETTERS.read_values(self.log)?;
        open.extend(letters.iter().filter_map(|letter| letter.request_id));
        ended.retain(|request, _| !open.contains(request));
        Ok(ended)
    }
}
