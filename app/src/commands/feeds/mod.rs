//! `feeds update`, `import`, `export` and `list`.

mod snapshot;
mod update;

pub use update::{fetch_missing, update};

use crate::Exit;
use crate::output::progress::{self, Waiting};
use crate::output::{self, Output, table::Table};
use crate::remote::Client;
use crate::site::Site;
use anyhow::Result;
use proofline_advisories::{ImportFault, Imported};
use proofline_core::LogExt;
use proofline_schemas::Timestamp;
use proofline_schemas::advisory::FeedSource;
use proofline_schemas::events::{Context, FeedImported};
use proofline_schemas::evidence::EvidenceRef;
use proofline_schemas::vex::VexTrust;
use std::path::{Path, PathBuf};

#[derive(clap::Subcommand)]
pub enum Feeds {
    /// Download what has changed in OSV, EPSS and KEV, and rescore what it affects
    Update {
        /// epss, kev, or an OSV ecosystem such as Debian or npm [default: EPSS, KEV and the ecosystems in force]
        #[arg(value_name = "FEED")]
        names: Vec<String>,
        #[command(flatten)]
        adoption: Adoption,
    },
    /// Write the OSV, EPSS, KEV and CVE 5 data in force to one file, which `feeds import` reads
    Export {
        #[arg(short, long, value_name = "FILE")]
        output: PathBuf,
    },
    /// Import OSV, EPSS, KEV, CVE 5 or VEX data, and rescore what it affects
    Import {
        /// Files or directories. Their kind is told by their content
        #[arg(required = true, value_name = "PATH")]
        paths: Vec<PathBuf>,
        #[command(flatten)]
        adoption: Adoption,
    },
    /// List the feeds in force
    List {
        #[command(flatten)]
        output: Output,
    },
}

#[derive(clap::Args)]
pub struct Adoption {
    /// Return before the rescoring ends
    #[arg(long)]
    no_wait: bool,
    /// Take a feed even if it has lost most of its records
    #[arg(long)]
    accept_loss: bool,
    #[command(flatten)]
    output: Output,
}

/// A newer feed with few records would make most findings vanish.
fn refuse_loss(current: &[FeedSource], new: &Imported, accepted: bool) -> Result<()> {
    let shrinks =
        |old: &&FeedSource| old.name == new.name && old.as_of < new.as_of && new.records * 2 < old.records as u64;
    let Some(old) = current.iter().find(shrinks).filter(|_| !accepted) else { return Ok(()) };
    let records = output::counted(new.records, "record");
    anyhow::bail!(
        "the new {} has {records}, and the copy in force {}; if it is whole, add --accept-loss",
        new.name,
        old.records
    )
}

impl Feeds {
    pub fn run(self, site: &Site) -> Result<Exit> {
        match self {
            Self::Update { names, adoption: Adoption { no_wait, accept_loss, output } } => {
                update(site, &names, accept_loss, no_wait)?;
                list(&in_force(site)?, &output)
            }
            Self::Export { output } => {
                output::Destination { output: Some(output) }.write(&snapshot::export(site, &in_force(site)?)?)?;
                Ok(Exit::Done)
            }
            Self::Import { paths, adoption: Adoption { no_wait, accept_loss, output } } => {
                import(site, &paths, accept_loss, no_wait)?;
                list(&in_force(site)?, &output)
            }
            Self::List { output } => list(&in_force(site)?, &output),
        }
    }

    pub fn run_remote(self, client: &Client) -> Result<Exit> {
        let post = |action, adoption: &Adoption| {
            client.post(&["feeds", action]).with("acceptLoss", adoption.accept_loss).with("wait", !adoption.no_wait)
        };
        let output = match self {
            Self::Export { .. } => return Err(crate::remote::local_only("`feeds export`")),
            Self::List { output } => output,
            Self::Update { names, adoption } => {
                post("update", &adoption).with("feeds", names.join(",")).noted::<Vec<FeedSource>>()?;
                adoption.output
            }
            Self::Import { paths, adoption } => {
                for path in paths {
                    post("import", &adoption).file(&path)?.noted::<Vec<FeedSource>>()?;
                }
                adoption.output
            }
        };
        list(&client.get(&["feeds"]).json::<Vec<_>>()?, &output)
    }
}

pub fn import(site: &Site, paths: &[PathBuf], accept_loss: bool, no_wait: bool) -> Result<()> {
    let current = in_force(site)?;
    // Nothing is published until every file has been read, so a damaged one changes nothing.
    let (mut imported, mut vex) = (Vec::new(), Vec::new());
    for path in paths {
        let bar = progress::bar(&format!("reading {}", path.display()));
        let show = |done, total| bar.update(|state| (state.set_len(total), state.set_pos(done)).1);
        match snapshot::import(path)?.map_or_else(|| proofline_advisories::import(path, &show), Ok) {
            Ok(sources) => imported.extend(sources),
            Err(error) if matches!(error.fault, ImportFault::NotAFeed) => {
                vex.extend(read_vex(site, path)?.ok_or(error)?)
            }
            Err(error) => return Err(error.into()),
        }
    }
    imported.iter().try_for_each(|source| refuse_loss(&current, source, accept_loss))?;
    if !imported.is_empty() {
        publish(site, &Vec::from_iter(&imported), no_wait)?;
    }
    if !vex.is_empty() {
        super::evidence::publish(site, "", &vex)?;
    }
    Ok(())
}

/// The VEX in a file, or in the JSON files under a directory. `None` if there is none.
fn read_vex(site: &Site, path: &Path) -> Result<Option<Vec<EvidenceRef>>> {
    if !path.is_dir() {
        return match super::evidence::decisions::vex(site, path, VexTrust::Feed, None) {
            Err(error) if !matches!(error.downcast_ref(), Some(proofline_vex::VexError::Field { .. })) => Ok(None),
            read => read,
        };
    }
    let mut found = None::<Vec<_>>;
    for entry in std::fs::read_dir(path)? {
        let entry = entry?;
        if entry.file_type()?.is_dir() || entry.path().extension().is_some_and(|kind| kind.eq_ignore_ascii_case("json"))
        {
            read_vex(site, &entry.path())?.into_iter().for_each(|pieces| found.get_or_insert_default().extend(pieces));
        }
    }
    Ok(found)
}

pub fn in_force(site: &Site) -> Result<Vec<FeedSource>> {
    let snapshot = proofline_feeds::SNAPSHOT.read(site.log()?)?;
    Ok(snapshot.unwrap_or_default().sources)
}

fn publish(site: &Site, imported: &[&Imported], no_wait: bool) -> Result<()> {
    for source in imported {
        source.warnings.iter().for_each(|warning| output::note("warning:", &format!("{}: {warning}", source.name)));
        site.blobs().put(&source.bytes)?;
    }
    let sources: Vec<_> = imported.iter().map(|source| source.describe()).collect();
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

fn list(sources: &[FeedSource], output: &Output) -> Result<Exit> {
    output.print(&sources, || {
        if sources.is_empty() {
            return "No feed is loaded. A scan downloads what it needs, or use `proofline feeds import FILE`.\n".into();
        }
        let mut table = Table::new(["FEED", "RECORDS", "DATA OF", "AGE"]);
        for source in sources {
            let age = output::counted((Timestamp::now().0 - source.as_of.0) / 86_400, "day");
            table.row([&source.name, &source.records, &source.as_of, &age]);
        }
        table.to_string()
    })?;
    Ok(Exit::Done)
}
