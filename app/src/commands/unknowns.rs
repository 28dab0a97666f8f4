//! `unknowns list`.

use crate::Exit;
use crate::lookup::find_scan;
use crate::output::{Format, Output, plain, short};
use crate::remote::Client;
use crate::revision::Revision;
use crate::site::Site;
use anyhow::Result;
use console::style;
use proofline_schemas::catalog::ScanSummary;
use proofline_schemas::events::ScoredUnknown;
use proofline_schemas::report::Unknown;
use proofline_schemas::{Digest, ScanId};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

const SHOWN: usize = 5;

#[derive(clap::Subcommand)]
pub enum Unknowns {
    /// Rank the facts that are missing, each with the command that would supply it
    List {
        /// One scan [default: the fleet]
        scan: Option<String>,
        /// How many to show [default: 5 in a table, all in JSON]
        #[arg(long, value_name = "N")]
        top: Option<usize>,
        #[command(flatten)]
        output: Output,
    },
}

#[derive(Clone, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[schemars(rename = "UnknownEntry")]
pub struct Entry {
    #[serde(flatten)]
    pub unknown: Unknown,
    scan_id: ScanId,
    image: String,
    artifact_digest: Digest,
}

/// A revision's unknowns, each with a remedy that can be pasted.
pub fn of_revision(revision: &Revision) -> Result<Vec<Entry>> {
    let ScanSummary { scan_id, image, image_digest, .. } = &revision.scan;
    let command = format!("proofline scan {}", shlex::try_quote(image).unwrap_or_default());
    let entry = |ScoredUnknown { unknown, .. }| Entry {
        unknown: Unknown { remedy: unknown.remedy.replace("proofline scan IMAGE", &command), ..unknown },
        scan_id: *scan_id,
        image: image.clone(),
        artifact_digest: *image_digest,
    };
    Ok(revision.result()?.unknowns.into_iter().map(entry).collect())
}

impl Unknowns {
    pub fn run(self, site: &Site) -> Result<Exit> {
        let (Self::List { scan, top, output }, catalog) = (self, site.catalog()?);
        let scans = match scan {
            Some(text) => vec![find_scan(site, catalog, &text)?],
            None => catalog.scans("")?.into_iter().filter(|scan| scan.in_fleet).collect(),
        };
        let mut entries = Vec::new();
        for scan in scans {
            entries.extend(of_revision(&Revision::load(catalog, site.blobs(), scan, None)?)?);
        }
        entries.sort_by_key(|entry| std::cmp::Reverse(entry.unknown.score));
        let total = entries.len();
        entries.truncate(top.unwrap_or(total));
        print(&entries, total, top, &output)
    }

    pub fn run_remote(self, client: &Client) -> Result<Exit> {
        let Self::List { scan, top, output } = self;
        let wanted = top.unwrap_or(if output.format == Format::Json { usize::MAX } else { SHOWN });
        let page = client.get(&["unknowns"]).with_any("scan", scan).pages(wanted)?;
        print(&page.items, page.total, top, &output)
    }
}

fn print(entries: &[Entry], total: usize, top: Option<usize>, output: &Output) -> Result<Exit> {
    output.print(&entries, || {
        let cards: Vec<_> = entries.iter().take(top.unwrap_or(SHOWN)).map(card).collect();
        format!("{}{} of {total} unknowns shown.\n", cards.concat(), cards.len())
    })?;
    Ok(Exit::Done)
}

fn card(Entry { unknown, scan_id, image, .. }: &Entry) -> String {
    let heading = style(format!("{:.2}  {}: {}", unknown.score, unknown.kind, plain(&unknown.subject))).bold();
    let reasons: String = unknown.reasons.iter().map(|reason| format!("      - {}\n", plain(reason))).collect();
    let proof = style(format!("proofline score explain {} {}", short(*scan_id), unknown.id)).dim();
    format!(
        "{heading}  in {}\n{reasons}      To close: {}\n      Proof:    {proof}\n\n",
        plain(image),
        plain(&unknown.remedy)
    )
}
