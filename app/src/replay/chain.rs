//! The Merkle log, built again from the recorded roots and held against the scores and the checkpoints.

use super::cursors::{Cursors, ends_of_scores};
use anyhow::Result;
use proofline_core::{Incoming, Log};
use proofline_proof::keys::PublicKey;
use proofline_proof::ledger::Mismatch;
use proofline_proof::merkle::{self, Checkpoint, Leaf, MemoryTree};
use proofline_schemas::events::{CheckpointSigned, Envelope, Event, ImageScored, Position, RootCommitted};
use proofline_schemas::{Digest, ScanId};
use serde::{Deserialize, Serialize};
use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

/// A score and its root commit together, but Kafka may show one a moment before the other.
const COMMIT_PATIENCE: Duration = Duration::from_secs(2);
const PAUSE: Duration = Duration::from_millis(100);

#[derive(Default, Serialize, Deserialize)]
pub struct Chain {
    pub cursors: Cursors,
    pub leaves: Vec<Leaf>,
    /// The root that each revision's score states.
    scores: BTreeMap<ScanId, BTreeMap<i32, Digest>>,
    /// The latest checkpoint.
    note: Option<String>,
    #[serde(skip)]
    tree: MemoryTree,
    /// The index of each revision's leaf.
    #[serde(skip)]
    placed: BTreeMap<(ScanId, i32), usize>,
}

pub fn revision_name(scan: ScanId, revision: i32) -> String {
    format!("revision {revision} of scan {scan}")
}

/// A record that is not the event that its topic carries is a mismatch.
fn decode<E: Event>(record: &Incoming, mismatches: &mut Vec<Mismatch>) -> Option<Envelope<E>> {
    let unreadable = |fault| mismatches.push(Mismatch::new(&record.position.to_string(), "", "record", E::NAME, fault));
    record.decode().map_err(unreadable).ok()
}

impl Chain {
    /// Reads the whole log. Each checkpoint must be signed by one of `keys`.
    pub fn audit(log: &dyn Log, keys: &[PublicKey]) -> Result<(Self, Vec<Mismatch>)> {
        let (mut chain, mut cursors) = (Self::default(), Cursors::default());
        let mismatches = chain.advance(log, Some(keys), &mut |chain| {
            cursors.visit(log, "score-ledger", &ends_of_scores(log)?, &mut |record| {
                record.decode().iter().for_each(|scored| _ = chain.add_score(scored));
                Ok(())
            })
        })?;
        Ok((chain, mismatches))
    }

    pub fn size(&self) -> u64 {
        self.tree.size()
    }

    pub fn latest(&self) -> Option<(&str, Checkpoint)> {
        self.note.as_deref().and_then(|note| Some((note, Checkpoint::unverified(note)?)))
    }

    /// The tree as it was with `size` leaves, or with all that it has if those are fewer.
    pub fn at(&self, size: u64) -> Option<Checkpoint> {
        let size = size.min(self.size());
        merkle::tree_hash(size, &self.tree).ok().map(|root| Checkpoint { size, root })
    }

    pub fn consistency(&self, earlier: u64, later: u64) -> Vec<Digest> {
        merkle::prove_tree(later, earlier, &self.tree).unwrap_or_default().iter().map(|hash| Digest(hash.0)).collect()
    }

    pub fn revisions(&self) -> usize {
        self.scores.values().map(BTreeMap::len).sum()
    }

    /// Whether it is new. The catalog, too, takes the first of two.
    pub fn add_score(&mut self, Envelope { header, body }: &Envelope<ImageScored>) -> bool {
        let known = self.scores.entry(header.context.scan_id.unwrap_or_default()).or_default();
        !known.contains_key(&body.revision) && known.insert(body.revision, body.proof_root).is_none()
    }

    /// Takes in what is new on the log. `read_scores` gives [`Self::add_score`] the scores that are.
    pub fn advance(
        &mut self,
        log: &dyn Log,
        keys: Option<&[PublicKey]>,
        read_scores: &mut dyn FnMut(&mut Self) -> Result<()>,
    ) -> Result<Vec<Mismatch>> {
        let (mut mismatches, mut lone, mut since) = (Vec::new(), None::<BTreeSet<_>>, None);
        loop {
            // Effects are read before their causes, so that a log that is being written shows no effect without one.
            let notes = self.cursors.take(log, "checkpoints")?;
            for record in self.cursors.take(log, "score-roots")? {
                self.add_root(&record, &mut mismatches)?;
            }
            self.grow()?;
            self.check_notes(&notes, keys, &mut mismatches);
            read_scores(self)?;

            let now = self.disagreements();
            let lone = lone.get_or_insert_with(|| now.clone());
            lone.retain(|revision| now.contains(revision));
            if lone.is_empty() || since.get_or_insert_with(Instant::now).elapsed() > COMMIT_PATIENCE {
                mismatches.extend(lone.iter().map(|&(scan, revision)| {
                    let text = |root: Option<Digest>, none: &str| root.map_or(none.to_owned(), |root| root.to_string());
                    let (score, leaf) = self.roots(scan, revision);
                    Mismatch::new(
                        &revision_name(scan, revision),
                        "",
                        "root in the ledger",
                        text(score, "none, as it has no score"),
                        text(leaf, "none"),
                    )
                }));
                return Ok(mismatches);
            }
            std::thread::sleep(PAUSE);
        }
    }

    /// Adds the leaves that the tree lacks, which after a snapshot are all of them.
    fn grow(&mut self) -> Result<()> {
        for (index, leaf) in self.leaves.iter().enumerate().skip(self.tree.size() as usize) {
            self.tree.push(&leaf.to_bytes())?;
            self.placed.insert((leaf.scan_id, leaf.revision), index);
        }
        Ok(())
    }

    fn add_root(&mut self, record: &Incoming, mismatches: &mut Vec<Mismatch>) -> Result<()> {
        self.grow()?;
        if let Some(Envelope { header, body: RootCommitted { revision, proof_root } }) = decode(record, mismatches) {
            let scan_id = header.context.scan_id.unwrap_or_default();
            self.leaves.extend((!self.placed.contains_key(&(scan_id, revision))).then_some(Leaf {
                proof_root,
                revision,
                scan_id,
            }));
        }
        Ok(())
    }

    /// What a revision's score says that its root is, and what the ledger says.
    fn roots(&self, scan: ScanId, revision: i32) -> (Option<Digest>, Option<Digest>) {
        let leaf = self.placed.get(&(scan, revision)).map(|&index| self.leaves[index].proof_root);
        (self.scores.get(&scan).and_then(|scores| scores.get(&revision)).copied(), leaf)
    }

    fn disagreements(&self) -> BTreeSet<(ScanId, i32)> {
        let scored =
            self.scores.iter().flat_map(|(&scan, scores)| scores.keys().map(move |&revision| (scan, revision)));
        let differs =
            |&(scan, revision): &(ScanId, i32)| matches!(self.roots(scan, revision), (score, leaf) if score != leaf);
        scored.chain(self.placed.keys().copied()).filter(differs).collect()
    }

    /// Every checkpoint after one that fails would fail with it, so each kind of fault is told once.
    fn check_notes(&mut self, records: &[Incoming], keys: Option<&[PublicKey]>, mismatches: &mut Vec<Mismatch>) {
        for record in records {
            let Some(Envelope { body: CheckpointSigned { note, .. }, .. }) = decode(record, mismatches) else {
                continue;
            };
            let found = self.check_note(&record.position, &note, keys);
            mismatches.extend(
                found
                    .filter(|found| mismatches.iter().all(|told| told.field != found.field))
                    .into_iter()
                    .collect::<Vec<_>>(),
            );
            let signed_size = self.latest().map_or(0, |(_, latest)| latest.size);
            if Checkpoint::unverified(&note).is_some_and(|checkpoint| checkpoint.size >= signed_size) {
                self.note = Some(note);
            }
        }
    }

    fn check_note(&self, at: &Position, note: &str, keys: Option<&[PublicKey]>) -> Option<Mismatch> {
        let fault =
            |field, expected: &str, actual: &str| Some(Mismatch::new(&at.to_string(), "", field, expected, actual));
        let Some(signed) = Checkpoint::unverified(note) else { return fault("note", "a checkpoint", "something else") };
        if keys.is_some_and(|keys| Checkpoint::signer(note, keys).is_none()) {
            return fault("signature", "one by a key that is trusted", "none");
        }
        let before = self.latest().map_or(0, |(_, latest)| latest.size);
        match self.at(signed.size)? {
            rebuilt if rebuilt.size < signed.size => {
                fault("leaves", &signed.size.to_string(), &rebuilt.size.to_string())
            }
            rebuilt if rebuilt != signed => {
                let index = before.min(signed.size.saturating_sub(1));
                let first = self.leaves.get(index as usize).map(|leaf| revision_name(leaf.scan_id, leaf.revision));
                let actual = format!("{} once leaf {index} is {}", Digest(rebuilt.root.0), first.unwrap_or_default());
                fault("tree root", &Digest(signed.root.0).to_string(), &actual)
            }
            _ => None,
        }
    }
}
