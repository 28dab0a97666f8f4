//! The commands that send results out, free space and keep copies.

mod backup;
mod following;
mod gc;
mod notify;
mod sink;

use crate::Exit;
use crate::site::Site;
use anyhow::Result;

#[derive(clap::Subcommand)]
pub enum Upkeep {
    /// Send what changed to the webhooks in the config file
    Notify(notify::Notify),
    /// Copy scores to Parquet, NDJSON or PostgreSQL
    Sink(sink::Sink),
    /// Retire idle scans, and free what no retained proof needs
    Gc(gc::Gc),
    /// Copy the data directory, while it is in use
    Backup(backup::Backup),
}

impl Upkeep {
    pub fn run(self, site: &Site) -> Result<Exit> {
        match self {
            Self::Notify(command) => command.run(site),
            Self::Sink(command) => command.run(site),
            Self::Gc(command) => command.run(site),
            Self::Backup(command) => command.run(site),
        }
    }
}
