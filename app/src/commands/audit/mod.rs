//! The commands that export and check proofs.

use crate::Exit;
use crate::site::Site;
use anyhow::Result;

#[derive(clap::Subcommand)]
pub enum Audit {}

impl Audit {
    /// `open` is called only by the commands that need a data directory.
    pub fn run(self, _open: &dyn Fn() -> Result<Site>) -> Result<Exit> {
        match self {}
    }
}
