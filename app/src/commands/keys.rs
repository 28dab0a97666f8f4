//! `keys public` and `keys generate`.

use crate::Exit;
use crate::output::{self, Output};
use crate::revision::Revision;
use crate::site::Site;
use anyhow::{Context, Result, ensure};
use proofline_proof::keys::{Algorithm, PublicKey, SigningKey};

#[derive(Clone, Copy, clap::ValueEnum)]
pub enum KeyType {
    Ed25519,
    /// ECDSA on NIST P-256
    P256,
}

#[derive(clap::Subcommand)]
pub enum Keys {
    /// Print the public key as PEM
    Public {
        #[command(flatten)]
        output: Output,
    },
    /// Make the private key, in the data directory or where --signing-key says
    Generate {
        #[arg(long, value_enum, default_value = "ed25519")]
        algorithm: KeyType,
        #[command(flatten)]
        output: Output,
    },
}

impl Keys {
    pub fn run(self, site: &Site) -> Result<Exit> {
        let (key, output) = match self {
            Self::Public { output } => (public_key(site)?, output),
            Self::Generate { algorithm, output } => {
                let path = &site.parts.key_path;
                ensure!(!path.exists(), "{} exists already, and is never replaced", path.display());
                let key = SigningKey::generate(if let KeyType::P256 = algorithm {
                    Algorithm::EcdsaP256
                } else {
                    Algorithm::Ed25519
                })?;
                key.save(path)?;
                output::note("Wrote", &path.display().to_string());
                (key.public(), output)
            }
        };
        output.print(&serde_json::json!({"keyid": key.id(), "pem": key.to_pem()}), || key.to_pem())?;
        Ok(Exit::Done)
    }
}

/// Only a cluster's signing workers hold the private key, so other machines take the public one from the latest score.
fn public_key(site: &Site) -> Result<PublicKey> {
    if site.cluster.is_none() || site.parts.key_path.exists() {
        return Ok(site.parts.signing_key()?.public());
    }
    let catalog = site.catalog()?;
    let latest = catalog.scans("")?.into_iter().max_by_key(|scan| scan.updated_at);
    let latest = latest.context("this machine has no signing key, and nothing has been signed yet")?;
    let pem = Revision::load(catalog, site.blobs(), latest, None)?.scored.public_key;
    PublicKey::all_in_pem(&pem).pop().context("the latest score's public key cannot be read")
}
