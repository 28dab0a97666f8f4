//! The commands that export and check proofs.

mod attest;
mod export;
mod ledger;
mod proof;
pub mod signing;
pub mod standing;

pub use attest::Submitter;
pub use export::bundle;
pub use proof::{Trust, print_mismatches};

use crate::Exit;
use crate::site::Site;
use anyhow::Result;
use proofline_core::Log;
use std::time::{Duration, Instant};

#[derive(clap::Subcommand)]
pub enum Audit {
    /// Write a scan's proof bundle, a zip that an auditor checks with a public key
    Export(export::Export),
    /// Sign a scan's SBOM, score and graph as Sigstore bundles, for files or a registry
    Attest(attest::Attest),
    /// Check a proof bundle, or show where a score is attested
    #[command(subcommand)]
    Proof(proof::Proof),
    /// Check the Merkle log of scores, or name a point to replay from
    #[command(subcommand)]
    Ledger(ledger::Ledger),
}

impl Audit {
    /// `open` is called only by the commands that need a data directory.
    pub fn run(self, open: &dyn Fn() -> Result<Site>) -> Result<Exit> {
        match self {
            Self::Export(command) => command.run(&open()?),
            Self::Attest(command) => command.run(&open()?),
            Self::Proof(command) => command.run(open),
            Self::Ledger(command) => command.run(open),
        }
    }
}

/// Lets the processors work until `check` gives a value. `None` once `patience` has run out.
fn wait_for<T>(log: &dyn Log, patience: Duration, mut check: impl FnMut() -> Result<Option<T>>) -> Result<Option<T>> {
    let started = Instant::now();
    loop {
        match check()? {
            None if started.elapsed() < patience => log.wait(Duration::from_millis(100))?,
            found => return Ok(found),
        }
    }
}
