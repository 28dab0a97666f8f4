//! `fleet find` and `fleet upgrades`: questions about every image at once, answered with no image.

use crate::Exit;
use crate::output::{Output, counted, short, table::Table};
use crate::revision::Revision;
use crate::site::Site;
use anyhow::Result;
use proofline_catalog::Reader;
use proofline_schemas::catalog::ScanSummary;
use proofline_schemas::graph::ImageGraph;
use proofline_schemas::inventory::Ecosystem;
use proofline_schemas::reach::Reachability;
use proofline_schemas::report::Finding;
use proofline_schemas::{ScanId, Score};
use serde::Serialize;
use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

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

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Holder {
    scan_id: ScanId,
    image: String,
    package: String,
    version: String,
    /// Those that were asked about, or all of the package's. The worst is first.
    findings: Vec<Finding>,
}

#[derive(Default, Serialize)]
#[serde(rename_all = "camelCase")]
struct Upgrade {
    package: String,
    /// The package's purl with no version, and its distribution: releases have different fixes.
    line: String,
    /// The lowest version that fixes them all.
    to: String,
    risk_removed: Score,
    findings: usize,
    scans: BTreeSet<ScanId>,
}

impl Fleet {
    pub fn run(self, site: &Site) -> Result<Exit> {
        let catalog = site.catalog()?;
        let scans: Vec<_> = catalog.scans("")?.into_iter().filter(|scan| scan.in_fleet).collect();
        match self {
            Self::Find { name, reachable, output } => {
                let mut holders = holders(site, catalog, &scans, &name)?;
                holders.retain(|holder| {
                    !reachable || holder.findings.iter().any(|finding| finding.reachability == Reachability::Reachable)
                });
                holders.sort_by_key(|holder| {
                    Reverse(holder.findings.first().map(|finding| (finding.is_open(), finding.score)))
                });
                output.print(&holders, || {
                    let mut table =
                        Table::new(["SCORE", "REACHABILITY", "STATUS", "PACKAGE", "VERSION", "SCAN", "IMAGE"]);
                    for Holder { scan_id, image, package, version, findings } in &holders {
                        let describe = |worst: &Finding| {
                            [format!("{:.2}", worst.score), worst.reachability.to_string(), worst.status.to_string()]
                        };
                        let [score, class, status] =
                            findings.first().map_or([String::new(), String::new(), "no finding".into()], describe);
                        table.row([&score, &class, &status, package, version, &short(*scan_id), image]);
                    }
                    let found = BTreeSet::from_iter(holders.iter().map(|holder| holder.scan_id)).len();
                    format!(
                        "{}Found in {found} of {}.\n",
                        if found > 0 { table.to_string() } else { String::new() },
                        counted(scans.len(), "image")
                    )
                })?;
            }
            Self::Upgrades { top, output } => {
                let mut upgrades = upgrades(catalog, &scans)?;
                upgrades.truncate(top);
                output.print(&upgrades, || {
                    let mut table = Table::new(["RISK REMOVED", "FINDINGS", "IMAGES", "PACKAGE", "UPGRADE TO"]);
                    for upgrade in &upgrades {
                        table.row([
                            &format!("{:.2}", upgrade.risk_removed),
                            &upgrade.findings,
                            &upgrade.scans.len(),
                            &upgrade.package,
                            &upgrade.to,
                        ]);
                    }
                    if upgrades.is_empty() { "No open finding has a fix.\n".to_owned() } else { table.to_string() }
                })?;
            }
        }
        Ok(Exit::Done)
    }
}

fn holders(site: &Site, catalog: Reader, scans: &[ScanSummary], name: &str) -> Result<Vec<Holder>> {
    let mut holders = Vec::new();
    for scan in scans {
        let mut findings = catalog.findings(scan, scan.revision)?;
        findings.sort_by(|a, b| a.rank().cmp(&b.rank()));
        let holder = |package: &str, version: &str, findings| Holder {
            scan_id: scan.scan_id,
            image: scan.image.clone(),
            package: package.into(),
            version: version.into(),
            findings,
        };
        let named = findings
            .iter()
            .filter(|finding| finding.aliases.iter().chain([&finding.id]).any(|id| id.eq_ignore_ascii_case(name)));
        holders.extend(named.map(|finding| holder(&finding.package, &finding.version, vec![finding.clone()])));
        if name.get(..4).is_some_and(|start| start.eq_ignore_ascii_case("CVE-")) {
            continue;
        }
        let graph: ImageGraph = site
            .blobs()
            .get_json(Revision::load(catalog, site.blobs(), scan.clone(), None)?.assessment()?.analysis.graph)?;
        for component in graph.components {
            let package = &component.package;
            if [Some(&package.name), package.source_name.as_ref()]
                .into_iter()
                .flatten()
                .any(|own| own.eq_ignore_ascii_case(name))
            {
                holders.push(holder(
                    &package.name,
                    &package.version,
                    findings.iter().filter(|finding| finding.component == component.id).cloned().collect(),
                ));
            }
        }
    }
    Ok(holders)
}

fn upgrades(catalog: Reader, scans: &[ScanSummary]) -> Result<Vec<Upgrade>> {
    let mut upgrades = BTreeMap::<String, Upgrade>::new();
    for scan in scans.iter().filter(|scan| scan.findings.fixable > 0) {
        for finding in catalog.findings(scan, scan.revision)?.into_iter().filter(Finding::is_open) {
            let purl = finding.purl.as_deref().and_then(|purl| proofline_advisories::Purl::parse_lenient(purl).ok());
            let Some((mut purl, fixed)) = purl.zip(finding.fixed_version) else { continue };
            purl.version = None;
            purl.qualifiers.retain(|key, _| key == "distro");
            let upgrade = upgrades.entry(purl.to_string()).or_insert_with_key(|line| Upgrade {
                package: finding.package,
                line: line.clone(),
                ..Upgrade::default()
            });
            let order = proofline_advisories::version::compare(
                purl.kind.parse().unwrap_or(Ecosystem::Generic),
                &fixed,
                &upgrade.to,
            );
            if upgrade.to.is_empty() || order.is_some_and(|order| order.is_gt()) {
                upgrade.to = fixed;
            }
            (upgrade.risk_removed, upgrade.findings) = (upgrade.risk_removed + finding.score, upgrade.findings + 1);
            upgrade.scans.insert(scan.scan_id);
        }
    }
    let mut ranked: Vec<_> = upgrades.into_values().collect();
    ranked.sort_by_key(|upgrade| Reverse(upgrade.risk_removed));
    Ok(ranked)
}
