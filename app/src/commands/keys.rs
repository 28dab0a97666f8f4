//! `keys public`, `generate` and `rotate`.

use super::audit::signing::public_keys;
use crate::Exit;
use crate::output::{self, Output};
use crate::remote::Client;
use crate::site::Site;
use anyhow::{Result, ensure};
use proofline_proof::keys::{Algorithm, PublicKey, SigningKey};
use serde_json::json;

#[derive(Clone, Copy, clap::ValueEnum)]
pub enum KeyType {
    Ed25519,
    /// ECDSA on NIST P-256, which Rekor needs
    P256,
}

impl From<KeyType> for Algorithm {
    fn from(kind: KeyType) -> Self {
        match kind {
            KeyType::Ed25519 => Self::Ed25519,
            KeyType::P256 => Self::EcdsaP256,
        }
    }
}

#[derive(clap::Subcommand)]
pub enum Keys {
    /// Print the public key as PEM, and after it those that were retired
    Public {
        #[command(flatten)]
        output: Output,
    },
    /// Make the private key, in the data directory or where --signing-key says
    Generate {
        /// [default: ed25519, or p256 where Rekor is set up]
        #[arg(long, value_enum, ignore_case = true)]
        algorithm: Option<KeyType>,
        #[command(flatten)]
        output: Output,
    },
    /// Replace the private key, and keep the old public one so that old proofs still verify
    Rotate {
        /// [default: that of the old key]
        #[arg(long, value_enum, ignore_case = true)]
        algorithm: Option<KeyType>,
        #[command(flatten)]
        output: Output,
    },
}

impl Keys {
    pub fn run(self, site: &Site) -> Result<Exit> {
        let (file, path) = (site.parts.key_file(), site.parts.key_path.display());
        let output = match self {
            Self::Public { output } => output,
            Self::Generate { algorithm, output } => {
                ensure!(
                    !file.path.exists(),
                    "{path} exists already, and is never replaced; `proofline keys rotate` retires it"
                );
                SigningKey::generate(algorithm.map_or(site.parts.key_algorithm(), Into::into))?.save(&file.path)?;
                output::note("Wrote", &path.to_string());
                output
            }
            Self::Rotate { algorithm, output } => {
                ensure!(
                    file.path.exists(),
                    "there is no key at {path} to retire; `proofline keys generate` makes the first"
                );
                file.rotate(&SigningKey::generate(algorithm.map_or(file.load()?.algorithm(), Into::into))?)?;
                output::note(
                    "Replaced",
                    &format!("{path}; the earlier public keys are in {}", file.retired_path().display()),
                );
                output
            }
        };
        Self::print(&public_keys(site)?, &output)
    }

    pub fn run_remote(self, client: &Client) -> Result<Exit> {
        let Self::Public { output } = self else { return Err(crate::remote::local_only("making a key")) };
        Self::print(&PublicKey::all_in_pem(&String::from_utf8(client.get(&["keys", "public"]).bytes()?)?), &output)
    }

    fn print(keys: &[PublicKey], output: &Output) -> Result<Exit> {
        let described: Vec<_> = keys.iter().map(|key| json!({"keyid": key.id(), "pem": key.to_pem()})).collect();
        let mut current = described.first().cloned().unwrap_or_default();
        current["retired"] = json!(described.get(1..));
        output.print(&current, || keys.iter().map(PublicKey::to_pem).collect())?;
        Ok(Exit::Done)
    }
}
