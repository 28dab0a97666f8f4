//! The ledger's Merkle log (RFC 6962) and its checkpoints (C2SP signed notes).

use crate::canonical;
use crate::keys::{PublicKey, SigningKey};
use base64::prelude::*;
use proofline_schemas::{Digest, ScanId};
use serde::{Deserialize, Serialize};

pub use tlog_tiles::{Error as TreeError, Hash, HashReader};
pub use tlog_tiles::{prove_record, prove_tree, record_hash, stored_hash_count, stored_hashes, tree_hash};

/// The first line of every checkpoint, and the name of its key.
pub const ORIGIN: &str = "proofline/ledger";

/// The arithmetic of proofs overflows in a larger tree.
const MAX_SIZE: u64 = 1 << 62;
/// A note's signature starts with this much of its key's id.
const KEY_HINT_BYTES: usize = 4;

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

/// The proof that a leaf is in the log.
#[derive(Debug, Clone, PartialEq)]
pub struct Inclusion {
    pub index: u64,
    pub hashes: Vec<Hash>,
    /// A signed note.
    pub checkpoint: String,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Checkpoint {
    pub size: u64,
    pub root: Hash,
}

/// The id of a log's key. Its first four bytes tell a verifier which key made a note's signature.
pub fn log_key_id(origin: &str, key: &PublicKey) -> Digest {
    match key {
        PublicKey::Ed25519(key) => Digest::of(&[origin.as_bytes(), b"\n\x01", key.as_bytes()].concat()),
        PublicKey::EcdsaP256(_) => Digest::of(&key.to_der()),
    }
}

/// A note's text, with its last newline, and its signature lines.
fn split_note(note: &str) -> Option<(&str, &str)> {
    let blank_line = note.rfind("\n\n")?;
    Some(note.split_at(blank_line + 1))
}

impl Checkpoint {
    pub fn sign(&self, key: &SigningKey) -> String {
        let text = format!("{ORIGIN}\n{}\n{}\n", self.size, BASE64_STANDARD.encode(self.root.0));
        let key_id = log_key_id(ORIGIN, &key.public());
        let signature = [&key_id.0[..KEY_HINT_BYTES], &key.sign(text.as_bytes())].concat();
        format!("{text}\n\u{2014} {ORIGIN} {}\n", BASE64_STANDARD.encode(signature))
    }

    /// What a note claims, whoever signed it.
    pub fn unverified(note: &str) -> Option<Self> {
        let (text, _signatures) = split_note(note)?;
        let checkpoint = tlog_tiles::Checkpoint::from_bytes(text.as_bytes()).ok()?;
        if checkpoint.size() > MAX_SIZE {
            return None;
        }
        Some(Self { size: checkpoint.size(), root: *checkpoint.hash() })
    }

    /// The id of the one among `keys` that signed the note in the name of its origin.
    pub fn signer(note: &str, keys: &[PublicKey]) -> Option<Digest> {
        let (text, signatures) = split_note(note)?;
        let origin = text.lines().next()?;
        signatures.lines().find_map(|line| {
            let encoded = line.strip_prefix("\u{2014} ")?.strip_prefix(origin)?.strip_prefix(' ')?;
            let decoded = BASE64_STANDARD.decode(encoded).ok()?;
            let (hint, signature) = decoded.split_at_checked(KEY_HINT_BYTES)?;
            let signed = |key: &&PublicKey| {
                log_key_id(origin, key).0.starts_with(hint) && key.verifies(text.as_bytes(), signature)
            };
            keys.iter().find(signed).map(|key| log_key_id(origin, key))
        })
    }

    /// `None` unless the note is well-formed and one of `keys` signed it.
    pub fn verify(note: &str, keys: &[PublicKey]) -> Option<Self> {
        Self::signer(note, keys)?;
        Self::unverified(note)
    }

    pub fn includes(&self, index: u64, leaf: Hash, proof: &[Hash]) -> bool {
        tlog_tiles::check_record(&proof.to_vec(), self.size, self.root, index, leaf).is_ok()
    }

    /// Whether this tree starts with all of `earlier`.
    pub fn extends(&self, earlier: &Self, proof: &[Hash]) -> bool {
        tlog_tiles::check_tree(&proof.to_vec(), self.size, self.root, earlier.size, earlier.root).is_ok()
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

#[cfg(all(test, feature = "shared-data"))]
mod tests {
    use super::*;
    use serde_json::Value;
    use std::path::{Path, PathBuf};

    fn files(path: PathBuf) -> Vec<PathBuf> {
        match path.read_dir() {
            Ok(entries) => entries.flat_map(|entry| files(entry.unwrap().path())).collect(),
            Err(_) => vec![path],
        }
    }

    fn hash(text: &Value) -> Option<Hash> {
        Hash::parse_hash(text.as_str()?).ok()
    }

    /// Runs each vector of a kind, and returns how many there were. `None` stands for a hash of another length.
    fn run(kind: &str, accepts: fn(&Value, &[Hash]) -> Option<bool>) -> usize {
        let directory = Path::new(&std::env::var("PROOFLINE_SHARED").unwrap()).join("data/vectors/rfc6962").join(kind);
        let check = |path: PathBuf| {
            let vector: Value = serde_json::from_slice(&std::fs::read(&path).unwrap()).unwrap();
            let proof: Option<Vec<_>> = vector["proof"].as_array().into_iter().flatten().map(hash).collect();
            assert_eq!(proof.and_then(|proof| accepts(&vector, &proof)) != Some(true), vector["wantErr"], "{path:?}");
        };
        files(directory).into_iter().map(check).count()
    }

    #[test]
    fn the_rfc_6962_vectors_pass() {
        let inclusion = run("inclusion", |vector, proof| {
            let tree = Checkpoint { size: vector["treeSize"].as_u64()?, root: hash(&vector["root"])? };
            Some(tree.includes(vector["leafIdx"].as_u64()?, hash(&vector["leafHash"])?, proof))
        });
        let consistency = run("consistency", |vector, proof| {
            // The vectors for trees of equal size have words where hashes would be.
            let root =
                |name: &str| hash(&vector[name]).unwrap_or_else(|| record_hash(vector[name].to_string().as_bytes()));
            let earlier = Checkpoint { size: vector["size1"].as_u64()?, root: root("root1") };
            Some(Checkpoint { size: vector["size2"].as_u64()?, root: root("root2") }.extends(&earlier, proof))
        });
        assert_eq!(inclusion + consistency, 196);
    }
}
