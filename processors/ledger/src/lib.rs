//! Appends each committed score root to a Merkle log, and signs a checkpoint of it.
//!
//! Its input is read only once committed, so no checkpoint ever covers a score that was aborted.

use proofline_core::{Fault, Incoming, Processor, Step};
use proofline_proof::keys::SigningKey;
use proofline_proof::merkle::{self, Checkpoint, Hash, HashReader, Leaf, TreeError};
use proofline_schemas::events::{CheckpointSigned, Context, Envelope, RootCommitted};
use proofline_schemas::{Digest, ScanId};
use std::cell::RefCell;

/// The state key of the latest checkpoint.
pub const CHECKPOINT_KEY: &str = "checkpoint";
/// The leaves, in order.
pub const LEAF_PREFIX: &str = "leaf/";

/// The state key of a revision's place in the log.
pub fn index_key(scan: ScanId, revision: i32) -> String {
    format!("index/{scan}/{revision:010}")
}

/// The state key of one of the tree's stored hashes.
pub fn hash_key(index: u64) -> String {
    format!("hash/{index:020}")
}

pub struct Ledger {
    pub key: SigningKey,
}

impl Processor for Ledger {
    fn process(&self, input: &Incoming, step: &mut Step) -> Result<(), Fault> {
        let Envelope { header, body: RootCommitted { revision, proof_root } } = input.decode()?;
        let leaf = Leaf { proof_root, revision, scan_id: header.context.scan_id.unwrap_or_default() };
        let placed = index_key(leaf.scan_id, revision);
        if step.get::<u64>(&placed)?.is_some() {
            return Ok(());
        }
        let index = step.get::<CheckpointSigned>(CHECKPOINT_KEY)?.map_or(0, |latest| latest.size as u64);
        let hashes = with_tree(step, |tree| merkle::stored_hashes(index, &leaf.to_bytes(), tree))?;
        (merkle::stored_hash_count(index)..).zip(hashes).for_each(|(at, hash)| step.put(hash_key(at), &Digest(hash.0)));
        step.put(placed, &index);
        step.put(format!("{LEAF_PREFIX}{index:020}"), &leaf);

        let size = index + 1;
        let checkpoint = Checkpoint { size, root: with_tree(step, |tree| merkle::tree_hash(size, tree))? };
        let signed = CheckpointSigned { size: size as i64, note: checkpoint.sign(&self.key) };
        step.put(CHECKPOINT_KEY, &signed);
        step.emit(&Context::shared(), None, signed)
    }
}

struct StoredTree<'a> {
    step: &'a Step<'a>,
    /// The tree's own error type cannot carry one.
    fault: RefCell<Option<Fault>>,
}

impl HashReader for StoredTree<'_> {
    fn read_hashes(&self, indexes: &[u64]) -> Result<Vec<Hash>, TreeError> {
        let read =
            |&index| self.step.get::<Digest>(&hash_key(index)).map_err(|fault| self.fault.replace(Some(fault))).ok()?;
        indexes
            .iter()
            .map(|index| read(index).map(|digest| Hash(digest.0)).ok_or(TreeError::IndexesNotInTree))
            .collect()
    }
}

fn with_tree<T>(step: &Step, action: impl FnOnce(&StoredTree) -> Result<T, TreeError>) -> Result<T, Fault> {
    let tree = StoredTree { step, fault: RefCell::new(None) };
    action(&tree)
        .map_err(|error| tree.fault.take().unwrap_or(Fault::SetAside(format!("the Merkle log is damaged: {error}"))))
}

#[cfg(test)]
mod tests {
    use super::*;
    use proofline_core::testing::Driver;
    use proofline_proof::keys::Algorithm;

    /// The recursive definition in RFC 6962, section 2.1.
    fn tree_head(leaves: &[Vec<u8>]) -> [u8; 32] {
        if let [leaf] = leaves {
            return Digest::of(&[&[0], &leaf[..]].concat()).0;
        }
        let (left, right) = leaves.split_at(leaves.len().next_power_of_two() / 2);
        Digest::of(&[&[1], &tree_head(left)[..], &tree_head(right)[..]].concat()).0
    }

    #[test]
    fn each_checkpoint_signs_the_tree_of_the_roots_so_far_and_duplicates_add_nothing() {
        let [key, other] = [(); 2].map(|()| SigningKey::generate(Algorithm::Ed25519).unwrap());
        let mut driver = Driver::single("ledger", Ledger { key: key.clone() });
        let (scan_id, mut leaves) = (ScanId([1; 16]), Vec::new());
        for revision in 1..=11 {
            let proof_root = Digest([revision as u8; 32]);
            let context = Context { scan_id: Some(scan_id), ..Context::shared() };
            (0..2).for_each(|_| driver.send(&context, RootCommitted { revision, proof_root }));
            leaves.push(Leaf { proof_root, revision, scan_id }.to_bytes());
        }
        let notes = driver.events::<CheckpointSigned>();
        assert_eq!(notes.len(), 11);
        for (size, signed) in (1..).zip(notes) {
            let expected = Checkpoint { size, root: Hash(tree_head(&leaves[..size as usize])) };
            assert_eq!(Checkpoint::verify(&signed.body.note, &[key.public()]), Some(expected));
            assert_eq!(Checkpoint::verify(&signed.body.note, &[other.public()]), None);
        }
    }
}
