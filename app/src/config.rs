//! The config file, in TOML. An unknown key is an error.

use anyhow::{Context, Result};
use proofline_blobs::S3Settings;
use proofline_core::{RetryPolicy, Topology};
use proofline_image::registry::RegistrySettings;
use proofline_proof::keys::PublicKey;
use serde::Deserialize;
use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

#[derive(Debug, Clone, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Config {
    /// The private key in PEM. By default it is `keys/signing.pem` in the data directory.
    pub signing_key: Option<PathBuf>,
    /// Hold scores back while the key cannot be read. By default they are recorded unsigned.
    pub require_signature: bool,
    /// The most that inflated layers may take on local disk.
    pub cache_mib: u64,
    pub retry: RetryPolicy,
    pub feeds: crate::mirror::FeedSettings,
    /// Without it, blobs are in the data directory.
    pub s3: Option<S3Settings>,
    pub kafka: KafkaConfig,
    pub registry: RegistrySettings,
    pub rekor: Option<proofline_rekor::Settings>,
    pub serve: crate::serve::Settings,
    pub notify: Vec<proofline_notify::Endpoint>,
    pub retention: Retention,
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

/// How long `gc` keeps things.
#[derive(Debug, Clone, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Retention {
    /// Globs of image names. A name that matches neither is of the default class.
    pub short: Vec<String>,
    pub compliance: Vec<String>,
    pub short_days: u32,
    pub default_days: u32,
    pub compliance_days: u32,
    layer_days: u32,
    grace_hours: u32,
}

impl Default for Retention {
    fn default() -> Self {
        let (short, compliance) = Default::default();
        Self {
            short,
            compliance,
            short_days: 7,
            default_days: 400,
            compliance_days: 2557,
            layer_days: 7,
            grace_hours: 24,
        }
    }
}

impl Retention {
    pub const DAY: i64 = 24 * 3600;

    /// For compressed layers after their request, and for memos.
    pub fn layer_seconds(&self) -> i64 {
        Self::DAY * i64::from(self.layer_days)
    }

    /// A younger blob may belong to a command that has not put its event on the log yet.
    pub fn grace_seconds(&self) -> i64 {
        3600 * i64::from(self.grace_hours)
    }
}

impl Default for Config {
    fn default() -> Self {
        Self {
            signing_key: None,
            require_signature: false,
            cache_mib: 10 * 1024,
            retry: Default::default(),
            feeds: Default::default(),
            s3: None,
            kafka: Default::default(),
            registry: Default::default(),
            rekor: None,
            serve: Default::default(),
            notify: Vec::new(),
            retention: Default::default(),
        }
    }
}

/// Reads a file that a person wrote, in whichever Unicode encoding their editor chose.
pub fn read_text(path: &Path) -> Result<String> {
    let read = || Ok::<_, anyhow::Error>(proofline_advisories::decode_text(&std::fs::read(path)?)?.into_owned());
    read().with_context(|| format!("cannot read {}", path.display()))
}

/// Every key in a PEM file, which must hold at least one.
pub fn read_public_keys(path: &Path) -> Result<Vec<PublicKey>> {
    let text = read_text(path)?;
    let keys = PublicKey::all_in_pem(&text);
    let hint =
        if text.contains("PRIVATE KEY") { "; it is a private key, and only its public half is needed" } else { "" };
    anyhow::ensure!(!keys.is_empty(), "{} holds no Ed25519 or P-256 public key in PEM{hint}", path.display());
    Ok(keys)
}

impl Config {
    /// With the optional processors that this file sets up.
    pub fn topology(&self) -> Topology {
        if self.rekor.is_some() { Topology::standard().with_optional("rekor") } else { Topology::standard() }
    }

    pub fn load(path: &Path) -> Result<Self> {
        let text = read_text(path)?;
        let mut config: Self = toml::from_str(&text).map_err(|error| {
            // The parser's own report quotes the line, which may hold a password.
            let line = error.span().map_or(1, |span| text[..span.start].matches('\n').count() + 1);
            anyhow::anyhow!("{}:{line}: {}", path.display(), error.message())
        })?;
        config.signing_key = config.signing_key.map(|key| path.parent().unwrap_or(path).join(key));
        config.serve.anchor(path.parent().unwrap_or(path));
        if let Some(rekor) = &mut config.rekor {
            rekor.public_key = path.parent().unwrap_or(path).join(&rekor.public_key);
        }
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
