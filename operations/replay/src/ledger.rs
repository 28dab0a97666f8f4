//! The Merkle log, built again from the recorded roots and checked against the scores and the checkpoints.

use crate::scores_topic::{SCORES, end_offsets};
use anyhow::Result;
use proofline_core::{Cursors, Incoming, Log};
use proofline_proof::breakdown::Mismatch;
use proofline_proof::keys::PublicKey;
use proofline_proof::merkle::{self, Checkpoint, Leaf, MemoryTree};
use proofline_schemas::events::{CheckpointSigned, Envelope, Event, ImageScored, Position, RootCommitted};
use proofline_schemas::{Digest, ScanId};
use serde::{Deserialize, Serialize};
use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

/// A score and its root commit together, but Kafka may show one a moment before the other.
const COMMIT_TIMEOUT: Duration = Duration::from_secs(2);
const PAUSE: Duration = Duration::from_millis(100);

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct RevisionId {
    pub scan: ScanId,
    pub revision: i32,
}

impl RevisionId {
    fn of(leaf: &Leaf) -> Self {
        Self { scan: leaf.scan_id, revision: leaf.revision }
    }
}

impl std::fmt::Display for RevisionId {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        write!(f, "revision {} of scan {}", self.revision, self.scan)
    }
}

/// Its serialized fields are part of a stored snapshot.
#[derive(Default, Serialize, Deserialize)]
pub struct RebuiltLedger {
    pub(crate) cursors: Cursors,
    pub(crate) leaves: Vec<Leaf>,
    /// The root that each revision's score states.
    scores: BTreeMap<ScanId, BTreeMap<i32, Digest>>,
    /// The latest checkpoint, as a signed note.
    note: Option<String>,
    #[serde(skip)]
    tree: MemoryTree,
    #[serde(skip)]
    leaf_indexes: BTreeMap<RevisionId, usize>,
}

impl RebuiltLedger {
    /// Reads the whole log, and returns what is wrong. Each checkpoint must be signed by one of `keys`.
    pub fn audit(&mut self, log: &dyn Log, keys: &[PublicKey]) -> Result<Vec<Mismatch>> {
        let mut cursors = Cursors::default();
        self.advance(log, Some(keys), &mut |ledger| {
            cursors.visit(log, SCORES, &end_offsets(log)?, |record| {
                if let Ok(scored) = record.decode() {
                    ledger.add_score(&scored);
                }
                Ok(())
            })
        })
    }

    /// How many leaves it has, whether or not a checkpoint covers them.
    pub fn size(&self) -> u64 {
        self.tree.size()
    }

    /// The latest checkpoint, as a signed note.
    pub fn note(&self) -> Option<&str> {
        self.note.as_deref()
    }

    /// How many leaves the latest checkpoint covers.
    pub fn signed_size(&self) -> u64 {
        self.note().and_then(Checkpoint::unverified).map_or(0, |checkpoint| checkpoint.size)
    }

    /// The tree as it was with `size` leaves, or with all that it has if those are fewer.
    pub fn at(&self, size: u64) -> Option<Checkpoint> {
        let size = size.min(self.size());
        let root = merkle::tree_hash(size, &self.tree).ok()?;
        Some(Checkpoint { size, root })
    }

    /// The RFC 6962 proof that the tree of the later size extends that of the earlier.
    pub fn consistency(&self, earlier: u64, later: u64) -> Vec<Digest> {
        let proof = merkle::prove_tree(later, earlier, &self.tree).unwrap_or_default();
        proof.iter().map(|hash| Digest(hash.0)).collect()
    }

    pub(crate) fn revisions(&self) -> usize {
        self.scores.values().map(BTreeMap::len).sum()
    }

    /// Returns whether the revision is new. The catalog, too, takes the first of two.
    pub(crate) fn add_score(&mut self, Envelope { header, body }: &Envelope<ImageScored>) -> bool {
        let roots = self.scores.entry(header.context.scan_id.unwrap_or_default()).or_default();
        if roots.contains_key(&body.revision) {
            return false;
        }
        roots.insert(body.revision, body.proof_root);
        true
    }

    /// Takes in what is new on the log. `read_scores` passes the new scores to [`Self::add_score`].
    pub(crate) fn advance(
        &mut self,
        log: &dyn Log,
        keys: Option<&[PublicKey]>,
        read_scores: &mut dyn FnMut(&mut Self) -> Result<()>,
    ) -> Result<Vec<Mismatch>> {
        let mut mismatches = Vec::new();
        let mut read_more = |ledger: &mut Self| {
            ledger.read_roots_and_checkpoints(log, keys, &mut mismatches)?;
            read_scores(ledger)
        };

        read_more(self)?;
        let mut disagreeing = self.disagreements();
        let started = Instant::now();
        while !disagreeing.is_empty() && started.elapsed() <= COMMIT_TIMEOUT {
            std::thread::sleep(PAUSE);
            read_more(self)?;
            disagreeing.retain(|&revision| self.disagrees(revision));
        }
        mismatches.extend(disagreeing.into_iter().map(|revision| self.describe_disagreement(revision)));
        Ok(mismatches)
    }

    /// Effects are read before their causes, so that a log that is being written shows no effect without its cause.
    fn read_roots_and_checkpoints(
        &mut self,
        log: &dyn Log,
        keys: Option<&[PublicKey]>,
        mismatches: &mut Vec<Mismatch>,
    ) -> Result<()> {
        let checkpoints = self.cursors.take(log, "checkpoints")?;
        self.grow_tree()?;
        for record in self.cursors.take(log, "score-roots")? {
            match decode::<RootCommitted>(&record) {
                Ok(committed) => self.add_root(committed)?,
                Err(mismatch) => mismatches.push(mismatch),
            }
        }
        for record in checkpoints {
            match decode::<CheckpointSigned>(&record) {
                Ok(signed) => self.add_checkpoint(&record.position, signed.body.note, keys, mismatches),
                Err(mismatch) => mismatches.push(mismatch),
            }
        }
        Ok(())
    }

    /// Adds the leaves that the tree lacks, which after a snapshot are all of them.
    fn grow_tree(&mut self) -> Result<()> {
        for (index, leaf) in self.leaves.iter().enumerate().skip(self.tree.size() as usize) {
            self.tree.push(&leaf.to_bytes())?;
            self.leaf_indexes.insert(RevisionId::of(leaf), index);
        }
        Ok(())
    }

    fn add_root(&mut self, Envelope { header, body }: Envelope<RootCommitted>) -> Result<()> {
        let scan_id = header.context.scan_id.unwrap_or_default();
        let leaf = Leaf { proof_root: body.proof_root, revision: body.revision, scan_id };
        if !self.leaf_indexes.contains_key(&RevisionId::of(&leaf)) {
            self.leaves.push(leaf);
            self.grow_tree()?;
        }
        Ok(())
    }

    fn add_checkpoint(&mut self, at: &Position, note: String, keys: Option<&[PublicKey]>, told: &mut Vec<Mismatch>) {
        // Every checkpoint after one that fails would fail with it, so each kind of fault is told once.
        if let Some(fault) = self.check_note(at, &note, keys)
            && told.iter().all(|earlier| earlier.field != fault.field)
        {
            told.push(fault);
        }
        if Checkpoint::unverified(&note).is_some_and(|checkpoint| checkpoint.size >= self.signed_size()) {
            self.note = Some(note);
        }
    }

    fn check_note(&self, at: &Position, note: &str, keys: Option<&[PublicKey]>) -> Option<Mismatch> {
        let place = at.to_string();
        let Some(signed) = Checkpoint::unverified(note) else {
            return Some(Mismatch::new(&place, "", "note", "a checkpoint", "something else"));
        };
        if keys.is_some_and(|keys| Checkpoint::signer(note, keys).is_none()) {
            return Some(Mismatch::new(&place, "", "signature", "one by a key that is trusted", "none"));
        }
        let rebuilt = self.at(signed.size)?;
        if rebuilt.size < signed.size {
            return Some(Mismatch::new(&place, "", "leaves", signed.size, rebuilt.size));
        }
        if rebuilt == signed {
            return None;
        }
        let first_new = self.signed_size().min(signed.size.saturating_sub(1));
        let leaf = self.leaves.get(first_new as usize).map(|leaf| RevisionId::of(leaf).to_string());
        let actual = format!("{} once leaf {first_new} is {}", Digest(rebuilt.root.0), leaf.unwrap_or_default());
        Some(Mismatch::new(&place, "", "tree root", Digest(signed.root.0), actual))
    }

    fn root_in_score(&self, id: RevisionId) -> Option<Digest> {
        self.scores.get(&id.scan)?.get(&id.revision).copied()
    }

    fn root_in_ledger(&self, id: RevisionId) -> Option<Digest> {
        self.leaf_indexes.get(&id).map(|&index| self.leaves[index].proof_root)
    }

    fn disagrees(&self, id: RevisionId) -> bool {
        self.root_in_score(id) != self.root_in_ledger(id)
    }

    fn disagreements(&self) -> BTreeSet<RevisionId> {
        let scored = self
            .scores
            .iter()
            .flat_map(|(&scan, roots)| roots.keys().map(move |&revision| RevisionId { scan, revision }));
        scored.chain(self.leaf_indexes.keys().copied()).filter(|&id| self.disagrees(id)).collect()
    }

    fn describe_disagreement(&self, id: RevisionId) -> Mismatch {
        let expected = self.root_in_score(id).map_or("none, as it has no score".to_owned(), |root| root.to_string());
        let actual = self.root_in_ledger(id).map_or("none".to_owned(), |root| root.to_string());
        Mismatch::new(&id.to_string(), "", "root in the ledger", expected, actual)
    }
}

/// A record that is not the event that its topic carries is a mismatch.
fn decode<E: Event>(record: &Incoming) -> Result<Envelope<E>, Mismatch> {
    record.decode().map_err(|fault| Mismatch::new(&record.position.to_string(), "", "record", E::NAME, fault))
}
