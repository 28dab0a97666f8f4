//! `binary`: signed `richgraph-v1` graphs of single files.

pub mod attest;
pub mod store;
pub mod submit;

use super::evidence::read_file;
use crate::Exit;
use crate::output::{Output, plain, table::Table};
use crate::remote::Client;
use crate::serve::api::BINARY;
use crate::site::Site;
use anyhow::{Context, Result};
use proofline_native::{MAX_BINARY_BYTES, richgraph};
use proofline_proof::canonical;
use proofline_proof::keys::PublicKey;
use proofline_schemas::policy::{Policy, PolicySet};
use proofline_schemas::proof::DsseEnvelope;
use proofline_schemas::richgraph::{Node, NodeKind, RichGraph};
use proofline_schemas::{BlobHash, Digest};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use std::path::{Path, PathBuf};
use store::Submission;

const MAX_GRAPH_BYTES: u64 = 1 << 30;

#[derive(clap::Subcommand)]
pub enum Binary {
    /// Build a file's graph, or take one that was built elsewhere; store it and sign it
    Submit(submit::Submit),
    /// Describe a stored graph
    Info {
        /// The graph's BLAKE3 hash, or the start of it
        #[arg(long)]
        hash: String,
        #[command(flatten)]
        output: Output,
    },
    /// List a stored graph's functions
    Symbols {
        /// The graph's BLAKE3 hash, or the start of it
        #[arg(long)]
        hash: String,
        /// Only the functions that have no name
        #[arg(long)]
        stripped_only: bool,
        #[command(flatten)]
        output: Output,
    },
    /// Check a graph against its signature, its own edge ids and its policy binding
    Verify(Verify),
}

#[derive(clap::Args)]
pub struct Verify {
    /// A stored graph's hash
    #[arg(long, required_unless_present = "graph", conflicts_with = "graph")]
    hash: Option<String>,
    #[arg(long, value_name = "FILE", requires = "dsse")]
    graph: Option<PathBuf>,
    #[arg(long, value_name = "FILE", requires = "graph")]
    dsse: Option<PathBuf>,
    /// The signer's public key [default: this site's]
    #[arg(long, value_name = "PEM")]
    key: Option<PathBuf>,
    /// Also check that the graph is of this file
    #[arg(long, value_name = "FILE")]
    binary: Option<PathBuf>,
    #[command(flatten)]
    output: Output,
}

/// The policy that graphs are bound to, and its version.
fn policy(site: &Site) -> Result<(Digest, String)> {
    let Some(published) = site.catalog()?.policy()? else {
        return Ok((canonical::digest(&Policy::default()), "default:v1".into()));
    };
    let set: PolicySet = site.blobs().get_json(published.policies)?;
    Ok((canonical::digest(set.of(&site.tenant)), format!("published:v{}", published.sequence)))
}

fn read_json<T: DeserializeOwned>(path: &Path, what: &str) -> Result<T> {
    let bytes = read_file(path, MAX_GRAPH_BYTES)?;
    let parsed = proofline_advisories::decode_text(&bytes)
        .map_err(anyhow::Error::from)
        .and_then(|text| Ok(serde_json::from_str(&text)?));
    parsed.with_context(|| format!("{} is not {what}", path.display()))
}

/// A graph, and its canonical bytes with every field kept, known here or not.
pub fn read_graph(path: &Path) -> Result<(RichGraph, Vec<u8>)> {
    let value: serde_json::Value = read_json(path, "JSON")?;
    let bytes = canonical::try_to_vec(&value)?;
    Ok((
        serde_json::from_value(value).with_context(|| format!("{} is not a richgraph-v1 document", path.display()))?,
        bytes,
    ))
}

fn describe(submission: &Submission) -> String {
    let (summary, stats) = (&submission.summary, &submission.summary.graph_stats);
    let build_id = summary.binary.build_id.clone().unwrap_or("none; the file's hash stands in".to_owned());
    let (names, storage) = (&summary.evidence, &submission.storage);
    let mut lines = vec![
        ("Graph", submission.graph_hash.to_string()),
        ("File", format!("{} ({}, {})", summary.binary.file_hash, summary.binary.format, summary.binary.arch)),
        ("Build id", build_id),
        (
            "Size",
            format!(
                "{} nodes, {} edges, {} roots; chunks: {}",
                stats.node_count, stats.edge_count, stats.root_count, storage.chunk_count
            ),
        ),
        ("Names", format!("from {}; {} functions have none", names.symbols_source, names.stripped_symbols)),
        ("Signed", format!("{}; edge bundles: {}", summary.created_at, submission.edge_bundles.len())),
    ];
    lines.extend(
        submission
            .policy_binding
            .iter()
            .map(|bound| ("Policy", format!("{} ({})", bound.policy_version, bound.binding_mode))),
    );
    lines.extend(
        submission.variants.iter().map(|variant| ("Variant", format!("{} {}", variant.variant_type, variant.build_id))),
    );
    lines.iter().map(|(label, text)| format!("{label:<9} {}\n", plain(text))).collect()
}

impl Binary {
    pub fn run(self, site: &Site) -> Result<Exit> {
        match self {
            Self::Submit(submit) => submit.run(site)?,
            Self::Verify(verify) => return verify.run(site),
            Self::Info { hash, output } => {
                let submission = Submission::find(site, &hash)?.with_variants(site)?;
                output.print(&submission, || describe(&submission))?;
            }
            Self::Symbols { hash, stripped_only, output } => {
                let RichGraph { mut nodes, .. } = serde_json::from_slice(&Submission::find(site, &hash)?.graph(site)?)?;
                nodes.retain(|node| node.kind == NodeKind::Function && !(stripped_only && node.symbol.is_some()));
                print_symbols(&nodes, &output)?;
            }
        }
        Ok(Exit::Done)
    }

    pub fn run_remote(self, client: &Client) -> Result<Exit> {
        match self {
            Self::Submit(submit) => submit.run_remote(client)?,
            Self::Verify(Verify { hash: Some(hash), key: None, binary: None, output, .. }) => {
                let call = client.post(&[BINARY, "verify"]).document(&serde_json::json!({"graphHash": hash}))?;
                return call.json::<Verification>()?.print(&output);
            }
            Self::Verify(_) => return Err(crate::remote::local_only("`binary verify` with files")),
            Self::Info { hash, output } => {
                let submission = client.get(&[BINARY, "graphs", &hash]).json()?;
                output.print(&submission, || describe(&submission))?;
            }
            Self::Symbols { hash, stripped_only, output } => {
                let call = client.get(&[BINARY, "graphs", &hash, "symbols"]).with("kind", NodeKind::Function);
                print_symbols(&call.with("strippedOnly", stripped_only).pages(usize::MAX)?.items, &output)?;
            }
        }
        Ok(Exit::Done)
    }
}

fn print_symbols(nodes: &[Node], output: &Output) -> Result<()> {
    output.print(&nodes, || {
        let mut table = Table::new(["START", "END", "SOURCE", "CODE HASH", "NAME"]);
        for node in nodes {
            let (evidence, [start, end]) =
                (&node.binary_evidence, [node.start, node.end].map(Option::unwrap_or_default));
            let code = evidence.code_block_hash.map(|hash| hash.hex()[..12].to_owned()).unwrap_or_default();
            table.row([&start, &end, &evidence.symbol_source, &code, &node.display]);
        }
        table.to_string()
    })
}

#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Verification {
    verified: bool,
    graph_hash: BlobHash,
    problems: Vec<String>,
}

impl Verification {
    /// Checks a graph, given with its canonical bytes, against its signature, its edge ids and its policy binding.
    pub fn of(
        site: &Site,
        graph: &RichGraph,
        bytes: &[u8],
        envelope: &DsseEnvelope,
        keys: &[PublicKey],
    ) -> Result<Self> {
        let mut problems: Vec<String> = [attest::check(envelope, keys, bytes), richgraph::check(graph)]
            .into_iter()
            .filter_map(Result::err)
            .collect();
        let (digest, version) = policy(site)?;
        let stale = graph.policy_binding.iter().filter(|binding| !binding.admits(digest, &version));
        problems.extend(
            stale.map(|binding| {
                format!("it is bound to the policy {}, and {digest} is in force", binding.policy_digest)
            }),
        );
        Ok(Self { verified: problems.is_empty(), graph_hash: BlobHash::of(bytes), problems })
    }

    fn print(&self, output: &Output) -> Result<Exit> {
        output.print(self, || match self.verified {
            true => format!("Verified {}\n", self.graph_hash),
            false => self.problems.iter().map(|problem| format!("Not verified: {}\n", plain(problem))).collect(),
        })?;
        Ok(if self.verified { Exit::Done } else { Exit::Failed })
    }
}

impl Verify {
    fn run(self, site: &Site) -> Result<Exit> {
        let ((graph, bytes), envelope) = match self.graph.as_deref().zip(self.dsse.as_deref()) {
            Some((graph, dsse)) => (read_graph(graph)?, read_json(dsse, "a DSSE envelope")?),
            None => {
                let submission = Submission::find(site, self.hash.as_deref().unwrap_or_default())?;
                let bytes = submission.graph(site)?;
                ((serde_json::from_slice(&bytes)?, bytes), submission.envelope)
            }
        };
        let keys = match &self.key {
            Some(path) => crate::config::read_public_keys(path)?,
            None => super::audit::signing::public_keys(site)?,
        };
        let mut verification = Verification::of(site, &graph, &bytes, &envelope, &keys)?;
        if let Some(path) = self.binary.as_deref()
            && Digest::of(&read_file(path, MAX_BINARY_BYTES)?) != graph.binary.file_hash
        {
            verification.problems.push(format!("it is not the graph of {}", path.display()));
            verification.verified = false;
        }
        verification.print(&self.output)
    }
}
