//! `buildkit`: the SBOM generator that BuildKit runs beside a build. It mounts file systems, names them in the
//! environment, and expects an in-toto statement with an SPDX predicate for each.

use super::scan::Request;
use crate::site::Site;
use crate::{Exit, output};
use anyhow::{Context, Result};
use proofline_schemas::Timestamp;
use serde_json::{Value, json};
use std::path::PathBuf;

#[derive(clap::Args)]
pub struct Buildkit {
    /// The root file system that was built
    #[arg(long, env = "BUILDKIT_SCAN_SOURCE", value_name = "DIR")]
    source: PathBuf,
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

impl Buildkit {
    pub fn run(self, site: &Site) -> Result<Exit> {
        let mut roots = vec![self.source];
        if let Some(extras) = self.extras.map(PathBuf::from).filter(|extras| extras.exists()) {
            let listed = extras
                .read_dir()
                .and_then(|entries| entries.map(|entry| Ok(entry?.path())).collect::<Result<Vec<_>, _>>());
            roots.extend(
                listed
                    .with_context(|| format!("cannot list {}", extras.display()))?
                    .into_iter()
                    .filter(|path| path.is_dir()),
            );
        }
        for root in roots {
            let name = root.file_name().map_or("sbom".into(), |name| name.to_string_lossy());
            let request = Request {
                image: format!("dir:{}", root.display()),
                clock: self.epoch.map(Timestamp),
                ..Request::default()
            };
            let mut report = request.scan(site)?.report()?;
            report.image = name.to_string();
            let predicate: Value = serde_json::from_slice(&proofline_formats::spdx2(&report))?;
            // BuildKit fills in the subject, once it knows the image's digest.
            let statement = json!({"_type": "https://in-toto.io/Statement/v0.1", "predicateType": "https://spdx.dev/Document", "subject": [], "predicate": predicate});
            output::Destination { output: Some(self.destination.join(format!("{name}.spdx.json"))) }
                .write(&output::json(&statement)?)?;
        }
        Ok(Exit::Done)
    }
}
