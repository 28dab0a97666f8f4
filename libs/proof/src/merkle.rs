//! The ledger's Merkle log (RFC 6962) and its checkpoints (C2SP signed notes).

use crate::canonical;
use crate::keys::{PublicKey, SigningKey};
use base64::prelude::*;
use proofline_schemas::{Digest, ScanId};
use serde::{Deserialize, Serialize};

pub use tlog_tiles::{Error as TreeError, Hash, HashReader};
pub use tlog_tiles::{
    check_record, check_tree, prove_record, prove_tree, record_hash, stored_hash_count, stored_hashes, tree_hash,
};

/// The first line of every checkpoint, and the name of its key.
pub const ORIGIN: &str = "proofline/ledger";

/// One entry of the log, hashed as canonical JSON.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Leaf {
    pub proof_root: Digest,
    pub revision: i32,
    pub scan_id: ScanId,
}

impl Leaf {
    pub fn to_bytes(&self) -> Vec<u8> {
        canonical::to_vec(self)
    }
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Checkpoint {
    pub size: u64,
    pub root: Hash,
}

/// The four bytes that tell a verifier which key made a note's signature.
fn key_hint(key: &PublicKey) -> [u8; 4] {
    let digest = match key {
        PublicKey::Ed25519(key) => Digest::of(&[ORIGIN.as_bytes(), b"\n\x01", key.as_bytes()].concat()),
        PublicKey::EcdsaP256(_) => Digest::of(&key.to_der()),
    };
    std::array::from_fn(|index| digest.0[index])
}

impl Checkpoint {
    pub fn sign(&self, key: &SigningKey) -> String {
        let text = format!("{ORIGIN}\n{}\n{}\n", self.size, BASE64_STANDARD.encode(self.root.0));
        let signature = [&key_hint(&key.public())[..], &key.sign(text.as_bytes())].concat();
        format!("{text}\n\u{2014} {ORIGIN} {}\n", BASE64_STANDARD.encode(signature))
    }

    /// `None` unless the note is well-formed and one of `keys` signed it.
    pub fn verify(note: &str, keys: &[PublicKey]) -> Option<Self> {
        let (text, signatures) = note.split_at(note.rfind("\n\n")? + 1);
        let signed = |line: &str| {
            let signature = BASE64_STANDARD.decode(line.strip_prefix("\u{2014} ")?.rsplit_once(' ')?.1).ok()?;
            keys.iter().find(|key| signature.get(4..).is_some_and(|signature| key.verifies(text.as_bytes(), signature)))
        };
        signatures.lines().find_map(signed)?;
        let checkpoint = tlog_tiles::Checkpoint::from_bytes(text.as_bytes()).ok()?;
        Some(Self { size: checkpoint.size(), root: *checkpoint.hash() })
    }
}

/// A whole tree in memory.
#[derive(Default)]
pub struct MemoryTree {
    hashes: Vec<Hash>,
    size: u64,
}

impl MemoryTree {
    pub fn push(&mut self, leaf: &[u8]) -> Result<(), TreeError> {
        let new = stored_hashes(self.size, leaf, self)?;
        self.hashes.extend(new);
        self.size += 1;
        Ok(())
    }

    pub fn size(&self) -> u64 {
        self.size
    }
}

impl HashReader for MemoryTree {
    fn read_hashes(&self, indexes: &[u64]) -> Result<Vec<Hash>, TreeError> {
        indexes
            .iter()
            .map(|&index| self.hashes.get(index as usize).copied().ok_or(TreeError::IndexesNotInTree))
            .collect()
    }
}
