//! `buildkit`. BuildKit runs an SBOM generator beside a build: it mounts file systems, names them in the environment,
//! and expects a statement for each.

use crate::command::Command;
use crate::context::Context;
use crate::exit::Exit;
use crate::output::write_to;
use anyhow::{Context as _, Result};
use proofline_api::MissingFeeds;
use proofline_api::scans::ScanRequest;
use proofline_schemas::Timestamp;
use proofline_service::{reports, scan};
use std::path::{Path, PathBuf};

/// Act as the SBOM generator of a BuildKit build
#[derive(clap::Parser)]
pub struct Buildkit {
    /// The root file system that was built
    #[arg(long, env = "BUILDKIT_SCAN_SOURCE", value_name = "DIR")]
    source: PathBuf,
    // BuildKit may set it to nothing, which clap refuses for a path.
    /// A directory of further root file systems, such as build stages
    #[arg(long, env = "BUILDKIT_SCAN_SOURCE_EXTRAS", value_name = "DIR")]
    extras: Option<std::ffi::OsString>,
    /// Where NAME.spdx.json is written for each
    #[arg(long, env = "BUILDKIT_SCAN_DESTINATION", value_name = "DIR")]
    destination: PathBuf,
    /// The time in the documents, in seconds since 1970 [default: now]
    #[arg(long, env = "SOURCE_DATE_EPOCH", value_name = "SECONDS")]
    epoch: Option<i64>,
}

impl Command for Buildkit {
    fn run(self, context: &Context) -> Result<Exit> {
        let instance = context.instance()?;
        let mut roots = vec![self.source];
        if let Some(extras) = self.extras.map(PathBuf::from)
            && extras.exists()
        {
            roots.extend(subdirectories(&extras).with_context(|| format!("cannot list {}", extras.display()))?);
        }
        for root in roots {
            let name = root.file_name().map_or("sbom".into(), |name| name.to_string_lossy());
            let image = format!("dir:{}", root.display());
            let request = ScanRequest { clock: self.epoch.map(Timestamp), ..ScanRequest::of(&image) };
            let mut report = scan::scan(instance, &request, MissingFeeds::Leave)?.report()?;
            report.image = name.to_string();
            write_to(&self.destination.join(format!("{name}.spdx.json")), &reports::buildkit_statement(&report)?)?;
        }
        Ok(Exit::Done)
    }
}

fn subdirectories(directory: &Path) -> std::io::Result<Vec<PathBuf>> {
    let mut found = Vec::new();
    for entry in directory.read_dir()? {
        let path = entry?.path();
        if path.is_dir() {
            found.push(path);
        }
    }
    Ok(found)
}
