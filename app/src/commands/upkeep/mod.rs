//! The commands that send results out and free space.

use crate::Exit;
use crate::site::Site;
use anyhow::Result;

#[derive(clap::Subcommand)]
pub enum Upkeep {}

impl Upkeep {
    pub fn run(self, _site: &Site) -> Result<Exit> {
        match self {}
    }
}
