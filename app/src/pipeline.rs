//! Puts the processors together. `topology/topology.toml` wires them.

use crate::config::{Config, read_public_keys};
use anyhow::{Context, Result};
use proofline_callgraph::Languages;
use proofline_core::{Processor, Processors};
use proofline_image::LayerStore;
use proofline_proof::key_file::KeyFile;
use proofline_proof::keys::{Algorithm, SigningKey};
use proofline_uncertainty::{Assessor, UncertaintyProcessor};
use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;

/// The analysers whose names and call sites a stored call graph may hold.
pub const LANGUAGES: Languages = Languages(&[&proofline_native::Native]);

/// What processors are made from.
#[derive(Clone)]
pub struct Parts {
    pub store: LayerStore,
    pub key_path: PathBuf,
    /// A key that was configured, or that a cluster shares, is never made on first use.
    pub makes_key: bool,
    /// A cluster's worker does not, since its events can wait for one that has the key.
    pub starts_without_key: bool,
    pub config: Config,
}

/// The versions that go into every scan id and manifest.
pub fn analyzer_versions() -> BTreeMap<String, i32> {
    let stages = [
        ("extract", proofline_extract::VERSION),
        ("entropy", proofline_entropy::VERSION),
        ("graph", proofline_graph::VERSION),
        ("binary", proofline_native::ANALYZER_VERSION as i32),
    ];
    let packages = proofline_extract::analyzers::ALL.iter().map(|analyzer| (analyzer.name, analyzer.version));
    stages.into_iter().chain(packages).map(|(name, version)| (name.to_owned(), version)).collect()
}

/// One of the processors that lead from a request to the image's graph.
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

impl Parts {
    /// Rekor takes no Ed25519 signature, so a key that is made for it is P-256.
    pub fn key_algorithm(&self) -> Algorithm {
        if self.config.rekor.is_some() { Algorithm::EcdsaP256 } else { Algorithm::Ed25519 }
    }

    pub fn key_file(&self) -> KeyFile {
        KeyFile { path: self.key_path.clone(), makes: self.makes_key.then(|| self.key_algorithm()) }
    }

    pub fn signing_key(&self) -> Result<SigningKey> {
        Ok(self.key_file().load()?)
    }

    fn signer(&self) -> Result<KeyFile> {
        if !self.starts_without_key {
            self.signing_key()?;
        }
        Ok(self.key_file())
    }

    pub fn processors(&self, names: &[String]) -> Result<Processors> {
        names.iter().map(|name| Ok((name.clone(), self.processor(name)?))).collect()
    }

    fn processor(&self, name: &str) -> Result<Arc<dyn Processor>> {
        let blobs = self.store.blobs().clone();
        Ok(match name {
            "feeds" => Arc::new(proofline_feeds::FeedsProcessor),
            "uncertainty" => Arc::new(UncertaintyProcessor { assessor: Assessor::new(blobs, LANGUAGES) }),
            "score" => Arc::new(proofline_score::ScoreProcessor {
                blobs,
                key: self.signer()?,
                requires_signature: self.config.require_signature,
            }),
            "ledger" => Arc::new(proofline_ledger::LedgerProcessor { blobs, key: self.signer()? }),
            "rekor" => {
                let settings = self.config.rekor.clone().context("the config file has no [rekor]")?;
                let log_keys = read_public_keys(&settings.public_key)
                    .map_err(|error| anyhow::anyhow!("rekor.public_key: {error:#}"))?;
                Arc::new(proofline_rekor::RekorProcessor::new(settings, log_keys))
            }
            "catalog" => Arc::new(proofline_catalog::CatalogProcessor),
            _ => analysis_stage(name, &self.store).with_context(|| format!("there is no processor called {name}"))?,
        })
    }
}
