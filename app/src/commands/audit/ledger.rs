//! `ledger verify` and `ledger snapshot`.

use super::{Trust, print_mismatches, signing};
use crate::Exit;
use crate::config::read_text;
use crate::output::{self, Destination, Output, counted, table::Table};
use crate::replay::chain::Chain;
use crate::replay::rebuild::{Depth, Rebuild};
use crate::replay::snapshot;
use crate::site::Site;
use anyhow::{Context, Result, ensure};
use proofline_core::LogExt;
use proofline_proof::keys::PublicKey;
use proofline_proof::ledger::Mismatch;
use proofline_proof::merkle::{Checkpoint, Hash};
use proofline_schemas::Digest;
use serde::{Deserialize, Serialize};
use std::path::{Path, PathBuf};

const EARLIER: &str = "the earlier checkpoint";

#[derive(clap::Subcommand)]
pub enum Ledger {
    /// Rebuild the Merkle log from the recorded roots, and check it against every score and checkpoint
    Verify(Verify),
    /// Name the log's offsets and the state at them, for `score replay --from`
    Snapshot {
        /// Letters, digits, hyphens, underscores or dots [default: made from the state's hash]
        #[arg(value_parser = snapshot::name)]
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
    trust: Trust,
    #[command(flatten)]
    output: Output,
}

#[derive(Default, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct Audited {
    verified: bool,
    /// The latest, as a signed note.
    checkpoint: Option<String>,
    size: u64,
    /// Roots that the ledger has still to sign.
    pending: u64,
    earlier_size: Option<u64>,
    /// The RFC 6962 proof that `checkpoint` extends the earlier one.
    consistency: Vec<Digest>,
    mismatches: Vec<Mismatch>,
}

/// A note is signed with its line ends, which editors and mail change.
fn read_note(path: &Path) -> Result<(String, Checkpoint)> {
    let note: String = read_text(path)?.trim().lines().map(|line| format!("{}\n", line.trim())).collect();
    let checkpoint =
        Checkpoint::unverified(&note).with_context(|| format!("{} is not a signed checkpoint", path.display()))?;
    Ok((note, checkpoint))
}

fn describe(Checkpoint { size, root }: Checkpoint) -> String {
    format!("{size} leaves with the root {}", Digest(root.0))
}

impl Audited {
    fn of_log(site: &Site, keys: &[PublicKey], earlier: Option<Checkpoint>) -> Result<Self> {
        let log = site.log()?;
        // An auditor's copy of a data directory has no key, and is only read.
        if site.cluster.is_none() && site.parts.key_path.exists() {
            log.settle(&["ledger"], &mut |_, _| {})?;
        }
        let (chain, mut mismatches) = Chain::audit(log, keys)?;
        let size = chain.latest().map_or(0, |(_, latest)| latest.size);
        let mut consistency = Vec::new();
        if let Some(earlier) = earlier {
            match chain.at(earlier.size.min(size)) {
                Some(now) if now != earlier => {
                    mismatches.push(Mismatch::new(EARLIER, "", "tree", describe(earlier), describe(now)))
                }
                _ => consistency = chain.consistency(earlier.size, size),
            }
        }
        let (checkpoint, pending) =
            (chain.latest().map(|(note, _)| note.to_owned()), chain.size().saturating_sub(size));
        Ok(Self { checkpoint, size, pending, consistency, mismatches, ..Self::default() })
    }

    /// Believes nothing in the file but a signed checkpoint, and a proof that leads to it.
    fn of_proof(path: &Path, keys: &[PublicKey], earlier: Option<Checkpoint>) -> Result<Self> {
        let unfit = || format!("{} is not the JSON that `proofline ledger verify --since` prints", path.display());
        let Self { checkpoint, consistency, .. } = serde_json::from_str(&read_text(path)?).with_context(unfit)?;
        let latest = Checkpoint::verify(checkpoint.as_deref().with_context(unfit)?, keys);
        let proof: Vec<_> = consistency.iter().map(|digest| Hash(digest.0)).collect();
        let mismatch = match latest.zip(earlier) {
            Some((latest, earlier)) if latest.extends(&earlier, &proof) => None,
            Some((latest, earlier)) => {
                let expected = format!("a proof that the tree starts with {}", describe(earlier));
                Some(Mismatch::new(EARLIER, "", "consistency", expected, format!("none in {}", describe(latest))))
            }
            None => {
                Some(Mismatch::new("the latest checkpoint", "", "signature", "one by a key that was given", "none"))
            }
        };
        let size = latest.map_or(0, |latest| latest.size);
        Ok(Self { checkpoint, size, consistency, mismatches: Vec::from_iter(mismatch), ..Self::default() })
    }

    fn describe(&self) -> String {
        if !self.verified {
            return print_mismatches("The ledger does NOT verify", &self.mismatches);
        }
        let mut text = format!("The ledger verifies: {} under its latest checkpoint.\n", counted(self.size, "score"));
        text.extend(
            self.earlier_size
                .map(|size| format!("It still starts with the {} of {EARLIER}.\n", counted(size, "score"))),
        );
        text.extend(
            (self.pending > 0)
                .then(|| format!("No checkpoint covers the last {} yet.\n", counted(self.pending, "score"))),
        );
        text
    }
}

impl Verify {
    fn run(self, open: &dyn Fn() -> Result<Site>) -> Result<Exit> {
        let (mut keys, since) = (self.trust.keys()?, self.since.as_deref().map(read_note).transpose()?);
        let earlier = since.as_ref().map(|(_, checkpoint)| *checkpoint);
        let mut audited = match &self.proof {
            Some(path) => Audited::of_proof(path, &keys, earlier)?,
            None => {
                let site = open()?;
                if keys.is_empty() {
                    keys = signing::public_keys(&site)?;
                }
                Audited::of_log(&site, &keys, earlier)?
            }
        };
        if since.is_some_and(|(note, _)| Checkpoint::signer(&note, &keys).is_none()) {
            audited
                .mismatches
                .insert(0, Mismatch::new(EARLIER, "", "signature", "one by a key that is trusted", "none"));
        }
        (audited.verified, audited.earlier_size) = (audited.mismatches.is_empty(), earlier.map(|earlier| earlier.size));
        if self.save.is_some() && audited.verified {
            let note = audited.checkpoint.as_ref().context("the ledger is empty, so there is no checkpoint to save")?;
            Destination { output: self.save }.write(note.as_bytes())?;
        }
        self.output.print(&audited, || audited.describe())?;
        Ok(if audited.verified { Exit::Done } else { Exit::Failed })
    }
}

fn take_snapshot(site: &Site, name: Option<String>, output: &Output) -> Result<Exit> {
    let taken = snapshot::list(site.log()?)?;
    let is_free = |name: &String| taken.iter().all(|taken| taken.name != *name);
    ensure!(
        name.iter().all(is_free),
        "a snapshot has that name already; `proofline ledger snapshot --list` shows them all"
    );
    // The last snapshot saves reading the log before it.
    let mut rebuild = taken.last().and_then(|last| snapshot::load(site, last).ok()).unwrap_or_else(Rebuild::default);
    let mismatches = rebuild.run(site, Depth::State)?.mismatches;
    if !mismatches.is_empty() {
        let text = || print_mismatches("No snapshot was taken: the log does NOT agree with itself", &mismatches);
        return output.print(&serde_json::json!({"mismatches": mismatches}), text).map(|()| Exit::Failed);
    }
    let snapshot = snapshot::save(site, name, &rebuild, &taken)?;
    let described = serde_json::json!({"name": snapshot.name, "state": snapshot.state, "revisions": snapshot.revisions, "at": snapshot.at, "offsets": rebuild.offsets()});
    output::note(
        "Took a snapshot",
        &format!(
            "after {}; `proofline score replay --from NAME` starts there",
            counted(snapshot.revisions, "revision")
        ),
    );
    output.print(&described, || format!("{}\n", snapshot.name)).map(|()| Exit::Done)
}

impl Ledger {
    pub fn run(self, open: &dyn Fn() -> Result<Site>) -> Result<Exit> {
        match self {
            Self::Verify(command) => command.run(open),
            Self::Snapshot { name, list: false, output } => take_snapshot(&open()?, name, &output),
            Self::Snapshot { output, .. } => {
                let taken = snapshot::list(open()?.log()?)?;
                output.print(&taken, || {
                    let mut table = Table::new(["NAME", "REVISIONS", "TAKEN"]);
                    taken.iter().for_each(|snapshot| table.row([&snapshot.name, &snapshot.revisions, &snapshot.at]));
                    table.to_string()
                })?;
                Ok(Exit::Done)
            }
        }
    }
}
