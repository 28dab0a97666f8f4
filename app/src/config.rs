//! The config file, in TOML. An unknown key is an error.

use anyhow::{Context, Result};
use proofline_blobs::S3Settings;
use proofline_core::RetryPolicy;
use proofline_image::registry::RegistrySettings;
use serde::Deserialize;
use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

#[derive(Debug, Clone, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Config {
    /// The private key in PEM. By default it is `keys/signing.pem` in the data directory.
    pub signing_key: Option<PathBuf>,
    /// The most that inflated layers may take on local disk.
    pub cache_mib: u64,
    pub retry: RetryPolicy,
    pub feeds: crate::mirror::FeedSettings,
    /// Without it, blobs are in the data directory.
    pub s3: Option<S3Settings>,
    pub kafka: KafkaConfig,
    pub registry: RegistrySettings,
    pub serve: crate::serve::Settings,
}

#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct KafkaConfig {
    pub brokers: Option<String>,
    /// Put before every topic, group and transactional id, so that deployments can share a cluster.
    pub prefix: String,
    /// librdkafka properties, such as `security.protocol`.
    client: toml::Table,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            signing_key: None,
            cache_mib: 10 * 1024,
            retry: Default::default(),
            feeds: Default::default(),
            s3: None,
            kafka: Default::default(),
            registry: Default::default(),
            serve: Default::default(),
        }
    }
}

/// Reads a file that a person wrote, in whichever Unicode encoding their editor chose.
pub fn read_text(path: &Path) -> Result<String> {
    let read = || Ok::<_, anyhow::Error>(proofline_advisories::decode_text(&std::fs::read(path)?)?.into_owned());
    read().with_context(|| format!("cannot read {}", path.display()))
}

impl Config {
    pub fn load(path: &Path) -> Result<Self> {
        let text = read_text(path)?;
        let mut config: Self = toml::from_str(&text).map_err(|error| {
            // The parser's own report quotes the line, which may hold a password.
            let line = error.span().map_or(1, |span| text[..span.start].matches('\n').count() + 1);
            anyhow::anyhow!("{}:{line}: {}", path.display(), error.message())
        })?;
        config.signing_key = config.signing_key.map(|key| path.parent().unwrap_or(path).join(key));
        config.serve.anchor(path.parent().unwrap_or(path));
        let RegistrySettings { ca_files, tenant_logins, .. } = &mut config.registry;
        ca_files
            .iter_mut()
            .chain(tenant_logins.values_mut())
            .for_each(|file| *file = path.parent().unwrap_or(path).join(&file));
        Ok(config)
    }
}

impl KafkaConfig {
    /// TOML reads `a.b = 1` as a table, so the dots are put back.
    pub fn client_properties(&self) -> BTreeMap<String, String> {
        let (mut properties, mut pending) = (BTreeMap::new(), Vec::from_iter(self.client.clone()));
        while let Some((key, value)) = pending.pop() {
            let text = match value {
                toml::Value::Table(table) => {
                    pending.extend(table.into_iter().map(|(part, value)| (format!("{key}.{part}"), value)));
                    continue;
                }
                toml::Value::String(text) => text,
                toml::Value::Integer(number) => number.to_string(),
                toml::Value::Boolean(flag) => flag.to_string(),
                // No property takes these, and librdkafka's refusal names the key.
                other => format!("{other:?}"),
            };
            properties.insert(key, text);
        }
        properties
    }
}
