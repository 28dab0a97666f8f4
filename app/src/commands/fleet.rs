//! `fleet find` and `fleet upgrades`: questions about every image at once, answered with no image.

use crate::Exit;
use crate::holdings::{self, Holder, Holdings, Pool, Upgrade};
use crate::output::{Output, counted, short, table::Table};
use crate::remote::Client;
use crate::revision::{Revision, inventory};
use crate::site::Site;
use anyhow::Result;
use proofline_schemas::catalog::ScanSummary;
use proofline_schemas::report::Finding;
use std::cmp::Reverse;
use std::collections::BTreeSet;

#[derive(clap::Subcommand)]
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

impl Fleet {
    pub fn run(self, site: &Site) -> Result<Exit> {
        let (catalog, mut pool) = (site.catalog()?, Pool::default());
        let scans: Vec<_> = catalog.scans("")?.into_iter().filter(|scan| scan.in_fleet).collect();
        let mut read = |scan: &ScanSummary, with_packages: bool| -> Result<Holdings> {
            let packages = match with_packages {
                true => {
                    let graph = Revision::load(catalog, site.blobs(), scan.clone(), None)?.graph_hash()?;
                    pool.share_packages(inventory(site.blobs(), graph)?)
                }
                false => Default::default(),
            };
            Ok(Holdings::new(&mut pool, catalog.findings(scan, scan.revision)?, packages))
        };
        match self {
            Self::Find { name, reachable, output } => {
                let is_cve = name.get(..4).is_some_and(|start| start.eq_ignore_ascii_case("CVE-"));
                let mut found = Vec::new();
                for scan in &scans {
                    let holdings = read(scan, !is_cve)?;
                    let hits = holdings.find(&name).filter(|hit| hit.is_reachable || !reachable);
                    found.extend(hits.map(|hit| (hit.worst, holdings.holder(scan, hit))));
                }
                found.sort_by_key(|(worst, _)| Reverse(*worst));
                print_holders(&Vec::from_iter(found.into_iter().map(|(_, holder)| holder)), scans.len(), &output)
            }
            Self::Upgrades { top, output } => {
                let fixable = scans.iter().filter(|scan| scan.findings.fixable > 0);
                let fleet = fixable.map(|scan| Ok((scan.scan_id, read(scan, false)?))).collect::<Result<Vec<_>>>()?;
                let mut upgrades = holdings::upgrades(fleet.iter().map(|(scan, holdings)| (*scan, holdings)));
                upgrades.truncate(top);
                print_upgrades(&upgrades, &output)
            }
        }
    }

    pub fn run_remote(self, client: &Client) -> Result<Exit> {
        match self {
            Self::Find { name, reachable, output } => {
                let found =
                    client.get(&["fleet", "find"]).with("name", name).with("reachable", reachable).pages(usize::MAX)?;
                let images = client.get(&["scans"]).pages::<ScanSummary>(1)?.total;
                print_holders(&found.items, images, &output)
            }
            Self::Upgrades { top, output } => {
                print_upgrades(&client.get(&["fleet", "upgrades"]).with("scans", true).pages(top)?.items, &output)
            }
        }
    }
}

fn print_holders(holders: &[Holder], images: usize, output: &Output) -> Result<Exit> {
    output.print(&holders, || {
        let mut table = Table::new(["SCORE", "REACHABILITY", "STATUS", "PACKAGE", "VERSION", "SCAN", "IMAGE"]);
        for Holder { scan_id, image, package, version, findings } in holders {
            let describe = |worst: &Finding| {
                [format!("{:.2}", worst.score), worst.reachability.to_string(), worst.status.to_string()]
            };
            let [score, class, status] =
                findings.first().map_or([String::new(), String::new(), "no finding".into()], describe);
            table.row([&score, &class, &status, package, version, &short(*scan_id), image]);
        }
        let found = BTreeSet::from_iter(holders.iter().map(|holder| holder.scan_id)).len();
        let table = if found > 0 { table.to_string() } else { String::new() };
        format!("{table}Found in {found} of {}.\n", counted(images, "image"))
    })?;
    Ok(Exit::Done)
}

fn print_upgrades(upgrades: &[Upgrade], output: &Output) -> Result<Exit> {
    output.print(&upgrades, || {
        let mut table = Table::new(["RISK REMOVED", "FINDINGS", "IMAGES", "PACKAGE", "UPGRADE TO"]);
        for Upgrade { risk_removed, findings, images, package, to, .. } in upgrades {
            table.row([&format!("{risk_removed:.2}"), findings, images, package, to]);
        }
        if upgrades.is_empty() { "No open finding has a fix.\n".to_owned() } else { table.to_string() }
    })?;
    Ok(Exit::Done)
}
