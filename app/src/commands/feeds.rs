//! `feeds import` and `feeds list`.

use crate::Exit;
use crate::output::progress::{self, Waiting};
use crate::output::{self, Output, table::Table};
use crate::site::Site;
use anyhow::Result;
use proofline_advisories::Imported;
use proofline_core::LogExt;
use proofline_schemas::Timestamp;
use proofline_schemas::advisory::FeedSource;
use proofline_schemas::events::{Context, FeedImported, SnapshotPublished};
use std::path::PathBuf;

#[derive(clap::Subcommand)]
pub enum Feeds {
    /// Import OSV, EPSS, KEV or CVE 5 data, and rescore what it affects
    Import {
        /// Files or directories. Their kind is told by their content
        #[arg(required = true, value_name = "PATH")]
        paths: Vec<PathBuf>,
        /// Return before the rescoring ends
        #[arg(long)]
        no_wait: bool,
        #[command(flatten)]
        output: Output,
    },
    /// List the feeds in force
    List {
        #[command(flatten)]
        output: Output,
    },
}

impl Feeds {
    pub fn run(self, site: &Site) -> Result<Exit> {
        match self {
            Self::Import { paths, no_wait, output } => {
                site.log()?;
                // Nothing is published until every file has been read, so a damaged one changes nothing.
                let mut imported = Vec::new();
                for path in &paths {
                    let bar = progress::bar(&format!("reading {}", path.display()));
                    let show = |done, total| bar.update(|state| (state.set_len(total), state.set_pos(done)).1);
                    imported.extend(proofline_advisories::import(path, &show)?);
                }
                publish(site, &imported, no_wait)?;
                list(site, &output)
            }
            Self::List { output } => list(site, &output),
        }
    }
}

pub fn in_force(site: &Site) -> Result<Vec<FeedSource>> {
    let snapshot = site.log()?.values::<SnapshotPublished>("feeds", proofline_feeds::SNAPSHOT_KEY)?.pop();
    Ok(snapshot.unwrap_or_default().sources)
}

pub fn publish(site: &Site, imported: &[Imported], no_wait: bool) -> Result<()> {
    for source in imported {
        source.warnings.iter().for_each(|warning| output::note("warning:", &format!("{}: {warning}", source.name)));
        site.blobs().put(&source.bytes)?;
    }
    let sources: Vec<_> = imported.iter().map(Imported::describe).collect();
    let (log, mut waiting) = (site.log()?, Waiting::new(site.cluster.is_some()));
    log.publish(&Context::shared(), FeedImported { sources: sources.clone(), at: Timestamp::now() })?;
    if !no_wait || site.cluster.is_none() {
        let stages: &[_] = if no_wait { &["feeds"] } else { &["feeds", "uncertainty", "score", "catalog"] };
        log.settle(stages, &mut |stage, backlog| waiting.backlog(stage, backlog))?;
        drop(waiting);
        let current = in_force(site)?;
        for passed_over in sources.iter().filter(|source| !current.contains(source)) {
            let FeedSource { name, as_of, .. } = passed_over;
            output::note("Kept", &format!("the {name} data in force: it is at least as new as this copy, of {as_of}"));
        }
    }
    Ok(())
}

fn list(site: &Site, output: &Output) -> Result<Exit> {
    let sources = in_force(site)?;
    output.print(&sources, || {
        if sources.is_empty() {
            return "No feed is loaded. Add one with `proofline feeds import FILE`.\n".into();
        }
        let mut table = Table::new(["FEED", "RECORDS", "DATA OF", "AGE"]);
        for source in &sources {
            let age = output::counted((Timestamp::now().0 - source.as_of.0) / 86_400, "day");
            table.row([&source.name, &source.records, &source.as_of, &age]);
        }
        table.to_string()
    })?;
    Ok(Exit::Done)
}
