//! Sealing a bundle under a signed index, and opening one with nothing but public keys.

use crate::archive::{self, Archive, Entry, MAX_BUNDLE_BYTES};
use crate::attestation::{Attestation, SigstoreBundle};
use crate::contents::{parse, read};
use crate::layout::*;
use crate::rekor::HashedRekord;
use crate::{Contents, Members, fault, hashes};
use proofline_proof::breakdown::Mismatch;
use proofline_proof::keys::PublicKey;
use proofline_proof::merkle::{Checkpoint, Leaf};
use proofline_proof::{canonical, dsse};
use proofline_schemas::Digest;
use proofline_schemas::proof::{DsseEnvelope, DsseSignature};
use rayon::prelude::*;
use serde::{Deserialize, Serialize};
use std::collections::{BTreeMap, BTreeSet};

const MAX_INDEX_BYTES: u64 = 128 << 20;
/// How much longer than the index says a member may be, and still be hashed for the message.
const SLACK_BYTES: u64 = 64 << 10;

#[derive(Serialize, Deserialize)]
struct Index {
    schema: String,
    #[serde(flatten)]
    leaf: Leaf,
    members: BTreeMap<String, Listed>,
}

#[derive(Deserialize)]
struct Version {
    schema: String,
}

#[derive(Serialize, Deserialize)]
struct Listed {
    sha256: Digest,
    size: u64,
}

/// Adds a signature to each envelope.
pub type Sign<'a, E> = &'a mut dyn FnMut(Vec<&mut DsseEnvelope>) -> Result<(), E>;

pub struct Bundle {
    pub members: Members,
    pub attestations: Vec<Attestation>,
}

impl Bundle {
    pub fn to_zip(&self) -> std::io::Result<Vec<u8>> {
        archive::write(&self.members).map_err(std::io::Error::other)
    }
}

fn add_attestations(members: &mut Members, attestations: &[Attestation]) {
    for attestation in attestations {
        members.insert(member_name(attestation), attestation.sigstore_bundle(None).into());
    }
}

fn member_name(attestation: &Attestation) -> String {
    format!("{ATTESTATIONS}{}", attestation.file_name())
}

fn check_size(size: u64) -> Result<(), Mismatch> {
    if size > MAX_BUNDLE_BYTES {
        return Err(fault(INDEX, "size of the members", format!("at most {MAX_BUNDLE_BYTES} bytes"), size));
    }
    Ok(())
}

/// Nothing is signed unless every hash in the contents holds.
pub fn seal<E: From<Mismatch>>(mut contents: Contents, sign: Sign<E>) -> Result<Bundle, E> {
    let assessment = contents.assessment()?;
    hashes::check(&contents, &assessment)?;
    if contents.root.signatures.is_empty() {
        sign(vec![&mut contents.manifest, &mut contents.root])?;
    }
    let Bundle { mut members, mut attestations } = lay_out(&contents, &assessment)?;
    sign(attestations.iter_mut().map(|attestation| &mut attestation.envelope).collect())?;
    add_attestations(&mut members, &attestations);
    check_size(members.values().map(|bytes| bytes.len() as u64).sum())?;

    let listed = members
        .par_iter()
        .map(|(name, bytes)| (name.clone(), Listed { sha256: Digest::of(bytes), size: bytes.len() as u64 }));
    let index = Index { schema: SCHEMA.into(), leaf: contents.leaf()?, members: listed.collect() };
    let mut envelope = dsse::unsigned(dsse::BUNDLE_INDEX_TYPE, canonical::to_vec(&index));
    sign(vec![&mut envelope])?;
    members.insert(INDEX.into(), canonical::to_vec(&envelope).into());
    Ok(Bundle { members, attestations })
}

#[derive(Debug, thiserror::Error)]
pub enum Rejection {
    /// Nothing could be checked.
    #[error("{0}")]
    Unreadable(String),
    #[error("it does not verify")]
    Failed(Vec<Mismatch>),
}

impl From<Mismatch> for Rejection {
    fn from(mismatch: Mismatch) -> Self {
        Self::Failed(vec![mismatch])
    }
}

fn all_hold(faults: Vec<Mismatch>) -> Result<(), Rejection> {
    if faults.is_empty() { Ok(()) } else { Err(Rejection::Failed(faults)) }
}

pub struct Verified {
    pub contents: Contents,
    /// The id of the key that signed the index.
    pub key_id: String,
    pub members: usize,
}

fn signer<'a>(
    name: &str,
    envelope: &DsseEnvelope,
    kind: &str,
    keys: &'a [PublicKey],
) -> Result<&'a PublicKey, Mismatch> {
    if envelope.payload_type != kind {
        return Err(fault(name, "payloadType", kind, &envelope.payload_type));
    }
    keys.iter().find(|key| dsse::verify(envelope, kind, key).is_some()).ok_or_else(|| {
        let given: Vec<_> = keys.iter().map(PublicKey::id).collect();
        let actual = match envelope.signatures.first() {
            Some(first) if given.contains(&first.keyid) => "one that does not fit the payload".to_owned(),
            Some(first) if first.keyid.is_empty() => "another".to_owned(),
            Some(first) => format!("one that names the key {}", first.keyid),
            None => "none".to_owned(),
        };
        fault(name, "signature", format!("one by the key {}", given.join(" or ")), actual)
    })
}

/// An index whose signature holds.
struct SignedIndex {
    index: Index,
    key_id: String,
}

fn read_index(archive: &Archive, keys: &[PublicKey]) -> Result<SignedIndex, Rejection> {
    let entry = archive
        .entries
        .iter()
        .find(|entry| entry.name == INDEX)
        .ok_or_else(|| fault(INDEX, "member", "one", "none"))?;
    let json = archive.read(entry, MAX_INDEX_BYTES).map_err(|error| fault(INDEX, "content", "an envelope", error))?;
    let envelope: DsseEnvelope = parse(INDEX, &json)?;
    let key = signer(INDEX, &envelope, dsse::BUNDLE_INDEX_TYPE, keys)?;
    // Nothing lists the index, so it may hold no byte but those that its one signature settles.
    let mut exact = envelope.clone();
    exact.signatures.truncate(1);
    for signature in &mut exact.signatures {
        signature.keyid = key.id();
    }
    let exact = canonical::to_vec(&exact);
    if exact != json {
        return Err(fault(INDEX, "sha256", Digest::of(&exact), Digest::of(&json)).into());
    }
    let Version { schema } = parse(INDEX, &envelope.payload.0)?;
    if schema != SCHEMA {
        return Err(Rejection::Unreadable(format!("it has the layout {schema}, which a later release wrote; upgrade")));
    }
    Ok(SignedIndex { index: parse(INDEX, &envelope.payload.0)?, key_id: key.id() })
}

fn read_member(archive: &Archive, entry: &Entry, listed: &Listed) -> Result<bytes::Bytes, Mismatch> {
    let bytes = archive
        .read(entry, listed.size + SLACK_BYTES)
        .map_err(|error| fault(&entry.name, "content", format!("{} bytes", listed.size), error))?;
    let actual = Digest::of(&bytes);
    if actual != listed.sha256 {
        return Err(fault(&entry.name, "sha256", listed.sha256, actual));
    }
    Ok(bytes.into())
}

/// Inflates only what the index lists, and no further than it says.
fn read_members(archive: &Archive, index: &Index) -> Result<Members, Rejection> {
    check_size(index.members.values().fold(0, |sum, listed| listed.size.saturating_add(sum)))?;
    let mut seen = BTreeSet::new();
    let mut faults = Vec::new();
    let mut wanted = Vec::new();
    for entry in &archive.entries {
        if !seen.insert(&entry.name) {
            faults.push(fault(&entry.name, "member", "one", "two"));
            continue;
        }
        match index.members.get(&entry.name) {
            Some(listed) => wanted.push((entry, listed)),
            None if entry.name == INDEX => {}
            None => faults.push(fault(&entry.name, "member", "none, as the index does not list it", "one")),
        }
    }
    for name in index.members.keys().filter(|name| !seen.contains(name)) {
        faults.push(fault(name, "member", "one", "none"));
    }
    let inflated: Vec<_> =
        wanted.into_par_iter().map(|(entry, listed)| (entry, read_member(archive, entry, listed))).collect();
    let mut members = Members::new();
    for (entry, read) in inflated {
        match read {
            Ok(bytes) => {
                members.insert(entry.name.clone(), bytes);
            }
            Err(mismatch) => faults.push(mismatch),
        }
    }
    all_hold(faults)?;
    Ok(members)
}

/// Trusts `keys` alone. With any `rekor_keys`, the root must be in the log that one of them signs.
pub fn verify(zip: &[u8], keys: &[PublicKey], rekor_keys: &[PublicKey]) -> Result<Verified, Rejection> {
    let archive = Archive::open(zip).map_err(Rejection::Unreadable)?;
    let SignedIndex { index, key_id } = read_index(&archive, keys)?;
    let members = read_members(&archive, &index)?;
    let contents = Contents::read(&members)?;

    signer(MANIFEST_ENVELOPE, &contents.manifest, dsse::MANIFEST_TYPE, keys)?;
    signer(ROOT_ENVELOPE, &contents.root, dsse::PROOF_ROOT_TYPE, keys)?;
    if Checkpoint::signer(&contents.inclusion.checkpoint, keys).is_none() {
        return Err(fault(CHECKPOINT, "signature", "one by a key that was given", "none").into());
    }
    let stated = String::from_utf8_lossy(&index.leaf.to_bytes()).into_owned();
    let actual = String::from_utf8_lossy(&contents.leaf()?.to_bytes()).into_owned();
    if stated != actual {
        return Err(fault(INDEX, "leaf", stated, actual).into());
    }
    let assessment = contents.assessment()?;
    hashes::check(&contents, &assessment)?;
    check_layout(&members, lay_out(&contents, &assessment)?, keys)?;
    if !rekor_keys.is_empty() {
        check_rekor_entry(&contents, keys, rekor_keys)?;
    }
    // The index is a member too, though it does not list itself.
    Ok(Verified { contents, key_id, members: members.len() + 1 })
}

/// Checks that the members are byte for byte those of `expected`, once that has the signatures that the members hold.
fn check_layout(members: &Members, mut expected: Bundle, keys: &[PublicKey]) -> Result<(), Rejection> {
    for attestation in &mut expected.attestations {
        let name = member_name(attestation);
        let signed = read::<SigstoreBundle>(members, &name)?.dsse_envelope;
        let keyid = signer(&name, &signed, dsse::IN_TOTO_TYPE, keys)?.id();
        for signature in signed.signatures {
            attestation.envelope.signatures.push(DsseSignature { keyid: keyid.clone(), ..signature });
        }
    }
    add_attestations(&mut expected.members, &expected.attestations);

    let hash_of = |member: Option<&bytes::Bytes>| match member {
        Some(bytes) => Digest::of(bytes).to_string(),
        None => "none".to_owned(),
    };
    let names: BTreeSet<&String> = expected.members.keys().chain(members.keys()).collect();
    let mut faults = Vec::new();
    for name in names {
        let implied = expected.members.get(name);
        let held = members.get(name);
        if implied != held {
            faults.push(fault(name, "sha256 of what the proofs imply", hash_of(implied), hash_of(held)));
        }
    }
    all_hold(faults)
}

fn check_rekor_entry(contents: &Contents, keys: &[PublicKey], rekor_keys: &[PublicKey]) -> Result<(), Mismatch> {
    let entry = contents.rekor.as_ref().ok_or_else(|| fault(REKOR_ENTRY, "member", "one", "none"))?;
    let logged = HashedRekord::of(&contents.root, keys).and_then(|record| entry.verify(&record, rekor_keys));
    logged.map_err(|problem| fault(REKOR_ENTRY, "entry", "a proof that Rekor has the root", format!("that {problem}")))
}
