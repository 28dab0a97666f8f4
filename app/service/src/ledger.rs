//! Checks the Merkle log of scores, and names points of the log that a replay can start from.

use crate::instance::Instance;
use crate::{keys, replay};
use anyhow::{Context, Result, ensure};
use proofline_core::LogExt;
use proofline_proof::breakdown::Mismatch;
use proofline_proof::keys::PublicKey;
use proofline_proof::merkle::{Checkpoint, Hash};
use proofline_replay::{Depth, RebuiltLedger, snapshot};
use proofline_schemas::Digest;
use proofline_schemas::events::{LedgerSnapshotTaken, Position};
use proofline_text::read_text;
use serde::{Deserialize, Serialize};
use std::path::Path;

pub use proofline_replay::snapshot::parse_name as parse_snapshot_name;

const EARLIER: &str = "the earlier checkpoint";

#[derive(Default, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct LedgerAudit {
    pub verified: bool,
    /// The latest, as a signed note.
    pub checkpoint: Option<String>,
    pub size: u64,
    /// Roots that the ledger has still to sign.
    pub pending: u64,
    pub earlier_size: Option<u64>,
    /// The RFC 6962 proof that `checkpoint` extends the earlier one.
    pub consistency: Vec<Digest>,
    pub mismatches: Vec<Mismatch>,
}

/// A checkpoint that an auditor kept, and that the ledger must still start with.
pub struct EarlierCheckpoint {
    note: String,
    tree: Checkpoint,
}

impl EarlierCheckpoint {
    pub fn read(path: &Path) -> Result<Self> {
        // A note is signed with its line ends, which editors and mail change.
        let note: String = read_text(path)?.trim().lines().map(|line| format!("{}\n", line.trim())).collect();
        let tree =
            Checkpoint::unverified(&note).with_context(|| format!("{} is not a signed checkpoint", path.display()))?;
        Ok(Self { note, tree })
    }
}

/// Builds the Merkle log again, and checks it against every score and checkpoint. With no `trusted` keys, the
/// instance's own are trusted.
pub fn verify(instance: &Instance, trusted: &[PublicKey], earlier: Option<&EarlierCheckpoint>) -> Result<LedgerAudit> {
    let keys = if trusted.is_empty() { keys::public_keys(instance)? } else { trusted.to_vec() };
    let log = instance.log()?;
    // An auditor's copy of a data directory has no key, and is only read.
    if !instance.is_on_kafka() && instance.key_file().path.exists() {
        log.settle(&["ledger"], &mut |_, _| {})?;
    }
    let mut ledger = RebuiltLedger::default();
    let mismatches = ledger.audit(log, &keys)?;
    let size = ledger.signed_size();
    let mut audit = LedgerAudit {
        checkpoint: ledger.note().map(str::to_owned),
        size,
        pending: ledger.size().saturating_sub(size),
        mismatches,
        ..LedgerAudit::default()
    };
    if let Some(EarlierCheckpoint { tree, .. }) = earlier {
        match ledger.at(tree.size.min(size)) {
            Some(rebuilt) if rebuilt != *tree => {
                audit.mismatches.push(Mismatch::new(EARLIER, "", "tree", describe(*tree), describe(rebuilt)));
            }
            _ => audit.consistency = ledger.consistency(tree.size, size),
        }
    }
    Ok(conclude(audit, &keys, earlier))
}

/// Checks the JSON that the operator's [`verify`] gave, with no access to the log. It believes nothing in the file but a
/// signed checkpoint, and a proof that leads to it.
pub fn verify_proof(path: &Path, keys: &[PublicKey], earlier: &EarlierCheckpoint) -> Result<LedgerAudit> {
    let unfit = || format!("{} is not the JSON that `proofline ledger verify --since` prints", path.display());
    let LedgerAudit { checkpoint, consistency, .. } = serde_json::from_str(&read_text(path)?).with_context(unfit)?;
    let latest = Checkpoint::verify(checkpoint.as_deref().with_context(unfit)?, keys);
    let proof: Vec<_> = consistency.iter().map(|digest| Hash(digest.0)).collect();
    let mismatches = match latest {
        Some(latest) if latest.extends(&earlier.tree, &proof) => Vec::new(),
        Some(latest) => {
            let expected = format!("a proof that the tree starts with {}", describe(earlier.tree));
            vec![Mismatch::new(EARLIER, "", "consistency", expected, format!("none in {}", describe(latest)))]
        }
        None => vec![Mismatch::new("the latest checkpoint", "", "signature", "one by a key that was given", "none")],
    };
    let size = latest.map_or(0, |latest| latest.size);
    let audit = LedgerAudit { checkpoint, size, consistency, mismatches, ..LedgerAudit::default() };
    Ok(conclude(audit, keys, Some(earlier)))
}

/// Checks the earlier checkpoint's own signature, and fills in the verdict.
fn conclude(mut audit: LedgerAudit, keys: &[PublicKey], earlier: Option<&EarlierCheckpoint>) -> LedgerAudit {
    if let Some(earlier) = earlier {
        audit.earlier_size = Some(earlier.tree.size);
        if Checkpoint::signer(&earlier.note, keys).is_none() {
            audit.mismatches.insert(0, Mismatch::new(EARLIER, "", "signature", "one by a key that is trusted", "none"));
        }
    }
    audit.verified = audit.mismatches.is_empty();
    audit
}

fn describe(Checkpoint { size, root }: Checkpoint) -> String {
    format!("{size} leaves with the root {}", Digest(root.0))
}

pub enum SnapshotOutcome {
    Taken {
        snapshot: LedgerSnapshotTaken,
        offsets: Vec<Position>,
    },
    /// The log does not agree with itself.
    Refused(Vec<Mismatch>),
}

/// Oldest first.
pub fn snapshots(instance: &Instance) -> Result<Vec<LedgerSnapshotTaken>> {
    snapshot::list(instance.log()?)
}

/// With no name, one is made from the state's hash.
pub fn take_snapshot(instance: &Instance, name: Option<String>) -> Result<SnapshotOutcome> {
    let taken = snapshots(instance)?;
    ensure!(
        taken.iter().all(|taken| Some(&taken.name) != name.as_ref()),
        "a snapshot has that name already; `proofline ledger snapshot --list` shows them all"
    );
    // Starting from the last snapshot saves reading the log before it.
    let last = taken.last().and_then(|last| snapshot::load(instance.blobs(), last).ok());
    let mut state = last.unwrap_or_default();
    let mismatches = replay::run_to_end(instance, &mut state, Depth::State)?.mismatches;
    if !mismatches.is_empty() {
        return Ok(SnapshotOutcome::Refused(mismatches));
    }
    let snapshot = snapshot::save(instance.log()?, instance.blobs(), name, &state, &taken)?;
    Ok(SnapshotOutcome::Taken { snapshot, offsets: state.offsets() })
}
