//! `binary submit`.

use super::store::Submission;
use super::{describe, policy, read_graph};
use crate::commands::audit::{signing, standing::RekorStanding};
use crate::commands::evidence::{read_file, read_symbols};
use crate::output::{self, Destination, Output};
use crate::remote::Client;
use crate::serve::api::BINARY;
use crate::site::Site;
use anyhow::{Context, Result, anyhow, ensure};
use proofline_audit::attestation::{Subject, statement};
use proofline_native::{MAX_BINARY_BYTES, richgraph};
use proofline_proof::canonical;
use proofline_schemas::richgraph::{
    BindingMode, EDGE_BUNDLE_PREDICATE, GRAPH_PREDICATE, PolicyBinding, RichGraph, Variant,
};
use proofline_schemas::{BlobHash, Digest, Timestamp};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use std::path::{Path, PathBuf};

#[derive(clap::Args)]
pub struct Submit {
    /// An ELF, PE or Mach-O file
    #[arg(required_unless_present = "binary", conflicts_with = "binary")]
    file: Option<PathBuf>,
    /// The same as FILE
    #[arg(long, value_name = "FILE")]
    binary: Option<PathBuf>,
    #[command(flatten)]
    options: GraphOptions,
    /// Also write the graph to a file
    #[arg(long, value_name = "FILE")]
    write_graph: Option<PathBuf>,
    /// Also write its signed envelope to a file
    #[arg(long, value_name = "FILE")]
    write_dsse: Option<PathBuf>,
    #[command(flatten)]
    output: Output,
}

#[derive(clap::Args)]
pub struct GraphOptions {
    /// Take this graph of the file, and build none
    #[arg(long, value_name = "FILE", conflicts_with_all = ["symbols", "purl", "variant_group", "binding"])]
    pub graph: Option<PathBuf>,
    /// The file's separate debug file or PDB
    #[arg(long, value_name = "FILE")]
    pub symbols: Option<PathBuf>,
    /// The package that the file belongs to
    #[arg(long)]
    pub purl: Option<String>,
    /// The hash of the source, which all of its builds share
    #[arg(long, value_name = "SHA256")]
    pub variant_group: Option<Digest>,
    /// Which build of the source this is [default: release-ARCH]
    #[arg(long, value_name = "NAME", requires = "variant_group")]
    pub variant_type: Option<String>,
    /// Under which policies the graph is valid
    #[arg(long, value_name = "strict|forward|any", default_value = "strict")]
    pub binding: BindingMode,
}

#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Receipt {
    key: String,
    status: String,
    /// The same graph was submitted within this hour.
    existing_entry: bool,
    pub graph_hash: BlobHash,
    /// Where Rekor is set up: the graph's entry, then those of its edge bundles.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    rekor: Vec<RekorStanding>,
}

impl GraphOptions {
    fn build(&self, site: &Site, path: &Path, file: &[u8]) -> Result<RichGraph> {
        let symbols = self.symbols.as_deref().map(read_symbols).transpose()?;
        let graph = richgraph::of_binary(file, symbols.as_ref(), self.purl.as_deref());
        let mut graph = graph.with_context(|| format!("cannot build a graph of {}", path.display()))?;
        let binary = &graph.binary;
        ensure!(
            symbols.is_none_or(|symbols| symbols.build_id == binary.build_id),
            "--symbols is for another build than {}",
            path.display()
        );
        let variant = Variant {
            build_id: binary.build_id.clone().unwrap_or_else(|| binary.file_hash.to_string()),
            variant_type: self.variant_type.clone().unwrap_or_else(|| format!("release-{}", binary.arch)),
        };
        (graph.variant_group, graph.variants) =
            (self.variant_group, self.variant_group.map(|_| variant).into_iter().collect());
        let (policy_digest, policy_version) = policy(site)?;
        graph.policy_binding =
            Some(PolicyBinding { policy_digest, policy_version, bound_at: None, binding_mode: self.binding });
        Ok(graph)
    }

    /// Builds or checks the graph of a file, and stores and signs it.
    pub fn submit(&self, site: &Site, path: &Path, name: Option<String>) -> Result<Receipt> {
        let file = read_file(path, MAX_BINARY_BYTES)?;
        let (graph, bytes) = match &self.graph {
            Some(given) => {
                let (graph, bytes) = read_graph(given)?;
                richgraph::check(&graph)
                    .map_err(|problem| anyhow!("{} cannot be taken: {problem}", given.display()))?;
                ensure!(
                    graph.binary.file_hash == Digest::of(&file),
                    "{} is not the graph of {}",
                    given.display(),
                    path.display()
                );
                (graph, bytes)
            }
            None => self
                .build(site, path, &file)
                .map(|graph| (canonical::to_vec(&graph), graph))
                .map(|(bytes, graph)| (graph, bytes))?,
        };
        let (storage, chunks) = richgraph::chunks(&bytes, richgraph::CHUNK_BYTES);
        chunks.into_iter().try_for_each(|chunk| site.blobs().put(chunk).map(drop))?;
        let (graph_hash, now) = (storage.assembled_hash, Timestamp::now());
        let key = proofline_rekor::submission_key(&site.tenant, graph.binary.file_hash, graph_hash, now);
        let existing =
            Submission::matching(site, &graph_hash.hex()).unwrap_or_default().pop().filter(|known| known.key == key);
        let existing_entry = existing.is_some();
        let submission = match existing {
            Some(known) => known,
            None => {
                let summary = richgraph::predicate(&graph, storage.clone(), now);
                let mut envelope = statement(vec![Subject::of("graph", &bytes)], GRAPH_PREDICATE, &summary);
                let bundles = richgraph::edge_bundles(&graph, graph_hash).into_iter().map(|bundle| {
                    statement(
                        vec![Subject::of("edges", &canonical::to_vec(&bundle.edges))],
                        EDGE_BUNDLE_PREDICATE,
                        &bundle,
                    )
                });
                let mut edge_bundles: Vec<_> = bundles.collect();
                signing::sign(site, edge_bundles.iter_mut().chain([&mut envelope]).collect())?;
                let RichGraph { variant_group, variants, policy_binding, .. } = graph;
                let submission = Submission {
                    key,
                    graph_hash,
                    name,
                    summary,
                    variant_group,
                    variants,
                    policy_binding,
                    storage,
                    envelope,
                    edge_bundles,
                };
                submission.save(site).context("cannot record the submission in the data directory")?;
                submission
            }
        };
        let rekor = submission.submitter().submit(site, &submission.attestations(bytes)?)?;
        Ok(Receipt { key: submission.key, status: "accepted".into(), existing_entry, graph_hash, rekor })
    }
}

impl Submit {
    fn file(&self) -> Result<(&Path, Option<String>)> {
        let path = self.file.as_deref().or(self.binary.as_deref()).context("name a binary")?;
        Ok((path, path.file_name().map(|name| name.to_string_lossy().into_owned())))
    }

    pub fn run(self, site: &Site) -> Result<()> {
        let (path, name) = self.file()?;
        let receipt = self.options.submit(site, path, name)?;
        let submission = Submission::find(site, &receipt.graph_hash.hex())?;
        self.finish(&receipt, &submission, || submission.graph(site))
    }

    pub fn run_remote(self, client: &Client) -> Result<()> {
        let (GraphOptions { graph, symbols, purl, variant_group, variant_type, binding }, (path, name)) =
            (&self.options, self.file()?);
        let [graph, symbols] = [graph, symbols].map(|file| file.as_deref().map(|file| client.upload(file)).transpose());
        let call = client
            .post(&[BINARY, "graphs"])
            .with_any("graph", graph?)
            .with_any("symbols", symbols?)
            .with_any("name", name);
        let call = call
            .with_any("purl", purl.as_ref())
            .with_any("variantGroup", *variant_group)
            .with_any("variantType", variant_type.as_ref());
        let receipt: Receipt = call.with("binding", binding).file(path)?.json()?;
        let hash = receipt.graph_hash.hex();
        let content = || client.get(&[BINARY, "graphs", &hash, "content"]).bytes();
        self.finish(&receipt, &client.get(&[BINARY, "graphs", &hash]).json()?, content)
    }

    fn finish(&self, receipt: &Receipt, submission: &Submission, graph: impl Fn() -> Result<Vec<u8>>) -> Result<()> {
        if self.write_graph.is_some() {
            Destination { output: self.write_graph.clone() }.write(&graph()?)?;
        }
        if self.write_dsse.is_some() {
            Destination { output: self.write_dsse.clone() }.write(&output::json(&submission.envelope)?)?;
        }
        receipt.rekor.iter().find_map(RekorStanding::lack).inspect(|lack| output::note("Unattested:", lack));
        self.output.print(receipt, || describe(submission))
    }
}
