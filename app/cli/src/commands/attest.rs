//! `attest`.

use crate::command::Command;
use crate::context::Context;
use crate::exit::Exit;
use crate::output::Output;
use crate::render::Table;
use anyhow::Result;
use proofline_service::attest::{self, Delivered, Push};
use proofline_service::lookup::find_revision;
use std::path::PathBuf;

/// Sign a scan's SBOM, score and assembled image as Sigstore bundles, for files or a registry
#[derive(clap::Parser)]
#[command(group = clap::ArgGroup::new("target").required(true).multiple(true))]
pub struct Attest {
    /// A scan id, the start of one, or an image that was scanned
    #[arg(required_unless_present = "graph")]
    scan: Option<String>,
    /// An earlier revision [default: the latest]
    #[arg(long, value_name = "N")]
    revision: Option<i32>,
    /// In place of a scan, a richgraph from `binary submit`: its hash, or the start of it
    #[arg(long, value_name = "HASH", conflicts_with_all = ["scan", "revision", "push"])]
    graph: Option<String>,
    /// Write each NAME.sigstore.json here, with the NAME.json that it is about
    #[arg(long, value_name = "DIR", group = "target")]
    directory: Option<PathBuf>,
    /// Attach them to the image in its registry, or with --push=REPOSITORY to a copy of it
    #[arg(long, value_name = "REPOSITORY", group = "target", require_equals = true)]
    push: Option<Option<String>>,
    #[command(flatten)]
    output: Output,
}

impl Command for Attest {
    fn run(self, context: &Context) -> Result<Exit> {
        let instance = context.instance()?;
        let push = match &self.push {
            None => Push::Nowhere,
            Some(None) => Push::ToOrigin,
            Some(Some(repository)) => Push::To(repository),
        };
        let delivered = match &self.graph {
            Some(hash) => attest::attest_graph(instance, hash, self.directory.as_deref())?,
            None => {
                let revision = find_revision(instance, self.scan.as_deref().unwrap_or_default(), self.revision)?;
                attest::attest_scan(&revision, self.directory.as_deref(), push)?
            }
        };
        self.output.print(&delivered, || render(&delivered))?;
        Ok(Exit::Done)
    }
}

fn render(delivered: &[Delivered]) -> String {
    let mut table = Table::new(["NAME", "PREDICATE TYPE", "REKOR", "WHERE"]);
    for Delivered { name, predicate_type, file, referrer, rekor } in delivered {
        let log_index = match rekor.as_ref().and_then(|rekor| rekor.log_index) {
            Some(index) => index.to_string(),
            None => "-".to_owned(),
        };
        let mut places = Vec::from_iter(file.clone());
        places.extend(referrer.map(|digest| digest.to_string()));
        table.row([name, predicate_type, &log_index, &places.join(", ")]);
    }
    table.to_string()
}
