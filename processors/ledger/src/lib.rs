//! Appends each committed score root to a Merkle log, and signs a checkpoint of it. It also signs what is exported, so
//! that commands and the API need no private key.
//!
//! Its input is read only once committed, so no checkpoint ever covers a score that was aborted.

mod reader;
mod restore;
pub mod state;

pub use reader::Reader;
pub use restore::LedgerRestorer;
pub use state::Answer;

use proofline_blobs::Blobs;
use proofline_core::{Fault, Incoming, Processor, Step};
use proofline_proof::dsse;
use proofline_proof::key_file::KeyFile;
use proofline_proof::keys::{PublicKey, SigningKey};
use proofline_proof::merkle::{self, Checkpoint, Hash, HashReader, Leaf, TreeError};
use proofline_schemas::Digest;
use proofline_schemas::events::{CheckpointSigned, Context, Envelope, RootCommitted, SigningRequested};
use proofline_schemas::proof::DsseEnvelope;
use state::{
    ANSWERS, Envelopes, HASHES, Index, KEYS, LATEST_CHECKPOINT, LEAF_INDEXES, LEAVES, RevisionOf, UNSIGNED_SIZE,
};
use std::cell::RefCell;

const SIGNED_TYPES: [&str; 4] =
    [dsse::MANIFEST_TYPE, dsse::PROOF_ROOT_TYPE, dsse::BUNDLE_INDEX_TYPE, dsse::IN_TOTO_TYPE];

pub struct LedgerProcessor {
    pub blobs: Blobs,
    pub key: KeyFile,
}

impl Processor for LedgerProcessor {
    fn process(&self, input: &Incoming, step: &mut Step) -> Result<(), Fault> {
        let key = self.key.load().inspect_err(|error| tracing::error!(%error, "no checkpoint can be signed"));
        if input.is::<SigningRequested>() {
            let requested = input.decode::<SigningRequested>()?.body.envelopes;
            let answer = match &key {
                Ok(key) => sign_all(key, &self.blobs.get_document::<Vec<DsseEnvelope>>(&requested)?),
                Err(error) => Answer::Refused(error.to_string()),
            };
            ANSWERS.put(step, &Envelopes(requested.hash), &answer);
        } else {
            append(input, step)?;
        }
        // With no key the leaves are kept, and the first event that finds it again signs them all.
        if let Ok(key) = key {
            sign_checkpoints(&key, step)?;
        }
        Ok(())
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
    Ok(LATEST_CHECKPOINT.get(step)?.map_or(0, |latest| latest.size as u64))
}

fn append(root: &Incoming, step: &mut Step) -> Result<(), Fault> {
    let Envelope { header, body: RootCommitted { revision, proof_root } } = root.decode()?;
    let leaf = Leaf { proof_root, revision, scan_id: header.context.scan_id.unwrap_or_default() };
    if LEAF_INDEXES.contains(step, &RevisionOf(&leaf))? {
        return Ok(());
    }
    let index = match UNSIGNED_SIZE.get(step)? {
        Some(size) => size,
        None => signed_size(step)?,
    };
    let hashes = with_tree(step, |tree| merkle::stored_hashes(index, &leaf.to_bytes(), tree))?;
    for (hash_index, Hash(bytes)) in (merkle::stored_hash_count(index)..).zip(hashes) {
        HASHES.put(step, &Index(hash_index), &Digest(bytes));
    }
    LEAF_INDEXES.put(step, &RevisionOf(&leaf), &index);
    LEAVES.put(step, &Index(index), &leaf);
    UNSIGNED_SIZE.put(step, &(index + 1));
    Ok(())
}

fn remember_key(key: &PublicKey, step: &mut Step) -> Result<(), Fault> {
    let id = key.id();
    if !KEYS.contains(step, &id)? {
        KEYS.put(step, &id, &key.to_pem());
    }
    Ok(())
}

fn sign_checkpoints(key: &SigningKey, step: &mut Step) -> Result<(), Fault> {
    remember_key(&key.public(), step)?;
    let Some(size) = UNSIGNED_SIZE.get(step)? else { return Ok(()) };
    UNSIGNED_SIZE.delete(step);
    for size in signed_size(step)? + 1..=size {
        let checkpoint = Checkpoint { size, root: with_tree(step, |tree| merkle::tree_hash(size, tree))? };
        let signed = CheckpointSigned { size: size as i64, note: checkpoint.sign(key) };
        LATEST_CHECKPOINT.put(step, &signed);
        step.emit(&Context::shared(), None, signed)?;
    }
    Ok(())
}

struct StoredTree<'a> {
    step: &'a Step<'a>,
    /// Why a read failed. The tree's own error type cannot carry a fault.
    fault: RefCell<Option<Fault>>,
}

impl HashReader for StoredTree<'_> {
    fn read_hashes(&self, indexes: &[u64]) -> Result<Vec<Hash>, TreeError> {
        let read = |&index| match HASHES.get(self.step, &Index(index)) {
            Ok(Some(Digest(bytes))) => Ok(Hash(bytes)),
            Ok(None) => Err(TreeError::IndexesNotInTree),
            Err(fault) => {
                self.fault.replace(Some(fault));
                Err(TreeError::IndexesNotInTree)
            }
        };
        indexes.iter().map(read).collect()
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
    use proofline_schemas::ScanId;

    /// The recursive definition in RFC 6962, section 2.1.
    fn tree_head(leaves: &[Vec<u8>]) -> [u8; 32] {
        if let [leaf] = leaves {
            return Digest::of(&[&[0], &leaf[..]].concat()).0;
        }
        let (left, right) = leaves.split_at(leaves.len().next_power_of_two() / 2);
        Digest::of(&[&[1], &tree_head(left)[..], &tree_head(right)[..]].concat()).0
    }

    struct Fixture {
        driver: Driver,
        /// The file does not exist until a test makes it.
        key_file: KeyFile,
        blobs: Blobs,
        _directory: tempfile::TempDir,
    }

    impl Fixture {
        fn new() -> Self {
            let directory = tempfile::tempdir().unwrap();
            let key_file = KeyFile { path: directory.path().join("key.pem"), makes: None };
            let blobs = Blobs::in_directory(directory.path());
            let driver = Driver::single("ledger", LedgerProcessor { blobs: blobs.clone(), key: key_file.clone() });
            Self { driver, key_file, blobs, _directory: directory }
        }

        fn create_key(&self) -> SigningKey {
            SigningKey::load_or_create(&self.key_file.path, Algorithm::Ed25519).unwrap()
        }

        /// Commits a root twice, as a log may deliver it.
        fn commit(&mut self, revision: i32) -> Leaf {
            let scan_id = ScanId([1; 16]);
            let proof_root = Digest([revision as u8; 32]);
            let context = Context { scan_id: Some(scan_id), ..Context::shared() };
            self.driver.send(&context, RootCommitted { revision, proof_root });
            self.driver.send(&context, RootCommitted { revision, proof_root });
            Leaf { proof_root, revision, scan_id }
        }

        fn reader(&self) -> Reader<'_> {
            Reader::new(&*self.driver.log)
        }
    }

    #[test]
    fn each_checkpoint_signs_the_tree_of_the_roots_so_far_and_duplicates_add_nothing() {
        let mut ledger = Fixture::new();
        let key = ledger.create_key();
        let other = SigningKey::generate(Algorithm::Ed25519).unwrap();
        let leaves: Vec<_> = (1..=11).map(|revision| ledger.commit(revision).to_bytes()).collect();
        let notes = ledger.driver.events::<CheckpointSigned>();
        assert_eq!(notes.len(), 11);
        for (size, signed) in (1..).zip(notes) {
            let expected = Checkpoint { size, root: Hash(tree_head(&leaves[..size as usize])) };
            assert_eq!(Checkpoint::verify(&signed.body.note, &[key.public()]), Some(expected));
            assert_eq!(Checkpoint::verify(&signed.body.note, &[other.public()]), None);
        }
    }

    #[test]
    fn leaves_that_came_while_the_key_was_away_get_their_checkpoints_when_it_is_back() {
        let mut ledger = Fixture::new();
        let mut leaves: Vec<_> = (1..=5).map(|revision| ledger.commit(revision)).collect();
        assert!(ledger.reader().inclusion(&leaves[0]).unwrap().is_none());
        ledger.create_key();
        leaves.extend((6..=20).map(|revision| ledger.commit(revision)));
        for (index, leaf) in (0..).zip(&leaves) {
            let inclusion = ledger.reader().inclusion(leaf).unwrap().unwrap();
            let checkpoint = Checkpoint::unverified(&inclusion.checkpoint).unwrap();
            assert_eq!(inclusion.index, index);
            assert_eq!(checkpoint.size, index + 1);
            assert!(checkpoint.includes(index, merkle::record_hash(&leaf.to_bytes()), &inclusion.hashes));
        }
    }

    #[test]
    fn only_known_payload_types_are_signed_on_request() {
        let mut ledger = Fixture::new();
        let key = ledger.create_key();
        for (kind, is_signed) in [(dsse::IN_TOTO_TYPE, true), ("text/plain", false)] {
            let envelope = dsse::unsigned(kind, b"{}".to_vec());
            let envelopes = ledger.blobs.put_document(&[&envelope]).unwrap();
            ledger.driver.send(&Context::shared(), SigningRequested { envelopes: envelopes.clone() });
            let answer = ledger.reader().answer(envelopes.hash).unwrap().unwrap();
            let expected = [dsse::signature(&key, &envelope)];
            assert_eq!(matches!(answer, Answer::Signed { signatures, .. } if signatures == expected), is_signed);
        }
    }

    #[test]
    fn the_stored_keys_are_those_of_earlier_releases() {
        let mut ledger = Fixture::new();
        ledger.commit(7);
        let hash = "hash/00000000000000000000";
        let index = "index/01010101010101010101010101010101/0000000007";
        let leaf = "leaf/00000000000000000000";
        assert_eq!(ledger.driver.stored_keys("ledger"), [hash, index, leaf, "size"]);

        let key = format!("key/{}", ledger.create_key().public().id());
        let envelopes = ledger.blobs.put_document(&Vec::<DsseEnvelope>::new()).unwrap();
        let signed = format!("signed/{}", envelopes.hash.hex());
        ledger.driver.send(&Context::shared(), SigningRequested { envelopes });
        assert_eq!(ledger.driver.stored_keys("ledger"), ["checkpoint", hash, index, &key, leaf, &signed]);
    }
}
