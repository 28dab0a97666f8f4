//! The catalog across all tenants, for garbage collection.

use crate::{Reader, keys};
use bytes::Bytes;
use proofline_core::{LogError, LogExt};
use proofline_schemas::catalog::{DeadLetterEntry, RequestStatus, ScanSummary};
use proofline_schemas::{RequestId, ScanId};
use std::collections::{BTreeMap, BTreeSet};

impl Reader<'_> {
    /// Each scan that is not retired, with its tenant.
    pub fn scans_of_all_tenants(&self) -> Result<Vec<(String, ScanSummary)>, LogError> {
        let tenant = |key: &str| key.rsplit_once('/').map_or("", |(tenant, _)| tenant).to_owned();
        Ok(self.log.entries("catalog", keys::SCANS)?.into_iter().map(|(key, scan)| (tenant(&key), scan)).collect())
    }

    /// The stored policy and evidence, as JSON.
    pub fn inputs_of_all_tenants(&self) -> Result<Vec<(String, Bytes)>, LogError> {
        Ok([self.log.state("catalog", keys::POLICY)?, self.log.state("catalog", keys::EVIDENCE)?].concat())
    }

    /// The requests that were scored, or that failed and have no dead letter to retry, each with its scan.
    pub fn ended_requests(&self) -> Result<BTreeMap<RequestId, Option<ScanId>>, LogError> {
        let (mut ended, mut open) = (BTreeMap::new(), BTreeSet::new());
        for (id, status) in self.log.entries::<RequestStatus>("catalog", keys::REQUESTS)? {
            let Ok(request) = id.parse() else { continue };
            match status {
                RequestStatus { revision: None, failure: None, .. } => open.extend([request]),
                RequestStatus { scan_id, .. } => {
                    let known: &mut Option<_> = ended.entry(request).or_default();
                    *known = known.or(scan_id);
                }
            }
        }
        let letters = self.log.values::<DeadLetterEntry>("catalog", &keys::dead_letter(""))?;
        open.extend(letters.iter().filter_map(|letter| letter.request_id));
        ended.retain(|request, _| !open.contains(request));
        Ok(ended)
    }
}
