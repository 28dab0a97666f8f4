//! Appends each committed score root to a Merkle log, and signs a checkpoint of it. It also signs what is exported, so
//! that commands and the API need no private key.
//!
//! Its input is read only once committed, so no checkpoint ever covers a score that was aborted.

mod reader;
mod recall;

pub use recall::Recollection;

pub use reader::Reader;

use proofline_blobs::Blobs;
use proofline_core::{Fault, Incoming, Processor, Step};
use proofline_proof::dsse;
use proofline_proof::key_file::KeyFile;
use proofline_proof::keys::{PublicKey, SigningKey};
use proofline_proof::merkle::{self, Checkpoint, Hash, HashReader, Leaf, TreeError};
use proofline_schemas::events::{CheckpointSigned, Context, Envelope, RootCommitted, SigningRequested};
use proofline_schemas::proof::{DsseEnvelope, DsseSignature};
use proofline_schemas::{BlobHash, Digest, ScanId};
use serde::{Deserialize, Serialize};
use std::cell::RefCell;

/// The state key of the latest checkpoint.
const CHECKPOINT_KEY: &str = "checkpoint";
/// The number of leaves, while that is more than the latest checkpoint covers.
const UNSIGNED_SIZE_KEY: &str = "size";
/// The leaves, in order.
pub const LEAF_PREFIX: &str = "leaf/";
/// Each public key that has signed, in PEM.
const KEY_PREFIX: &str = "key/";
const SIGNED_TYPES: [&str; 4] =
    [dsse::MANIFEST_TYPE, dsse::PROOF_ROOT_TYPE, dsse::BUNDLE_INDEX_TYPE, dsse::IN_TOTO_TYPE];

/// The state key of a revision's place in the log.
fn index_key(scan: ScanId, revision: i32) -> String {
    format!("index/{scan}/{revision:010}")
}

/// The state key of one of the tree's stored hashes.
fn hash_key(index: u64) -> String {
    format!("hash/{index:020}")
}

fn answer_key(envelopes: BlobHash) -> String {
    format!("signed/{}", envelopes.hex())
}

/// The answer to a [`SigningRequested`].
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Answer {
    /// The public key in PEM, and a signature for each envelope.
    Signed {
        key: String,
        signatures: Vec<DsseSignature>,
    },
    Refused(String),
}

pub struct Ledger {
    pub blobs: Blobs,
    pub key: KeyFile,
}

impl Processor for Ledger {
    fn process(&self, input: &Incoming, step: &mut Step) -> Result<(), Fault> {
        let key = self.key.load().inspect_err(|error| tracing::error!(%error, "no checkpoint can be signed"));
        if input.is::<SigningRequested>() {
            let requested = input.decode::<SigningRequested>()?.body.envelopes;
            let answer = match &key {
                Ok(key) => sign_all(key, &self.blobs.get_document::<Vec<DsseEnvelope>>(&requested)?),
                Err(error) => Answer::Refused(error.to_string()),
            };
            step.put(answer_key(requested.hash), &answer);
        } else {
            append(input, step)?;
        }
        // With no key the leaves are kept, and the first event that finds it again signs them all.
        key.map_or(Ok(()), |key| sign_checkpoints(&key, step))
    }
}

fn sign_all(key: &SigningKey, envelopes: &[DsseEnvelope]) -> Answer {
    match envelopes.iter().find(|envelope| !SIGNED_TYPES.contains(&envelope.payload_type.as_str())) {
        Some(other) => Answer::Refused(format!("the ledger signs no payload of the type {}", other.payload_type)),
        None => {
            let signatures = envelopes.iter().map(|envelope| dsse::signature(key, envelope)).collect();
            Answer::Signed { key: key.public().to_pem(), signatures }
        }
    }
}

fn signed_size(step: &Step) -> Result<u64, Fault> {
    Ok(step.get::<CheckpointSigned>(CHECKPOINT_KEY)?.map_or(0, |latest| latest.size as u64))
}

fn append(root: &Incoming, step: &mut Step) -> Result<(), Fault> {
    let Envelope { header, body: RootCommitted { revision, proof_root } } = root.decode()?;
    let leaf = Leaf { proof_root, revision, scan_id: header.context.scan_id.unwrap_or_default() };
    let placed = index_key(leaf.scan_id, leaf.revision);
    if step.get::<u64>(&placed)?.is_some() {
        return Ok(());
    }
    let index = step.get(UNSIGNED_SIZE_KEY)?.map_or_else(|| signed_size(step), Ok)?;
    let hashes = with_tree(step, |tree| merkle::stored_hashes(index, &leaf.to_bytes(), tree))?;
    (merkle::stored_hash_count(index)..).zip(hashes).for_each(|(at, hash)| step.put(hash_key(at), &Digest(hash.0)));
    step.put(placed, &index);
    step.put(format!("{LEAF_PREFIX}{index:020}"), &leaf);
    step.put(UNSIGNED_SIZE_KEY, &(index + 1));
    Ok(())
}

fn remember(key: &PublicKey, step: &mut Step) -> Result<(), Fault> {
    let known = format!("{KEY_PREFIX}{}", key.id());
    if step.get::<String>(&known)?.is_none() {
        step.put(known, &key.to_pem());
    }
    Ok(())
}

fn sign_checkpoints(key: &SigningKey, step: &mut Step) -> Result<(), Fault> {
    remember(&key.public(), step)?;
    let Some(size) = step.get::<u64>(UNSIGNED_SIZE_KEY)? else { return Ok(()) };
    step.delete(UNSIGNED_SIZE_KEY);
    for size in signed_size(step)? + 1..=size {
        let checkpoint = Checkpoint { size, root: with_tree(step, |tree| merkle::tree_hash(size, tree))? };
        let signed = CheckpointSigned { size: size as i64, note: checkpoint.sign(key) };
        step.put(CHECKPOINT_KEY, &signed);
        step.emit(&Context::shared(), None, signed)?;
    }
    Ok(())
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

    /// A ledger whose key file does not exist yet.
    fn setup() -> (Driver, KeyFile, Blobs, tempfile::TempDir) {
        let directory = tempfile::tempdir().unwrap();
        let (key, blobs) =
            (KeyFile { path: directory.path().join("key.pem"), makes: None }, Blobs::in_directory(directory.path()));
        (Driver::single("ledger", Ledger { blobs: blobs.clone(), key: key.clone() }), key, blobs, directory)
    }

    fn commit(driver: &mut Driver, revision: i32) -> Leaf {
        let (scan_id, proof_root) = (ScanId([1; 16]), Digest([revision as u8; 32]));
        let context = Context { scan_id: Some(scan_id), ..Context::shared() };
        (0..2).for_each(|_| driver.send(&context, RootCommitted { revision, proof_root }));
        Leaf { proof_root, revision, scan_id }
    }

    #[test]
    fn each_checkpoint_signs_the_tree_of_the_roots_so_far_and_duplicates_add_nothing() {
        let [key, other] = [(); 2].map(|()| SigningKey::generate(Algorithm::Ed25519).unwrap());
        let (mut driver, file, _, _directory) = setup();
        key.save(&file.path).unwrap();
        let leaves: Vec<_> = (1..=11).map(|revision| commit(&mut driver, revision).to_bytes()).collect();
        let notes = driver.events::<CheckpointSigned>();
        assert_eq!(notes.len(), 11);
        for (size, signed) in (1..).zip(notes) {
            let expected = Checkpoint { size, root: Hash(tree_head(&leaves[..size as usize])) };
            assert_eq!(Checkpoint::verify(&signed.body.note, &[key.public()]), Some(expected));
            assert_eq!(Checkpoint::verify(&signed.body.note, &[other.public()]), None);
        }
    }

    #[test]
    fn leaves_that_came_while_the_key_was_away_get_their_checkpoints_when_it_is_back() {
        let (mut driver, file, _, _directory) = setup();
        let mut leaves: Vec<_> = (1..=5).map(|revision| commit(&mut driver, revision)).collect();
        assert!(Reader(&*driver.log).inclusion(&leaves[0]).unwrap().is_none());
        SigningKey::load_or_create(&file.path, Algorithm::Ed25519).unwrap();
        leaves.extend((6..=20).map(|revision| commit(&mut driver, revision)));
        for (index, leaf) in (0..).zip(&leaves) {
            let inclusion = Reader(&*driver.log).inclusion(leaf).unwrap().unwrap();
            let checkpoint = Checkpoint::unverified(&inclusion.checkpoint).unwrap();
            assert_eq!((inclusion.index, checkpoint.size), (index, index + 1));
            assert!(checkpoint.includes(index, merkle::record_hash(&leaf.to_bytes()), &inclusion.hashes));
        }
    }

    #[test]
    fn only_known_payload_types_are_signed_on_request() {
        let (mut driver, file, blobs, _directory) = setup();
        let key = SigningKey::load_or_create(&file.path, Algorithm::Ed25519).unwrap();
        for (kind, is_signed) in [(dsse::IN_TOTO_TYPE, true), ("text/plain", false)] {
            let envelope = dsse::unsigned(kind, b"{}".to_vec());
            let envelopes = blobs.put_document(&[&envelope]).unwrap();
            driver.send(&Context::shared(), SigningRequested { envelopes: envelopes.clone() });
            let answer = Reader(&*driver.log).answer(envelopes.hash).unwrap().unwrap();
            let expected = [dsse::signature(&key, &envelope)];
            assert_eq!(matches!(answer, Answer::Signed { signatures, .. } if signatures == expected), is_signed);
        }
    }
}
