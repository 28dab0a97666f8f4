//! `score replay`.

use crate::context::Context;
use crate::exit::Exit;
use crate::flags::TrustFlags;
use crate::output::Output;
use crate::render;
use anyhow::{Result, ensure};
use proofline_proof::replay::ReplayOutcome;
use proofline_service::bundles::{self, BundleCheck};
use proofline_service::lookup::find_revision;
use proofline_service::replay::{self, Depth, LogSummary};
use proofline_text::{counted, short_id};
use std::path::{Path, PathBuf};

/// What a server cannot do.
const LOCAL_REPLAYS: &str = "a replay of the log or of an image";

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
    trust: TrustFlags,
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
    output: Output,
}

impl Replay {
    pub fn run(self, context: &Context) -> Result<Exit> {
        if let Some(file) = &self.bundle {
            return self.replay_bundle(file);
        }
        if let Some(snapshot) = &self.from {
            return self.replay_log(context, snapshot);
        }
        let scan = self.scan.as_deref().unwrap_or_default();
        let outcome = if self.deep || self.image.is_some() {
            let revision = find_revision(context.instance_for(LOCAL_REPLAYS)?, scan, self.revision)?;
            replay::of_revision_and_image(&revision, self.image.as_deref())?
        } else {
            context.service()?.find(scan, self.revision)?.replay()?
        };
        self.print(&outcome)
    }

    fn replay_bundle(&self, file: &Path) -> Result<Exit> {
        ensure!(!self.deep || self.image.is_some(), "a bundle holds no image; name it with --image");
        match bundles::verify(file, &self.trust.keys()?, &[])? {
            BundleCheck::Verified(bundle) => self.print(&replay::of_bundle(&bundle.contents, self.image.as_deref())?),
            BundleCheck::Failed(mismatches) => {
                render::print_unverified_bundle(file, &mismatches, &self.output)?;
                Ok(Exit::Failed)
            }
        }
    }

    fn replay_log(&self, context: &Context, snapshot: &str) -> Result<Exit> {
        let depth = if self.deep { Depth::Images } else { Depth::Scores };
        let summary = replay::of_log(context.instance_for(LOCAL_REPLAYS)?, snapshot, depth)?;
        self.output.print(&summary, || render_summary(&summary, depth))?;
        Ok(if summary.matches { Exit::Done } else { Exit::Failed })
    }

    fn print(&self, outcome: &ReplayOutcome) -> Result<Exit> {
        self.output.print(outcome, || render_outcome(outcome))?;
        Ok(if outcome.matches { Exit::Done } else { Exit::Failed })
    }
}

fn render_outcome(outcome: &ReplayOutcome) -> String {
    let which = format!("Revision {} of scan {}", outcome.revision, short_id(outcome.scan_id));
    if !outcome.matches {
        return render::mismatches(&format!("{which} does NOT match"), &outcome.mismatches);
    }
    let inputs = match outcome {
        ReplayOutcome { reanalysed: true, rematched: true, .. } => "the image and the stored feeds",
        ReplayOutcome { reanalysed: true, .. } => "the recorded facts, and the image gives the same graph",
        ReplayOutcome { rematched: true, .. } => "the stored graph and feeds",
        _ => "the recorded facts",
    };
    let nodes = counted(outcome.nodes_compared, "node");
    let unsigned = if outcome.signed { "" } else { " (not signed)" };
    let ReplayOutcome { score, proof_root, .. } = outcome;
    format!("{which} matches: {nodes} recomputed from {inputs}.\nScore {score}, proof {proof_root}{unsigned}\n")
}

fn render_summary(summary: &LogSummary, depth: Depth) -> String {
    if !summary.matches {
        return render::mismatches("The log does NOT replay", &summary.mismatches);
    }
    let events = counted(summary.events, "event");
    let revisions = counted(summary.revisions.len(), "revision");
    let mut text = format!("The log replays: {events}, and the roots of {revisions}.\n");
    let unmatched = summary.revisions.len() - summary.rematched;
    if unmatched > 0 {
        text += &format!("Of those, {unmatched} came from the recorded facts, with no matching of advisories.\n");
    }
    if depth == Depth::Images {
        text += &format!("Analysed {} again.\n", counted(summary.images_analysed, "image"));
    }
    if summary.state_compared.is_empty() {
        text + "The live state was not compared, since it is on the move.\n"
    } else {
        text + &format!("The rebuilt state equals the live one of: {}.\n", summary.state_compared.join(", "))
    }
}
