//! `ledger verify` and `ledger snapshot`.

use crate::command::Command;
use crate::context::Context;
use crate::exit::Exit;
use crate::flags::TrustFlags;
use crate::output::{Output, write_to};
use crate::render::{self, Table};
use crate::terminal::note;
use anyhow::{Context as _, Result};
use proofline_service::Instance;
use proofline_service::ledger::{self, EarlierCheckpoint, LedgerAudit, SnapshotOutcome};
use proofline_text::counted;
use serde_json::json;
use std::path::PathBuf;

/// Check the Merkle log of scores, or name a point to replay from
#[derive(clap::Parser)]
pub enum Ledger {
    /// Rebuild the Merkle log from the recorded roots, and check it against every score and checkpoint
    Verify(Verify),
    /// Name the log's offsets and the state at them, for `score replay --from`
    Snapshot {
        /// Letters, digits, hyphens, underscores or dots [default: made from the state's hash]
        #[arg(value_parser = ledger::parse_snapshot_name)]
        name: Option<String>,
        /// List the snapshots, and take none
        #[arg(long, conflicts_with = "name")]
        list: bool,
        #[command(flatten)]
        output: Output,
    },
}

#[derive(clap::Args)]
pub struct Verify {
    /// An earlier checkpoint that the ledger must still start with: from --save, or `ledger/checkpoint` in a bundle
    #[arg(long, alias = "checkpoint", value_name = "FILE")]
    since: Option<PathBuf>,
    /// Write the latest checkpoint here, if all holds
    #[arg(long, value_name = "FILE")]
    save: Option<PathBuf>,
    /// With no access to the log, check the JSON that its operator's `ledger verify --since` printed
    #[arg(long, value_name = "FILE", requires_all = ["since", "key"])]
    proof: Option<PathBuf>,
    #[command(flatten)]
    trust: TrustFlags,
    #[command(flatten)]
    output: Output,
}

impl Command for Ledger {
    fn run(self, context: &Context) -> Result<Exit> {
        match self {
            Self::Verify(verify) => verify.run(context),
            Self::Snapshot { list: true, output, .. } => list_snapshots(context.instance()?, &output),
            Self::Snapshot { list: false, name, output } => take_snapshot(context.instance()?, name, &output),
        }
    }
}

impl Verify {
    fn run(self, context: &Context) -> Result<Exit> {
        let keys = self.trust.keys()?;
        let earlier = self.since.as_deref().map(EarlierCheckpoint::read).transpose()?;
        let audit = match &self.proof {
            Some(proof) => ledger::verify_proof(proof, &keys, earlier.as_ref().context("--proof needs --since")?)?,
            None => ledger::verify(context.instance()?, &keys, earlier.as_ref())?,
        };
        if audit.verified
            && let Some(path) = &self.save
        {
            let note = audit.checkpoint.as_ref().context("the ledger is empty, so there is no checkpoint to save")?;
            write_to(path, note.as_bytes())?;
        }
        self.output.print(&audit, || render_audit(&audit))?;
        Ok(if audit.verified { Exit::Done } else { Exit::Failed })
    }
}

fn render_audit(audit: &LedgerAudit) -> String {
    if !audit.verified {
        return render::mismatches("The ledger does NOT verify", &audit.mismatches);
    }
    let mut text = format!("The ledger verifies: {} under its latest checkpoint.\n", counted(audit.size, "score"));
    if let Some(size) = audit.earlier_size {
        text += &format!("It still starts with the {} of the earlier checkpoint.\n", counted(size, "score"));
    }
    if audit.pending > 0 {
        text += &format!("No checkpoint covers the last {} yet.\n", counted(audit.pending, "score"));
    }
    text
}

fn list_snapshots(instance: &Instance, output: &Output) -> Result<Exit> {
    let snapshots = ledger::snapshots(instance)?;
    output.print(&snapshots, || {
        let mut table = Table::new(["NAME", "REVISIONS", "TAKEN"]);
        for snapshot in &snapshots {
            table.row([&snapshot.name, &snapshot.revisions, &snapshot.at]);
        }
        table.to_string()
    })?;
    Ok(Exit::Done)
}

fn take_snapshot(instance: &Instance, name: Option<String>, output: &Output) -> Result<Exit> {
    match ledger::take_snapshot(instance, name)? {
        SnapshotOutcome::Refused(mismatches) => {
            let verdict = "No snapshot was taken: the log does NOT agree with itself";
            output.print(&json!({"mismatches": mismatches}), || render::mismatches(verdict, &mismatches))?;
            Ok(Exit::Failed)
        }
        SnapshotOutcome::Taken { snapshot, offsets } => {
            let revisions = counted(snapshot.revisions, "revision");
            note("Took a snapshot", &format!("after {revisions}; `proofline score replay --from NAME` starts there"));
            let answer = json!({
                "name": snapshot.name,
                "state": snapshot.state,
                "revisions": snapshot.revisions,
                "at": snapshot.at,
                "offsets": offsets,
            });
            output.print(&answer, || format!("{}\n", snapshot.name))?;
            Ok(Exit::Done)
        }
    }
}
