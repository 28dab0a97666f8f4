//! `score replay`.

use super::audit::{Trust, print_mismatches};
use super::score::Which;
use crate::Exit;
use crate::output::{Output, counted, short};
use crate::remote::Client;
use crate::replay::rebuild::Depth;
use crate::replay::{self, Outcome, deep, snapshot};
use crate::site::Site;
use anyhow::{Context, Result};
use std::path::{Path, PathBuf};

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("source").required(true), mut_arg("key", |key| key.conflicts_with_all(["scan", "from"])))]
pub struct Replay {
    /// A scan id, the start of one, or an image that was scanned
    #[arg(group = "source")]
    scan: Option<String>,
    /// An earlier revision [default: the latest]
    #[arg(long, value_name = "N", conflicts_with_all = ["bundle", "from"])]
    revision: Option<i32>,
    /// Verify and replay a zip from `proofline export`. It needs no data directory
    #[arg(long, value_name = "FILE", group = "source", requires = "key")]
    bundle: Option<PathBuf>,
    #[command(flatten)]
    trust: Trust,
    /// Consume the log again from a `ledger snapshot`, or from 0, and replay every revision after it
    #[arg(long, value_name = "SNAPSHOT", group = "source")]
    from: Option<String>,
    /// Also analyse the image again, from where it was scanned
    #[arg(long)]
    deep: bool,
    /// Also analyse the image again, from here
    #[arg(long, value_name = "IMAGE", conflicts_with = "from")]
    image: Option<String>,
    #[command(flatten)]
    pub output: Output,
}

impl Replay {
    pub fn run(self, open: &dyn Fn() -> Result<Site>) -> Result<Exit> {
        match (&self.bundle, &self.from) {
            (Some(file), _) => self.bundle(file),
            (_, Some(name)) => self.log(&open()?, name),
            _ => self.scan(&open()?),
        }
    }

    pub fn run_remote(self, client: &Client) -> Result<Exit> {
        match (&self.scan, &self.bundle) {
            (_, Some(file)) => self.bundle(file),
            (Some(scan), _) if !self.deep && self.image.is_none() => {
                let call = client.post(&["scans", scan, "replay"]).with_any("revision", self.revision);
                print_replay(&call.json()?, &self.output)
            }
            _ => Err(crate::remote::local_only("a replay of the log or of an image")),
        }
    }

    fn scan(&self, site: &Site) -> Result<Exit> {
        let revision = Which { scan: self.scan.clone().unwrap_or_default(), revision: self.revision }.load(site)?;
        let mut outcome = replay::replay(&revision)?;
        if (self.deep || self.image.is_some()) && outcome.matches {
            let image = self.image.as_ref().unwrap_or(&revision.scan.image);
            let found = deep::of_site(site, &revision.assessment()?.analysis, image);
            outcome.add_analysis(
                found.with_context(|| format!("cannot analyse {image} again; --image names another copy"))?,
            );
        }
        print_replay(&outcome, &self.output)
    }

    fn bundle(&self, file: &Path) -> Result<Exit> {
        anyhow::ensure!(!self.deep || self.image.is_some(), "a bundle holds no image; name it with --image");
        let Some(verified) = self.trust.open(file, &[], &self.output)? else { return Ok(Exit::Failed) };
        print_replay(&replay::replay_bundle(&verified.contents, self.image.as_deref())?, &self.output)
    }

    fn log(&self, site: &Site, name: &str) -> Result<Exit> {
        let summary = snapshot::find(site, name)?.run(site, if self.deep { Depth::Images } else { Depth::Scores })?;
        self.output.print(&summary, || {
            if !summary.matches {
                return print_mismatches("The log does NOT replay", &summary.mismatches);
            }
            let (events, revisions) = (counted(summary.events, "event"), counted(summary.revisions.len(), "revision"));
            let mut text = format!("The log replays: {events}, and the roots of {revisions}.\n");
            let unmatched = summary.revisions.len() - summary.rematched;
            text.extend((unmatched > 0).then(|| {
                format!("Of those, {unmatched} came from the recorded facts, with no matching of advisories.\n")
            }));
            text.extend(self.deep.then(|| format!("Analysed {} again.\n", counted(summary.images_analysed, "image"))));
            text + &match summary.state_compared.as_slice() {
                [] => "The live state was not compared, since it is on the move.\n".to_owned(),
                names => format!("The rebuilt state equals the live one of: {}.\n", names.join(", ")),
            }
        })?;
        Ok(if summary.matches { Exit::Done } else { Exit::Failed })
    }
}

pub fn print_replay(outcome: &Outcome, output: &Output) -> Result<Exit> {
    output.print(outcome, || {
        let which = format!("Revision {} of scan {}", outcome.revision, short(outcome.scan_id));
        if !outcome.matches {
            return print_mismatches(&format!("{which} does NOT match"), &outcome.mismatches);
        }
        let from = match (outcome.reanalysed, outcome.rematched) {
            (true, true) => "the image and the stored feeds",
            (true, false) => "the recorded facts, and the image gives the same graph",
            (false, true) => "the stored graph and feeds",
            (false, false) => "the recorded facts",
        };
        let (nodes, unsigned) =
            (counted(outcome.nodes_compared, "node"), if outcome.signed { "" } else { " (not signed)" });
        format!(
            "{which} matches: {nodes} recomputed from {from}.\nScore {}, proof {}{unsigned}\n",
            outcome.score, outcome.proof_root
        )
    })?;
    Ok(if outcome.matches { Exit::Done } else { Exit::Failed })
}
