//! The ledger as commands see it.

use crate::{Answer, CHECKPOINT_KEY, KEY_PREFIX, answer_key, hash_key, index_key};
use proofline_core::{Log, LogError, LogExt};
use proofline_proof::keys::PublicKey;
use proofline_proof::merkle::{self, Hash, HashReader, Inclusion, Leaf, TreeError};
use proofline_schemas::events::{CheckpointSigned, Position};
use proofline_schemas::{BlobHash, Digest};

#[derive(Clone, Copy)]
pub struct Reader<'a>(pub &'a dyn Log);

impl Reader<'_> {
    fn value<T: serde::de::DeserializeOwned>(&self, key: &str) -> Result<Option<T>, LogError> {
        Ok(self.0.values("ledger", key)?.pop())
    }

    pub fn answer(&self, envelopes: BlobHash) -> Result<Option<Answer>, LogError> {
        self.value(&answer_key(envelopes))
    }

    /// The keys that the ledger says that it has signed with.
    pub fn keys(&self) -> Result<Vec<PublicKey>, LogError> {
        Ok(PublicKey::all_in_pem(&self.0.values::<String>("ledger", KEY_PREFIX)?.concat()))
    }

    /// The leaf's place, once a signed checkpoint covers it.
    pub fn index(&self, leaf: &Leaf) -> Result<Option<u64>, LogError> {
        let size = self.value::<CheckpointSigned>(CHECKPOINT_KEY)?.map_or(0, |latest| latest.size as u64);
        Ok(self.value(&index_key(leaf.scan_id, leaf.revision))?.filter(|&index| index < size))
    }

    /// Against the first checkpoint that covers the leaf, so that the proof never changes.
    pub fn inclusion(&self, leaf: &Leaf) -> Result<Option<Inclusion>, LogError> {
        let Some(index) = self.index(leaf)? else { return Ok(None) };
        let Some(CheckpointSigned { size, note }) = self.first_checkpoint_after(index)? else { return Ok(None) };
        let hashes = merkle::prove_record(size as u64, index, self);
        let hashes = hashes.map_err(|error| LogError(format!("the ledger's tree cannot be read: {error}")))?;
        Ok(Some(Inclusion { index, hashes, checkpoint: note }))
    }

    /// Sizes rise with offsets, but neither does so evenly. The search doubles its step, then halves it.
    fn first_checkpoint_after(&self, index: u64) -> Result<Option<CheckpointSigned>, LogError> {
        let (mut low, mut high, mut found) = (0, None, None);
        while high != Some(low) {
            let offset = high.map_or(2 * low + index as i64, |high| low + (high - low) / 2);
            let record = self.0.read(&Position { topic: "checkpoints".into(), partition: 0, offset }, 1)?.pop();
            let checkpoint = record.map(|record| record.decode::<CheckpointSigned>()).transpose();
            match checkpoint.map_err(|fault| LogError(fault.to_string()))?.map(|event| event.body) {
                Some(earlier) if earlier.size as u64 <= index => low = offset + 1,
                covering => (high, found) = (Some(offset), covering),
            }
        }
        Ok(found)
    }
}

impl HashReader for Reader<'_> {
    fn read_hashes(&self, indexes: &[u64]) -> Result<Vec<Hash>, TreeError> {
        let read = |&index| match self.value::<Digest>(&hash_key(index)) {
            Ok(stored) => stored.map(|digest| Hash(digest.0)).ok_or(TreeError::IndexesNotInTree),
            Err(error) => Err(TreeError::InvalidInput(error.0)),
        };
        indexes.iter().map(read).collect()
    }
}
