//! The public keys that an auditor trusts.

use anyhow::Result;
use proofline_proof::keys::PublicKey;
use std::path::PathBuf;

#[derive(clap::Args)]
pub struct TrustFlags {
    /// Public keys to trust, as `proofline keys public` prints them. It may be repeated
    #[arg(long, value_name = "PEM")]
    key: Vec<PathBuf>,
}

impl TrustFlags {
    pub fn keys(&self) -> Result<Vec<PublicKey>> {
        proofline_service::keys::read_public_keys(&self.key)
    }
}
