//! Puts the processors together. `topology/topology.toml` wires them.

use anyhow::{Result, bail};
use proofline_core::{Processor, Processors};
use proofline_image::LayerStore;
use proofline_proof::keys::SigningKey;
use proofline_uncertainty::{Assessor, Uncertainty};
use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;

/// What processors are made from.
#[derive(Clone)]
pub struct Parts {
    pub store: LayerStore,
    pub key_path: PathBuf,
    /// A key that was configured, or that a cluster shares, is never made on first use.
    pub makes_key: bool,
}

/// The versions that go into every scan id and manifest.
fn analyzer_versions() -> BTreeMap<String, i32> {
    let stages = [
        ("extract", proofline_extract::VERSION),
        ("entropy", proofline_entropy::VERSION),
        ("graph", proofline_graph::VERSION),
        ("binary", proofline_binary::ANALYZER_VERSION as i32),
    ];
    let packages = proofline_extract::analyzers::ALL.iter().map(|analyzer| (analyzer.name, analyzer.version));
    stages.into_iter().chain(packages).map(|(name, version)| (name.to_owned(), version)).collect()
}

impl Parts {
    pub fn signing_key(&self) -> Result<SigningKey> {
        if self.makes_key {
            return Ok(SigningKey::load_or_create(&self.key_path)?);
        }
        if !self.key_path.exists() {
            bail!(
                "there is no signing key at {}; make one with `proofline keys generate`, and give the same one to every score and ledger worker with --signing-key",
                self.key_path.display()
            );
        }
        Ok(SigningKey::load(&self.key_path)?)
    }

    pub fn processors(&self, names: &[String]) -> Result<Processors> {
        names.iter().map(|name| Ok((name.clone(), self.processor(name)?))).collect()
    }

    fn processor(&self, name: &str) -> Result<Arc<dyn Processor>> {
        let (store, blobs) = (self.store.clone(), self.store.blobs().clone());
        Ok(match name {
            "resolve" => Arc::new(proofline_resolve::Resolve { store, analyzers: analyzer_versions() }),
            "extract" => Arc::new(proofline_extract::Extract { store }),
            "entropy" => Arc::new(proofline_entropy::Entropy { store }),
            "graph" => Arc::new(proofline_graph::Graph { store }),
            "feeds" => Arc::new(proofline_feeds::Feeds),
            "uncertainty" => Arc::new(Uncertainty { assessor: Assessor::new(blobs) }),
            "score" => Arc::new(proofline_score::Scorer { blobs, key: self.signing_key()? }),
            "ledger" => Arc::new(proofline_ledger::Ledger { key: self.signing_key()? }),
            "catalog" => Arc::new(proofline_catalog::Catalog),
            _ => bail!("there is no processor called {name}"),
        })
    }
}
