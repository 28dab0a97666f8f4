//! Each processor's state, as it follows from the recorded events.

use anyhow::{Result, bail};
use proofline_core::{Cursors, Log, ProcessorSpec, Restore, RestoredTask, restore};
use proofline_image::LayerStore;
use proofline_languages::LANGUAGES;
use proofline_pipeline::analyzer_versions;
use proofline_proof::keys::PublicKey;
use proofline_schemas::events::{Event, ImageScored, ScanPlanned};
use proofline_schemas::{ScanId, Timestamp};
use proofline_uncertainty::{Assessor, UncertaintyProcessor};
use std::collections::BTreeSet;

pub struct StateRestorer<'a> {
    log: &'a dyn Log,
    store: &'a LayerStore,
    /// The scans that other versions of the analyzers made.
    outdated: BTreeSet<ScanId>,
}

/// What Rekor answered is not on the log. With no state, its processor submits again.
pub fn can_restore(spec: &ProcessorSpec) -> bool {
    spec.name != "rekor"
}

impl<'a> StateRestorer<'a> {
    pub fn new(log: &'a dyn Log, store: &'a LayerStore) -> Result<Self> {
        let current = analyzer_versions();
        let mut outdated = BTreeSet::new();
        Cursors::default().visit_event(log, ScanPlanned::NAME, |record| {
            if let Ok(planned) = record.decode::<ScanPlanned>()
                && planned.body.subject.analyzers != current
            {
                outdated.insert(planned.body.subject.scan_id);
            }
            anyhow::Ok(())
        })?;
        Ok(Self { log, store, outdated })
    }

    pub(crate) fn has_outdated_scans(&self) -> bool {
        !self.outdated.is_empty()
    }

    /// The state of each of a processor's partitions.
    pub fn tasks(&self, spec: &ProcessorSpec) -> Result<Vec<RestoredTask>> {
        let store = self.store.clone();
        let outdated = &self.outdated;
        let restorer: &dyn Restore = match spec.name.as_str() {
            "resolve" => &proofline_resolve::ResolveProcessor { store, analyzers: analyzer_versions() },
            "extract" => &proofline_extract::ExtractRestorer { outdated },
            "entropy" => &proofline_entropy::EntropyRestorer { outdated },
            "graph" => &proofline_graph::GraphProcessor { store },
            "feeds" => &proofline_feeds::FeedsProcessor,
            "uncertainty" => &UncertaintyProcessor { assessor: Assessor::new(store.blobs().clone(), LANGUAGES) },
            "score" => &proofline_score::ScoreRestorer,
            "ledger" => &proofline_ledger::LedgerRestorer { keys: self.public_keys()? },
            "catalog" => &proofline_catalog::CatalogProcessor,
            other => bail!("the state of {other} is not on the log"),
        };
        Ok(restore(self.log, spec, restorer, Timestamp::now())?)
    }

    /// The keys that signed a score, and any other that the ledger still knows.
    fn public_keys(&self) -> Result<Vec<PublicKey>> {
        let mut pems = BTreeSet::new();
        Cursors::default().visit_event(self.log, ImageScored::NAME, |record| {
            if let Ok(scored) = record.decode::<ImageScored>() {
                pems.insert(scored.body.public_key);
            }
            anyhow::Ok(())
        })?;
        let mut keys: Vec<_> = pems.iter().flat_map(|pem| PublicKey::all_in_pem(pem)).collect();
        keys.extend(proofline_ledger::Reader::new(self.log).keys().unwrap_or_default());
        Ok(keys)
    }
}
