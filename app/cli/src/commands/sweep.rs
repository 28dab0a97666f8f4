//! `sweep`.

use crate::command::Command;
use crate::context::Context;
use crate::exit::Exit;
use crate::output::Output;
use anyhow::Result;
use proofline_service::sweep::{self, Images, RegistryFilter, Swept};
use proofline_text::{counted, plain};
use std::path::PathBuf;

/// Scan every tag of a registry, or a list of images
#[derive(clap::Parser)]
pub struct Sweep {
    /// A registry's host, and optionally the start of its repositories' names
    #[arg(value_name = "REGISTRY[/PREFIX]", required_unless_present = "from")]
    registry: Option<String>,
    /// A file of image references, one to a line
    #[arg(long, value_name = "FILE", conflicts_with = "registry")]
    from: Option<PathBuf>,
    /// Only the tags that match one of these globs
    #[arg(long = "tag", value_name = "GLOB")]
    tags: Vec<String>,
    /// Leave out what matches, as REPOSITORY:TAG. `**` spans slashes
    #[arg(long, value_name = "GLOB")]
    exclude: Vec<String>,
    #[arg(long)]
    platform: Option<String>,
    /// Also scan the digests that have a scan, as after an upgrade of the analyzers
    #[arg(long)]
    rescan: bool,
    #[command(flatten)]
    output: Output,
}

impl Command for Sweep {
    fn run(self, context: &Context) -> Result<Exit> {
        let Self { registry, from, tags, exclude, platform, rescan, output } = self;
        let images = match from {
            Some(path) => Images::Listed(path),
            None => Images::InRegistry(RegistryFilter { registry: registry.unwrap_or_default(), tags, exclude }),
        };
        let swept = sweep::sweep(context.instance()?, &sweep::Sweep { images, platform, rescan })?;
        output.print(&swept, || render(&swept))?;
        Ok(if swept.failed.is_empty() { Exit::Done } else { Exit::Error })
    }
}

fn render(Swept { scanned, skipped, failed }: &Swept) -> String {
    let mut text =
        format!("Scanned {}; {skipped} known already; {} failed.\n", counted(*scanned, "image"), failed.len());
    for failure in failed {
        text += &format!("  {}: {}\n", plain(&failure.image), plain(&failure.error));
    }
    text + "Next: proofline score list\n"
}
