//! `keys public`, `generate` and `rotate`.

use crate::command::Command;
use crate::context::Context;
use crate::exit::Exit;
use crate::output::Output;
use anyhow::Result;
use proofline_proof::keys::{Algorithm, PublicKey};
use proofline_service::keys;
use serde_json::json;

/// What a server cannot do.
const MAKING_A_KEY: &str = "making a key";

/// Show or make the signing key
#[derive(clap::Parser)]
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

impl Command for Keys {
    fn run(self, context: &Context) -> Result<Exit> {
        let output = match self {
            Self::Public { output } => output,
            Self::Generate { algorithm, output } => {
                keys::generate(context.instance_for(MAKING_A_KEY)?, algorithm.map(Algorithm::from))?;
                output
            }
            Self::Rotate { algorithm, output } => {
                keys::rotate(context.instance_for(MAKING_A_KEY)?, algorithm.map(Algorithm::from))?;
                output
            }
        };
        let keys = context.service()?.public_keys()?;
        let described: Vec<_> = keys.iter().map(|key| json!({"keyid": key.id(), "pem": key.to_pem()})).collect();
        let mut current = described.first().cloned().unwrap_or_default();
        current["retired"] = json!(described.get(1..));
        output.print(&current, || keys.iter().map(PublicKey::to_pem).collect())?;
        Ok(Exit::Done)
    }
}
