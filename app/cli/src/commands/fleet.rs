//! `fleet find` and `fleet upgrades`.

use crate::command::Command;
use crate::context::Context;
use crate::exit::Exit;
use crate::output::Output;
use crate::render::Table;
use anyhow::Result;
use proofline_api::fleet::{Occurrence, Search, SearchResult, Upgrade};
use proofline_text::{counted, short_id};
use std::collections::BTreeSet;

/// Ask which images hold a vulnerability or a package, and which upgrade helps most
#[derive(clap::Parser)]
pub enum Fleet {
    /// The images that hold a vulnerability or a package, and how far it is reachable in each
    Find {
        /// A vulnerability's id or alias, or a package's name
        name: String,
        /// Only where a path to the vulnerable function is proven
        #[arg(long)]
        reachable: bool,
        #[command(flatten)]
        output: Output,
    },
    /// Rank single upgrades by the risk that each removes: the sum of the scores of the open findings that it fixes
    Upgrades {
        #[arg(long, value_name = "N", default_value_t = 10)]
        top: usize,
        #[command(flatten)]
        output: Output,
    },
}

impl Command for Fleet {
    fn run(self, context: &Context) -> Result<Exit> {
        let service = context.service()?;
        match self {
            Self::Find { name, reachable, output } => {
                let result = service.search_fleet(&Search { name, reachable: Some(reachable) })?;
                output.print(&result.occurrences, || render_occurrences(&result))?;
            }
            Self::Upgrades { top, output } => {
                let upgrades = service.upgrades(top)?;
                output.print(&upgrades, || render_upgrades(&upgrades))?;
            }
        }
        Ok(Exit::Done)
    }
}

fn render_occurrences(SearchResult { occurrences, images }: &SearchResult) -> String {
    let scans: BTreeSet<_> = occurrences.iter().map(|occurrence| occurrence.scan_id).collect();
    let summary = format!("Found in {} of {}.\n", scans.len(), counted(*images, "image"));
    if occurrences.is_empty() {
        return summary;
    }
    let mut table = Table::new(["SCORE", "REACHABILITY", "STATUS", "PACKAGE", "VERSION", "SCAN", "IMAGE"]);
    for Occurrence { scan_id, image, package, version, findings } in occurrences {
        let scan = short_id(*scan_id);
        match findings.first() {
            Some(worst) => {
                let score = format!("{:.2}", worst.score);
                table.row([&score, &worst.reachability, &worst.status, package, version, &scan, image]);
            }
            None => table.row([&"", &"", &"no finding", package, version, &scan, image]),
        }
    }
    format!("{table}{summary}")
}

fn render_upgrades(upgrades: &[Upgrade]) -> String {
    if upgrades.is_empty() {
        return "No open finding has a fix.\n".to_owned();
    }
    let mut table = Table::new(["RISK REMOVED", "FINDINGS", "IMAGES", "PACKAGE", "UPGRADE TO"]);
    for Upgrade { risk_removed, findings, images, package, to, .. } in upgrades {
        table.row([&format!("{risk_removed:.2}"), findings, images, package, to]);
    }
    table.to_string()
}
