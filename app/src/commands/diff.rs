//! `diff`: what changed between two images, by layer.

use super::report_options::{Scanned, View};
use super::scan::Request;
use crate::Exit;
use crate::gate::Ignore;
use crate::lookup::{find_scan, is_id};
use crate::output::{self, Output};
use crate::remote::Client;
use crate::revision::Revision;
use crate::site::Site;
use anyhow::Result;
use proofline_schemas::events::SourceKind;
use proofline_schemas::report::Report;

#[derive(clap::Args)]
pub struct Diff {
    /// A scan's id or a prefix of one, or an image, which is scanned if need be
    old: String,
    /// The same for the image to compare it with
    new: String,
    #[arg(long, value_enum, default_value = "inventory", ignore_case = true)]
    view: View,
    /// List every change in the table
    #[arg(long)]
    all: bool,
    #[command(flatten)]
    ignore: Ignore,
    #[command(flatten)]
    output: Output,
}

/// The report of a finished scan, or else of a new one. A name is not looked up in a registry once it has a scan.
pub fn report_of(site: &Site, text: &str) -> Result<Report> {
    let catalog = site.catalog()?;
    match find_scan(site, catalog, text) {
        Ok(scan) => Revision::load(catalog, site.blobs(), scan, None)?.report(),
        Err(error) if is_id(text) => Err(error),
        Err(_) => scan(site, text),
    }
}

fn scan(site: &Site, image: &str) -> Result<Report> {
    Request { image: image.into(), ..Request::default() }.scan(site)?.report()
}

impl Diff {
    pub fn run(self, site: &Site) -> Result<Exit> {
        self.compare(&|image| scan(site, image), &|text| report_of(site, text))
    }

    pub fn run_remote(self, client: &Client) -> Result<Exit> {
        let scan = |image: &str| client.scan(&Request { image: image.into(), ..Request::default() })?.report();
        self.compare(&scan, &|text| client.report_of(text))
    }

    fn compare(self, scan: &dyn Fn(&str) -> Result<Report>, find: &dyn Fn(&str) -> Result<Report>) -> Result<Exit> {
        let side = |text: &str| {
            // These may have changed since they were last scanned under this name.
            let is_local =
                proofline_image::parse_reference(text).is_ok_and(|source| source.kind != SourceKind::Registry);
            let mut report = if is_local { scan(text)? } else { find(text)? };
            self.view.apply(&mut report);
            Ok::<_, anyhow::Error>(report)
        };
        let (old, new) = (side(&self.old)?, side(&self.new)?);
        let mut diff = proofline_formats::diff::diff(&old, &new);
        [&mut diff.findings_gained, &mut diff.findings_lost]
            .into_iter()
            .for_each(|findings| findings.retain(|finding| self.ignore.keeps(finding)));
        self.output.print(&diff, || output::diff::render(&diff, self.all)).map(|()| Exit::Done)
    }
}
