//! Where submitted graphs are kept: the graph in the blob store, and a record of it in the data directory.

use crate::site::Site;
use anyhow::{Context, Result, bail, ensure};
use proofline_schemas::BlobHash;
use proofline_schemas::proof::DsseEnvelope;
use proofline_schemas::richgraph::{ChunkedGraph, GraphPredicate, PolicyBinding, Variant};
use serde::{Deserialize, Serialize};
use std::io::Write;
use std::path::PathBuf;

#[derive(Serialize, Deserialize, schemars::JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Submission {
    /// Submitting again within the hour finds this record.
    pub key: String,
    pub graph_hash: BlobHash,
    /// What people call the file. No signature covers it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub name: Option<String>,
    #[serde(flatten)]
    pub summary: GraphPredicate,
    pub variant_group: Option<proofline_schemas::Digest>,
    pub variants: Vec<Variant>,
    pub policy_binding: Option<PolicyBinding>,
    pub storage: ChunkedGraph,
    pub envelope: DsseEnvelope,
    pub edge_bundles: Vec<DsseEnvelope>,
}

fn directory(site: &Site) -> PathBuf {
    // A tenant may be called `..`.
    site.data.join("binaries").join(format!("tenant-{}", site.tenant))
}

impl Submission {
    pub fn save(&self, site: &Site) -> Result<()> {
        let directory = directory(site);
        std::fs::create_dir_all(&directory)?;
        let mut file = tempfile::NamedTempFile::new_in(&directory)?;
        file.write_all(&serde_json::to_vec(self)?).and_then(|()| file.as_file().sync_all())?;
        file.persist(directory.join(format!("{}.json", self.graph_hash.hex())))?;
        Ok(())
    }

    /// The tenant's submissions whose hashes start with some hex digits, in order of hash.
    pub fn matching(site: &Site, prefix: &str) -> Result<Vec<Self>> {
        let names = std::fs::read_dir(directory(site))
            .into_iter()
            .flatten()
            .filter_map(|entry| entry.ok()?.file_name().into_string().ok());
        let mut names: Vec<_> = names.filter(|name| name.starts_with(prefix) && name.ends_with(".json")).collect();
        names.sort();
        let read = |name: &String| {
            let path = directory(site).join(name);
            serde_json::from_slice(&std::fs::read(&path)?)
                .with_context(|| format!("{} is damaged; submit its binary again", path.display()))
        };
        names.iter().map(read).collect()
    }

    pub fn find(site: &Site, hash: &str) -> Result<Self> {
        let mut found = Self::matching(site, &hash.trim().to_ascii_lowercase().replace("blake3:", ""))?;
        match found.len() {
            0 => bail!("no graph has the hash {hash}; `proofline binary submit FILE` adds one"),
            1 => Ok(found.remove(0)),
            count => bail!("{hash} is the start of {count} hashes; give more of it"),
        }
    }

    /// The other builds of the same source, and this one.
    pub fn group(&self, site: &Site) -> Result<Vec<Self>> {
        let all = if self.variant_group.is_some() { Self::matching(site, "")? } else { Vec::new() };
        Ok(all.into_iter().filter(|other| other.variant_group == self.variant_group).collect())
    }

    /// Lists the whole group under `variants`.
    pub fn with_variants(mut self, site: &Site) -> Result<Self> {
        self.variants.extend(self.group(site)?.into_iter().flat_map(|other| other.variants));
        self.variants.sort();
        self.variants.dedup();
        Ok(self)
    }

    /// The graph's canonical bytes.
    pub fn graph(&self, site: &Site) -> Result<Vec<u8>> {
        let bytes = self
            .storage
            .chunks
            .iter()
            .map(|chunk| site.blobs().get(chunk.hash))
            .collect::<Result<Vec<_>, _>>()?
            .concat();
        ensure!(
            BlobHash::of(&bytes) == self.graph_hash,
            "the chunks of {} do not add up to it; submit its binary again",
            self.graph_hash
        );
        Ok(bytes)
    }
}
