//! `unknowns list`.

use crate::Exit;
use crate::lookup::find_scan;
use crate::output::{Output, plain, short};
use crate::revision::Revision;
use crate::site::Site;
use anyhow::Result;
use console::style;
use proofline_schemas::report::Unknown;
use proofline_schemas::{Digest, ScanId};
use serde::Serialize;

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

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Entry {
    #[serde(flatten)]
    unknown: Unknown,
    scan_id: ScanId,
    image: String,
    artifact_digest: Digest,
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
            let (scan_id, image, artifact_digest) = (scan.scan_id, scan.image.clone(), scan.image_digest);
            for scored in Revision::load(catalog, site.blobs(), scan, None)?.result()?.unknowns {
                let quoted = shlex::try_quote(&image).unwrap_or_default();
                let remedy = scored.unknown.remedy.replace("proofline scan IMAGE", &format!("proofline scan {quoted}"));
                entries.push(Entry {
                    unknown: Unknown { remedy, ..scored.unknown },
                    scan_id,
                    image: image.clone(),
                    artifact_digest,
                });
            }
        }
        entries.sort_by_key(|entry| std::cmp::Reverse(entry.unknown.score));
        let total = entries.len();
        entries.truncate(top.unwrap_or(total));
        output.print(&entries, || {
            let cards: Vec<_> = entries.iter().take(top.unwrap_or(5)).map(card).collect();
            format!("{}{} of {total} unknowns shown.\n", cards.concat(), cards.len())
        })?;
        Ok(Exit::Done)
    }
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
