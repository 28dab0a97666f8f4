//! Makes each processor that `topology/topology.toml` names.

mod versions;

pub use versions::analyzer_versions;

use anyhow::{Context, Result, anyhow, ensure};
use proofline_core::{Processor, Processors};
use proofline_image::LayerStore;
use proofline_languages::LANGUAGES;
use proofline_proof::key_file::KeyFile;
use proofline_proof::keys::PublicKey;
use proofline_uncertainty::{Assessor, UncertaintyProcessor};
use std::path::Path;
use std::sync::Arc;

/// What processors are made from.
#[derive(Clone)]
pub struct ProcessorFactory {
    pub store: LayerStore,
    pub key_file: KeyFile,
    /// A cluster's worker needs it, since its events can wait for a worker that has the key.
    pub needs_key_to_start: bool,
    /// Hold scores back while the key cannot be read, and record none unsigned.
    pub requires_signature: bool,
    pub rekor: Option<proofline_rekor::Settings>,
}

/// One of the processors that lead from a request to the assembled image. They need no key and no settings.
pub fn analysis_stage(name: &str, store: &LayerStore) -> Option<Arc<dyn Processor>> {
    let store = store.clone();
    Some(match name {
        "resolve" => Arc::new(proofline_resolve::ResolveProcessor { store, analyzers: analyzer_versions() }),
        "extract" => Arc::new(proofline_extract::ExtractProcessor { store }),
        "entropy" => Arc::new(proofline_entropy::EntropyProcessor { store }),
        "graph" => Arc::new(proofline_graph::GraphProcessor { store }),
        _ => return None,
    })
}

impl ProcessorFactory {
    pub fn processors(&self, names: &[String]) -> Result<Processors> {
        let mut processors = Processors::new();
        for name in names {
            processors.insert(name.clone(), self.processor(name)?);
        }
        Ok(processors)
    }

    fn processor(&self, name: &str) -> Result<Arc<dyn Processor>> {
        let blobs = self.store.blobs().clone();
        Ok(match name {
            "feeds" => Arc::new(proofline_feeds::FeedsProcessor),
            "uncertainty" => Arc::new(UncertaintyProcessor { assessor: Assessor::new(blobs, LANGUAGES) }),
            "score" => Arc::new(proofline_score::ScoreProcessor {
                blobs,
                key: self.checked_key_file()?,
                requires_signature: self.requires_signature,
            }),
            "ledger" => Arc::new(proofline_ledger::LedgerProcessor { blobs, key: self.checked_key_file()? }),
            "rekor" => Arc::new(self.rekor_processor()?),
            "catalog" => Arc::new(proofline_catalog::CatalogProcessor),
            _ => analysis_stage(name, &self.store).with_context(|| format!("there is no processor called {name}"))?,
        })
    }

    fn checked_key_file(&self) -> Result<KeyFile> {
        if self.needs_key_to_start {
            self.key_file.load()?;
        }
        Ok(self.key_file.clone())
    }

    fn rekor_processor(&self) -> Result<proofline_rekor::RekorProcessor> {
        let settings = self.rekor.clone().context("the config file has no [rekor]")?;
        let log_keys =
            read_public_keys(&settings.public_key).map_err(|error| anyhow!("rekor.public_key: {error:#}"))?;
        Ok(proofline_rekor::RekorProcessor::new(settings, log_keys))
    }
}

/// Every key in a PEM file, which must hold at least one.
pub fn read_public_keys(path: &Path) -> Result<Vec<PublicKey>> {
    let text = proofline_text::read_text(path)?;
    let keys = PublicKey::all_in_pem(&text);
    let hint =
        if text.contains("PRIVATE KEY") { "; it is a private key, and only its public half is needed" } else { "" };
    ensure!(!keys.is_empty(), "{} holds no Ed25519 or P-256 public key in PEM{hint}", path.display());
    Ok(keys)
}
