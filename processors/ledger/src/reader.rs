//! The ledger as commands see it.

use crate::state::{ANSWERS, Answer, Envelopes, HASHES, Index, KEYS, LATEST_CHECKPOINT, LEAF_INDEXES, RevisionOf};
use proofline_core::{Log, LogError};
use proofline_proof::keys::PublicKey;
use proofline_proof::merkle::{self, Hash, HashReader, Inclusion, Leaf, TreeError};
use proofline_schemas::events::{CheckpointSigned, Position};
use proofline_schemas::{BlobHash, Digest};

#[derive(Clone, Copy)]
pub struct Reader<'a> {
    log: &'a dyn Log,
}

impl<'a> Reader<'a> {
    pub fn new(log: &'a dyn Log) -> Self {
        Self { log }
    }

    pub fn answer(&self, envelopes: BlobHash) -> Result<Option<Answer>, LogError> {
        ANSWERS.read(self.log, &Envelopes(envelopes))
    }

    /// The keys that the ledger says that it has signed with.
    pub fn keys(&self) -> Result<Vec<PublicKey>, LogError> {
        Ok(PublicKey::all_in_pem(&KEYS.read_values(self.log)?.concat()))
    }

    /// The leaf's index, once a signed checkpoint covers it.
    pub fn index(&self, leaf: &Leaf) -> Result<Option<u64>, LogError> {
        let size = LATEST_CHECKPOINT.read(self.log)?.map_or(0, |latest| latest.size as u64);
        Ok(LEAF_INDEXES.read(self.log, &RevisionOf(leaf))?.filter(|&index| index < size))
    }

    /// The proof is against the first checkpoint that covers the leaf, so that the proof never changes.
    pub fn inclusion(&self, leaf: &Leaf) -> Result<Option<Inclusion>, LogError> {
        let Some(index) = self.index(leaf)? else { return Ok(None) };
        let Some(note) = self.checkpoint_of(index as i64 + 1)? else { return Ok(None) };
        let hashes = merkle::prove_record(index + 1, index, self);
        let hashes = hashes.map_err(|error| LogError(format!("the ledger's tree cannot be read: {error}")))?;
        Ok(Some(Inclusion { index, hashes, checkpoint: note }))
    }

    /// Every size has a checkpoint, and each takes at least one offset, so no leap passes the one that is sought.
    fn checkpoint_of(&self, size: i64) -> Result<Option<String>, LogError> {
        let mut from = Position { topic: "checkpoints".into(), partition: 0, offset: size - 1 };
        while let Some(record) = self.log.read(&from, 1)?.pop() {
            let signed =
                record.decode::<CheckpointSigned>().map_err(|fault| LogError(format!("{from}: {fault}")))?.body;
            if signed.size == size {
                return Ok(Some(signed.note));
            }
            if signed.size > size {
                return Ok(None);
            }
            from.offset = record.position.offset + size - signed.size.max(0);
        }
        Ok(None)
    }
}

impl HashReader for Reader<'_> {
    fn read_hashes(&self, indexes: &[u64]) -> Result<Vec<Hash>, TreeError> {
        let read = |&index| match HASHES.read(self.log, &Index(index)) {
            Ok(Some(Digest(bytes))) => Ok(Hash(bytes)),
            Ok(None) => Err(TreeError::IndexesNotInTree),
            Err(error) => Err(TreeError::InvalidInput(error.0)),
        };
        indexes.iter().map(read).collect()
    }
}
