//! The config file, in TOML. An unknown key is an error.

mod kafka;
mod serve;

pub use kafka::KafkaSettings;
pub use serve::{AllowedRegistry, Oidc, Period, ServeSettings, Tls};

use anyhow::{Result, anyhow};
use proofline_blobs::S3Settings;
use proofline_core::{RetryPolicy, Topology};
use proofline_image::registry::RegistrySettings;
use proofline_mirror::FeedSettings;
use proofline_proof::keys::Algorithm;
use proofline_retention::RetentionSettings;
use serde::Deserialize;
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
    pub feeds: FeedSettings,
    /// Without it, blobs are in the data directory.
    pub s3: Option<S3Settings>,
    pub kafka: KafkaSettings,
    pub registry: RegistrySettings,
    pub rekor: Option<proofline_rekor::Settings>,
    pub serve: ServeSettings,
    pub notify: Vec<proofline_notify::Endpoint>,
    pub retention: RetentionSettings,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            signing_key: None,
            require_signature: false,
            cache_mib: 10 * 1024,
            retry: RetryPolicy::default(),
            feeds: FeedSettings::default(),
            s3: None,
            kafka: KafkaSettings::default(),
            registry: RegistrySettings::default(),
            rekor: None,
            serve: ServeSettings::default(),
            notify: Vec::new(),
            retention: RetentionSettings::default(),
        }
    }
}

impl Config {
    pub fn load(path: &Path) -> Result<Self> {
        let text = proofline_text::read_text(path)?;
        let mut config: Self = toml::from_str(&text).map_err(|error| {
            // The parser's own report quotes the line, which may hold a password.
            let line = error.span().map_or(1, |span| text[..span.start].matches('\n').count() + 1);
            anyhow!("{}:{line}: {}", path.display(), error.message())
        })?;
        config.resolve_paths(path.parent().unwrap_or(path));
        Ok(config)
    }

    /// A path in the file is relative to the file's own directory.
    fn resolve_paths(&mut self, directory: &Path) {
        let mut paths: Vec<&mut PathBuf> = Vec::new();
        paths.extend(&mut self.signing_key);
        paths.extend(self.rekor.as_mut().map(|rekor| &mut rekor.public_key));
        paths.extend(&mut self.registry.ca_files);
        paths.extend(self.registry.tenant_logins.values_mut());
        if let Some(tls) = &mut self.serve.tls {
            paths.extend([&mut tls.certificate, &mut tls.key]);
            paths.extend(&mut tls.client_ca);
        }
        for path in paths {
            *path = directory.join(&path);
        }
        if let Some(oidc) = &mut self.serve.oidc
            && !oidc.jwks.contains("://")
        {
            oidc.jwks = directory.join(&oidc.jwks).to_string_lossy().into_owned();
        }
    }

    /// With the optional processors that this file sets up.
    pub fn topology(&self) -> Topology {
        let standard = Topology::standard();
        if self.rekor.is_some() { standard.with_optional("rekor") } else { standard }
    }

    /// Rekor takes no Ed25519 signature, so a key that is made for it is P-256.
    pub fn key_algorithm(&self) -> Algorithm {
        if self.rekor.is_some() { Algorithm::EcdsaP256 } else { Algorithm::Ed25519 }
    }
}
