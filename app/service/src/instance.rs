//! What use cases work on: a data directory, a blob store and a log, as one tenant sees them.

use crate::config::Config;
use crate::waiver_expiry;
use anyhow::{Context as _, Result};
use proofline_api::Reporter;
use proofline_blobs::Blobs;
use proofline_catalog::Reader;
use proofline_core::{Log, LogError, LogExt};
use proofline_embedded::EmbeddedLog;
use proofline_image::LayerStore;
use proofline_image::registry::Registries;
use proofline_kafka::{Cluster, KafkaLog};
use proofline_pipeline::ProcessorFactory;
use proofline_proof::key_file::KeyFile;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};

/// The stages that turn a new policy or new evidence into new revisions.
pub(crate) const RESCORING_STAGES: [&str; 3] = ["uncertainty", "score", "catalog"];

pub struct InstanceOptions {
    pub config: Config,
    /// `~/.local/share/proofline` by default.
    pub data: Option<PathBuf>,
    /// This and `signing_key` override the config file.
    pub brokers: Option<String>,
    pub signing_key: Option<PathBuf>,
    pub tenant: String,
    /// No feed may be downloaded.
    pub offline: bool,
}

/// Clones share one log, which is opened on first use.
#[derive(Clone)]
pub struct Instance {
    pub data: PathBuf,
    pub tenant: String,
    /// No feed may be downloaded.
    pub offline: bool,
    pub config: Arc<Config>,
    pub reporter: Arc<dyn Reporter>,
    pub factory: Arc<ProcessorFactory>,
    /// Set when brokers were given.
    pub(crate) cluster: Option<Cluster>,
    embedded: Arc<OnceLock<EmbeddedLog>>,
    kafka: Arc<OnceLock<KafkaLog>>,
}

impl Instance {
    pub fn open(options: InstanceOptions, reporter: Arc<dyn Reporter>) -> Result<Self> {
        let InstanceOptions { config, data, brokers, signing_key, tenant, offline } = options;
        let data = match data {
            Some(data) => data,
            None => default_data_directory()?,
        };
        let data = make_private_directory(&data)
            .with_context(|| format!("cannot use {} as the data directory", data.display()))?;
        let blobs = match &config.s3 {
            Some(s3) => Blobs::on_s3(s3)?,
            None => Blobs::in_directory(&data.join("blobs")),
        };
        let cluster = match brokers.or(config.kafka.brokers.clone()) {
            Some(brokers) if !brokers.is_empty() => {
                Some(Cluster::new(brokers, &config.kafka.prefix, config.kafka.client_properties()))
            }
            _ => None,
        };

        // A key that was configured, or that a cluster shares, is never made on first use.
        let key_file = match signing_key.or(config.signing_key.clone()) {
            Some(path) => KeyFile { path, makes: None },
            None if cluster.is_some() => KeyFile { path: data.join(DEFAULT_KEY), makes: None },
            None => KeyFile { path: data.join(DEFAULT_KEY), makes: Some(config.key_algorithm()) },
        };
        let registries = Registries::new(config.registry.clone());
        let factory = ProcessorFactory {
            store: LayerStore::new(blobs, &data.join("cache"), config.cache_mib << 20).with_registries(registries),
            key_file,
            needs_key_to_start: cluster.is_some() || config.require_signature,
            requires_signature: config.require_signature,
            rekor: config.rekor.clone(),
        };
        Ok(Self {
            data,
            tenant,
            offline,
            config: Arc::new(config),
            reporter,
            factory: Arc::new(factory),
            cluster,
            embedded: Arc::default(),
            kafka: Arc::default(),
        })
    }

    pub fn for_tenant(&self, tenant: &str) -> Self {
        Self { tenant: tenant.to_owned(), ..self.clone() }
    }

    pub fn with_reporter(&self, reporter: Arc<dyn Reporter>) -> Self {
        Self { reporter, ..self.clone() }
    }

    /// If not, the log is embedded, and whichever process waits on it runs the processors.
    pub fn is_on_kafka(&self) -> bool {
        self.cluster.is_some()
    }

    pub fn layers(&self) -> &LayerStore {
        &self.factory.store
    }

    pub fn blobs(&self) -> &Blobs {
        self.factory.store.blobs()
    }

    pub fn key_file(&self) -> &KeyFile {
        &self.factory.key_file
    }

    pub fn log(&self) -> Result<&dyn Log> {
        match self.kafka()? {
            Some(kafka) => Ok(kafka),
            None => Ok(self.embedded()),
        }
    }

    pub(crate) fn embedded(&self) -> &EmbeddedLog {
        self.embedded.get_or_init(|| {
            let topology = self.config.topology();
            let names = topology.processor_names();
            let factory = self.factory.clone();
            let processors = move || factory.processors(&names).map_err(|error| LogError(error.to_string()));
            EmbeddedLog::new(&self.data.join("log"), topology, Arc::new(processors), self.config.retry)
        })
    }

    pub fn kafka(&self) -> Result<Option<&KafkaLog>> {
        let Some(cluster) = &self.cluster else { return Ok(None) };
        if self.kafka.get().is_none() {
            let log = KafkaLog::connect(cluster.clone(), self.config.topology(), &self.data.join("state"))?;
            // Another thread may have connected meanwhile, and then its log is used.
            let _ = self.kafka.set(log);
        }
        Ok(self.kafka.get())
    }

    /// The catalog as it stands, with no wait for the processors.
    pub fn catalog(&self) -> Result<Reader<'_>> {
        Ok(Reader { log: self.log()?, tenant: &self.tenant })
    }

    /// The catalog, once it has taken in any score that a killed command left unread, and once the waivers whose time
    /// has come have ended. On Kafka the workers do both.
    pub fn settled_catalog(&self) -> Result<Reader<'_>> {
        if !self.is_on_kafka() {
            let log = self.log()?;
            log.settle(&["catalog"], &mut |_, _| {})?;
            if waiver_expiry::announce(log)? {
                log.settle(&RESCORING_STAGES, &mut |_, _| {})?;
            }
        }
        self.catalog()
    }
}

const DEFAULT_KEY: &str = "keys/signing.pem";

fn default_data_directory() -> Result<PathBuf> {
    let base = match std::env::var_os("XDG_DATA_HOME").map(PathBuf::from) {
        Some(path) if path.is_absolute() => path,
        _ => {
            let home = std::env::home_dir().context("there is no home directory; name a data directory with --data")?;
            home.join(".local/share")
        }
    };
    Ok(base.join("proofline"))
}

/// Returns its canonical path.
fn make_private_directory(path: &Path) -> std::io::Result<PathBuf> {
    std::fs::DirBuilder::new().recursive(true).mode(0o700).create(path)?;
    path.canonicalize()
}
