//! Where a command works: its data directory, blob store, log and tenant.

use crate::commands::Global;
use crate::config::Config;
use crate::pipeline::Parts;
use anyhow::{Context as _, Result};
use proofline_blobs::Blobs;
use proofline_catalog::Reader;
use proofline_core::{Log, LogError, LogExt};
use proofline_embedded::EmbeddedLog;
use proofline_image::LayerStore;
use proofline_image::registry::Registries;
use proofline_kafka::{Cluster, KafkaLog};
use std::os::unix::fs::DirBuilderExt;
use std::path::PathBuf;
use std::sync::{Arc, OnceLock};

/// Clones share one log.
#[derive(Clone)]
pub struct Site {
    pub data: PathBuf,
    pub tenant: String,
    /// No feed may be downloaded.
    pub offline: bool,
    pub config: Config,
    pub parts: Parts,
    /// Set when brokers were given.
    pub cluster: Option<Cluster>,
    embedded: Arc<OnceLock<EmbeddedLog>>,
    kafka: Arc<OnceLock<KafkaLog>>,
}

fn default_data_directory() -> Result<PathBuf> {
    let xdg = std::env::var_os("XDG_DATA_HOME").map(PathBuf::from).filter(|path| path.is_absolute());
    let base = xdg.or_else(|| Some(std::env::home_dir()?.join(".local/share")));
    Ok(base.context("there is no home directory; name a data directory with --data")?.join("proofline"))
}

impl Site {
    pub fn open(global: &Global) -> Result<Self> {
        let config = global.config.as_deref().map(Config::load).transpose()?.unwrap_or_default();
        let data = global.data.clone().map_or_else(default_data_directory, Ok)?;
        let made =
            std::fs::DirBuilder::new().recursive(true).mode(0o700).create(&data).and_then(|()| data.canonicalize());
        let data = made.with_context(|| format!("cannot use {} as the data directory", data.display()))?;

        let blobs = config.s3.as_ref().map_or_else(|| Ok(Blobs::in_directory(&data.join("blobs"))), Blobs::on_s3)?;
        let brokers = global.brokers.clone().or(config.kafka.brokers.clone()).filter(|brokers| !brokers.is_empty());
        let cluster =
            brokers.map(|brokers| Cluster::new(brokers, &config.kafka.prefix, config.kafka.client_properties()));
        let configured_key = global.signing_key.clone().or(config.signing_key.clone());
        let parts = Parts {
            store: LayerStore::new(blobs, &data.join("cache"), config.cache_mib << 20)
                .with_registries(Registries::new(config.registry.clone())),
            makes_key: cluster.is_none() && configured_key.is_none(),
            starts_without_key: cluster.is_none() && !config.require_signature,
            config: config.clone(),
            key_path: configured_key.unwrap_or(data.join("keys/signing.pem")),
        };
        let (embedded, kafka) = Default::default();
        Ok(Self {
            data,
            tenant: global.tenant.clone(),
            offline: global.offline,
            config,
            parts,
            cluster,
            embedded,
            kafka,
        })
    }

    pub fn blobs(&self) -> &Blobs {
        self.parts.store.blobs()
    }

    pub fn log(&self) -> Result<&dyn Log> {
        if let Some(kafka) = self.kafka()? {
            return Ok(kafka);
        }
        Ok(self.embedded())
    }

    pub fn embedded(&self) -> &EmbeddedLog {
        self.embedded.get_or_init(|| {
            let (parts, topology) = (self.parts.clone(), self.config.topology());
            let names = topology.processor_names();
            let processors = move || parts.processors(&names).map_err(|error| LogError(error.to_string()));
            EmbeddedLog::new(&self.data.join("log"), topology, Arc::new(processors), self.config.retry)
        })
    }

    pub fn kafka(&self) -> Result<Option<&KafkaLog>> {
        let Some(cluster) = &self.cluster else { return Ok(None) };
        if self.kafka.get().is_none() {
            let _ =
                self.kafka.set(KafkaLog::connect(cluster.clone(), self.config.topology(), &self.data.join("state"))?);
        }
        Ok(self.kafka.get())
    }

    /// The catalog. On the embedded log it first takes in any score that a killed command left unread, and ends
    /// the waivers whose time has come. On Kafka the workers do both.
    pub fn catalog(&self) -> Result<Reader<'_>> {
        let log = self.log()?;
        if self.cluster.is_none() {
            log.settle(&["catalog"], &mut |_, _| {})?;
            if crate::expiry::announce(log)? {
                log.settle(&["uncertainty", "score", "catalog"], &mut |_, _| {})?;
            }
        }
        Ok(Reader { log, tenant: &self.tenant })
    }
}
