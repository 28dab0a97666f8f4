//! Naming an image to scan, or a scan that has finished.

use anyhow::Result;
use proofline_api::scans::{ScanRequest, parse_seed};
use proofline_api::{ScanRevision, Service};
use proofline_schemas::{Seed, Timestamp};
use std::path::PathBuf;

#[derive(clap::Args)]
pub struct ScanFlags {
    /// A registry reference, oci:DIR[:TAG], dir:ROOTFS, sbom:FILE, docker:NAME, or the path of an OCI layout or a saved archive
    image: String,
    /// The platform of a multi-platform image, such as linux/arm64
    #[arg(long)]
    platform: Option<String>,
    /// Trace this command in place of the image's ENTRYPOINT and CMD: words, or a JSON array
    #[arg(long, value_name = "COMMAND")]
    entrypoint: Option<String>,
    /// VEX for this scan alone: OpenVEX, CSAF or CycloneDX
    #[arg(long, value_name = "FILE")]
    vex: Vec<PathBuf>,
    /// A policy file for this scan alone
    #[arg(long, value_name = "FILE")]
    policy: Option<PathBuf>,
    /// Waivers for this scan alone [default: ./.trivyignore, if there is one]
    #[arg(long, alias = "waivers", value_name = "FILE")]
    ignorefile: Option<PathBuf>,
    /// Fix the time in the proof, so that the same inputs give the same proof root anywhere
    #[arg(long)]
    deterministic: bool,
    /// The seed in every proof node: up to 64 hex digits
    #[arg(long, value_name = "HEX", value_parser = parse_seed)]
    seed: Option<Seed>,
    /// The time in every proof node, in RFC 3339
    #[arg(long, value_name = "TIME")]
    clock: Option<Timestamp>,
    /// Analyse every layer again
    #[arg(long)]
    force: bool,
}

impl From<ScanFlags> for ScanRequest {
    fn from(flags: ScanFlags) -> Self {
        let ScanFlags { image, platform, entrypoint, vex, policy, ignorefile, deterministic, seed, clock, force } =
            flags;
        Self { image, platform, entrypoint, vex, policy, waivers: ignorefile, deterministic, seed, clock, force }
    }
}

#[derive(clap::Args)]
pub struct RevisionFlags {
    /// A scan id, the start of one, or an image that was scanned
    pub scan: String,
    /// An earlier revision [default: the latest]
    #[arg(long, value_name = "N")]
    pub revision: Option<i32>,
}

impl RevisionFlags {
    pub fn find<'a>(&self, service: &'a dyn Service) -> Result<Box<dyn ScanRevision + 'a>> {
        service.find(&self.scan, self.revision)
    }
}
