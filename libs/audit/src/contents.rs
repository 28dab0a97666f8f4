//! All that a bundle says, and how it is read from the members.

use crate::layout::*;
use crate::rekor::LogEntry;
use crate::{Members, fault};
use bytes::Bytes;
use proofline_proof::breakdown::Mismatch;
use proofline_proof::merkle::{Hash, Inclusion, Leaf};
use proofline_schemas::advisory::RecordRef;
use proofline_schemas::assessment::Assessment;
use proofline_schemas::events::{ImageResult, ScoredFinding, ScoredUnknown};
use proofline_schemas::graph::AssembledImage;
use proofline_schemas::proof::{DsseEnvelope, Manifest, ProofNode, ProofRoot};
use proofline_schemas::report::Reason;
use proofline_schemas::{BlobHash, Digest};
use rayon::prelude::*;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;

#[derive(Clone)]
pub struct Contents {
    pub revision: i32,
    /// The envelopes of the [`Manifest`] and the [`ProofRoot`].
    pub manifest: DsseEnvelope,
    pub root: DsseEnvelope,
    pub image: ImageResult,
    /// Sorted by key.
    pub findings: Vec<ScoredFinding>,
    /// Each of [`cited_blobs`].
    pub blobs: Members,
    pub records: Vec<FeedRecord>,
    /// CycloneDX in JSON.
    pub sbom: Bytes,
    pub inclusion: Inclusion,
    pub rekor: Option<LogEntry>,
}

/// An advisory as the matcher read it.
#[derive(Clone, Serialize, Deserialize)]
pub struct FeedRecord {
    #[serde(flatten)]
    pub citation: RecordRef,
    /// What the citation's digest is of: the record, and its entry for the package that matched.
    pub content: serde_json::Value,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Reasons {
    pub schema: String,
    pub reasons: Vec<Reason>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct LedgerProof {
    pub leaf: Leaf,
    pub index: u64,
    pub hashes: Vec<Digest>,
}

/// The inputs that a bundle holds whole, by the name of their member. The image's breakdown cites each by its hash.
pub fn cited_blobs(image: &[ProofNode]) -> BTreeMap<String, BlobHash> {
    let cited = |node: &ProofNode, reference: &str| {
        let (kind, hash) = reference.split_once(':')?;
        let hash: BlobHash = hash.parse().ok()?;
        let name = match node.id.as_str() {
            "in:assessment" => ASSESSMENT.to_owned(),
            "in:graph" => GRAPH.to_owned(),
            "in:evidence" => format!("evidence/{kind}-{}", hash.hex()),
            id => format!("entropy/{}/{MEASUREMENTS}", id.strip_prefix("in:entropy:")?),
        };
        Some((name, hash))
    };
    let mut blobs = BTreeMap::new();
    for node in image {
        blobs.extend(node.evidence_refs.iter().filter_map(|reference| cited(node, reference)));
    }
    blobs
}

pub(crate) fn member<'a>(members: &'a Members, name: &str) -> Result<&'a Bytes, Mismatch> {
    members.get(name).ok_or_else(|| fault(name, "member", "one", "none"))
}

pub(crate) fn parse<T: DeserializeOwned>(name: &str, json: &[u8]) -> Result<T, Mismatch> {
    serde_json::from_slice(json).map_err(|error| fault(name, "content", "JSON of this member's schema", error))
}

pub(crate) fn read<T: DeserializeOwned>(members: &Members, name: &str) -> Result<T, Mismatch> {
    parse(name, member(members, name)?)
}

fn trees<T: DeserializeOwned + Send>(members: &Members, directory: &str) -> Result<Vec<T>, Mismatch> {
    let trees = members.par_iter().filter(|(name, _)| name.starts_with(directory) && name.ends_with("/tree.json"));
    // Collected in order first, so that of several faults the same one is always reported.
    let parsed: Vec<Result<T, Mismatch>> = trees.map(|(name, json)| parse(name, json)).collect();
    parsed.into_iter().collect()
}

impl Contents {
    pub fn manifest(&self) -> Result<Manifest, Mismatch> {
        parse(MANIFEST, &self.manifest.payload.0)
    }

    pub fn root(&self) -> Result<ProofRoot, Mismatch> {
        parse(ROOT, &self.root.payload.0)
    }

    pub fn assessment(&self) -> Result<Assessment, Mismatch> {
        read(&self.blobs, ASSESSMENT)
    }

    pub fn graph(&self) -> Result<AssembledImage, Mismatch> {
        read(&self.blobs, GRAPH)
    }

    pub fn leaf(&self) -> Result<Leaf, Mismatch> {
        Ok(Leaf {
            proof_root: Digest::of(&self.root.payload.0),
            revision: self.revision,
            scan_id: self.manifest()?.scan_id,
        })
    }

    pub(crate) fn read(members: &Members) -> Result<Self, Mismatch> {
        let breakdown: Vec<ProofNode> = read(members, SCORE_PROOF)?;
        let mut unknowns: Vec<ScoredUnknown> = trees(members, UNKNOWNS)?;
        let ranked = breakdown.iter().filter(|node| node.id == "in:unknowns").flat_map(|node| &node.evidence_refs);
        let ranks: BTreeMap<_, _> = ranked.zip(0..).collect();
        unknowns.sort_by_cached_key(|scored| ranks.get(&scored.unknown.proof_ref.to_string()).copied());

        let blobs = cited_blobs(&breakdown).into_keys().map(|name| Ok((name.clone(), member(members, &name)?.clone())));
        let Reasons { schema, reasons } = read(members, REASONS)?;
        let LedgerProof { leaf, index, hashes } = read(members, INCLUSION)?;
        Ok(Self {
            revision: leaf.revision,
            manifest: read(members, MANIFEST_ENVELOPE)?,
            root: read(members, ROOT_ENVELOPE)?,
            blobs: blobs.collect::<Result<_, _>>()?,
            image: ImageResult { schema, ledger: breakdown, reasons, entropy: read(members, LAYER_SUMMARY)?, unknowns },
            findings: trees(members, FINDINGS)?,
            records: read(members, RECORDS)?,
            sbom: member(members, SBOM)?.clone(),
            inclusion: Inclusion {
                index,
                hashes: hashes.iter().map(|digest| Hash(digest.0)).collect(),
                checkpoint: String::from_utf8_lossy(member(members, CHECKPOINT)?).into_owned(),
            },
            rekor: members.get(REKOR_ENTRY).map(|json| parse(REKOR_ENTRY, json)).transpose()?,
        })
    }
}
