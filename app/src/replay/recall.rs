//! Each processor's state, as it follows from the recorded events.

use super::cursors::Cursors;
use crate::pipeline::analyzer_versions;
use crate::site::Site;
use anyhow::Result;
use proofline_core::{ProcessorSpec, Restore, RestoredTask, restore};
use proofline_proof::keys::PublicKey;
use proofline_schemas::events::{Event, ImageScored, ScanPlanned};
use proofline_schemas::{ScanId, Timestamp};
use proofline_uncertainty::{Assessor, UncertaintyProcessor};
use std::collections::BTreeSet;

pub struct Recaller<'a> {
    site: &'a Site,
    /// The scans that other versions of the analyzers made.
    pub outdated: BTreeSet<ScanId>,
}

/// What Rekor answered is not on the log. With no state, the processor submits again.
pub fn can_recall(spec: &ProcessorSpec) -> bool {
    spec.name != "rekor"
}

impl<'a> Recaller<'a> {
    pub fn new(site: &'a Site) -> Result<Self> {
        let (current, mut outdated) = (analyzer_versions(), BTreeSet::new());
        Cursors::default().visit_event(site.log()?, ScanPlanned::NAME, |record| {
            let subject = record.decode::<ScanPlanned>().map(|plan| plan.body.subject);
            outdated.extend(subject.into_iter().filter(|it| it.analyzers != current).map(|it| it.scan_id));
            Ok(())
        })?;
        Ok(Self { site, outdated })
    }

    pub fn tasks(&self, spec: &ProcessorSpec) -> Result<Vec<RestoredTask>> {
        let (store, outdated) = (self.site.parts.store.clone(), &self.outdated);
        let how: &dyn Restore = match spec.name.as_str() {
            "resolve" => &proofline_resolve::ResolveProcessor { store, analyzers: analyzer_versions() },
            "extract" => &proofline_extract::ExtractRestorer { outdated },
            "entropy" => &proofline_entropy::EntropyRestorer { outdated },
            "graph" => &proofline_graph::GraphProcessor { store },
            "feeds" => &proofline_feeds::FeedsProcessor,
            "uncertainty" => {
                &UncertaintyProcessor { assessor: Assessor::new(store.blobs().clone(), crate::pipeline::LANGUAGES) }
            }
            "score" => &proofline_score::ScoreRestorer,
            "ledger" => &proofline_ledger::LedgerRestorer { keys: self.public_keys()? },
            "catalog" => &proofline_catalog::CatalogProcessor,
            other => anyhow::bail!("the state of {other} is not on the log"),
        };
        Ok(restore(self.site.log()?, spec, how, Timestamp::now())?)
    }

    /// Those that signed a score, and any other that the ledger still knows.
    fn public_keys(&self) -> Result<Vec<PublicKey>> {
        let (log, mut pems) = (self.site.log()?, BTreeSet::new());
        Cursors::default().visit_event(log, ImageScored::NAME, |record| {
            pems.extend(record.decode::<ImageScored>().map(|scored| scored.body.public_key));
            Ok(())
        })?;
        let known = proofline_ledger::Reader::new(log).keys().unwrap_or_default();
        Ok(pems.iter().flat_map(|pem| PublicKey::all_in_pem(pem)).chain(known).collect())
    }
}
