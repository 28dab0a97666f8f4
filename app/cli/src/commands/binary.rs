//! `binary submit`, `info`, `symbols` and `verify`.

use crate::command::Command;
use crate::context::Context;
use crate::exit::Exit;
use crate::output::{Output, write_to};
use crate::render::Table;
use crate::terminal::note;
use anyhow::{Context as _, Result};
use proofline_api::Service;
use proofline_api::binaries::{BinaryRecord, FunctionSet, GraphSource, GraphSubmission, Verification, VerifyGraph};
use proofline_api::proofs::RekorState;
use proofline_schemas::Digest;
use proofline_schemas::richgraph::{BindingMode, Node};
use proofline_service::reports::pretty_json;
use proofline_text::plain;
use std::path::PathBuf;

/// Build, sign and verify the richgraphs of single binaries
#[derive(clap::Parser)]
pub enum Binary {
    /// Build a file's richgraph, or take one that was built elsewhere; store it and sign it
    Submit(Submit),
    /// Describe a stored richgraph
    Info {
        /// The richgraph's BLAKE3 hash, or the start of it
        #[arg(long)]
        hash: String,
        #[command(flatten)]
        output: Output,
    },
    /// List a stored richgraph's functions
    Symbols {
        /// The richgraph's BLAKE3 hash, or the start of it
        #[arg(long)]
        hash: String,
        /// Only the functions that have no name
        #[arg(long)]
        stripped_only: bool,
        #[command(flatten)]
        output: Output,
    },
    /// Check a richgraph against its signature, its own edge ids and its policy binding
    Verify(Verify),
}

#[derive(clap::Args)]
pub struct Submit {
    /// An ELF, PE or Mach-O file
    #[arg(required_unless_present = "binary", conflicts_with = "binary")]
    file: Option<PathBuf>,
    /// The same as FILE
    #[arg(long, value_name = "FILE")]
    binary: Option<PathBuf>,
    /// Take this richgraph of the file, and build none
    #[arg(long, value_name = "FILE", conflicts_with_all = ["symbols", "purl", "variant_group", "binding"])]
    graph: Option<PathBuf>,
    /// The file's separate debug file or PDB
    #[arg(long, value_name = "FILE")]
    symbols: Option<PathBuf>,
    /// The package that the file belongs to
    #[arg(long)]
    purl: Option<String>,
    /// The hash of the source, which all of its builds share
    #[arg(long, value_name = "SHA256")]
    variant_group: Option<Digest>,
    /// Which build of the source this is [default: release-ARCH]
    #[arg(long, value_name = "NAME", requires = "variant_group")]
    variant_type: Option<String>,
    /// Under which policies the richgraph is valid
    #[arg(long, value_name = "strict|forward|any", default_value = "strict")]
    binding: BindingMode,
    /// Also write the richgraph to a file
    #[arg(long, value_name = "FILE")]
    write_graph: Option<PathBuf>,
    /// Also write its signed envelope to a file
    #[arg(long, value_name = "FILE")]
    write_dsse: Option<PathBuf>,
    #[command(flatten)]
    output: Output,
}

#[derive(clap::Args)]
pub struct Verify {
    /// A stored richgraph's hash
    #[arg(long, required_unless_present = "graph", conflicts_with = "graph")]
    hash: Option<String>,
    #[arg(long, value_name = "FILE", requires = "dsse")]
    graph: Option<PathBuf>,
    #[arg(long, value_name = "FILE", requires = "graph")]
    dsse: Option<PathBuf>,
    /// The signer's public key [default: this installation's]
    #[arg(long, value_name = "PEM")]
    key: Option<PathBuf>,
    /// Also check that the richgraph is of this file
    #[arg(long, value_name = "FILE")]
    binary: Option<PathBuf>,
    #[command(flatten)]
    output: Output,
}

impl Command for Binary {
    fn run(self, context: &Context) -> Result<Exit> {
        let service = context.service()?;
        match self {
            Self::Submit(submit) => submit.run(service)?,
            Self::Info { hash, output } => {
                let record = service.binary(&hash)?;
                output.print(&record, || render_record(&record))?;
            }
            Self::Symbols { hash, stripped_only, output } => {
                let which = if stripped_only { FunctionSet::Stripped } else { FunctionSet::All };
                let functions = service.functions(&hash, which)?;
                output.print(&functions, || render_functions(&functions))?;
            }
            Self::Verify(verify) => return verify.run(service),
        }
        Ok(Exit::Done)
    }
}

impl Submit {
    fn run(self, service: &dyn Service) -> Result<()> {
        let file = self.file.or(self.binary).context("name a binary")?;
        let receipt = service.submit_binary(&GraphSubmission {
            name: file.file_name().map(|name| name.to_string_lossy().into_owned()),
            file,
            graph: self.graph,
            symbols: self.symbols,
            purl: self.purl,
            variant_group: self.variant_group,
            variant_type: self.variant_type,
            binding: self.binding,
        })?;
        let hash = receipt.graph_hash.hex();
        let record = service.binary(&hash)?;
        if let Some(path) = &self.write_graph {
            write_to(path, &service.richgraph(&hash)?)?;
        }
        if let Some(path) = &self.write_dsse {
            write_to(path, &pretty_json(&record.envelope)?)?;
        }
        if let Some(why) = receipt.rekor.iter().find_map(RekorState::unattested) {
            note("Unattested:", &why);
        }
        self.output.print(&receipt, || render_record(&record))
    }
}

impl Verify {
    fn run(self, service: &dyn Service) -> Result<Exit> {
        let source = match self.graph.zip(self.dsse) {
            Some((graph, envelope)) => GraphSource::Files { graph, envelope },
            None => GraphSource::Stored { hash: self.hash.unwrap_or_default() },
        };
        let verification = service.verify_graph(&VerifyGraph { source, key: self.key, binary: self.binary })?;
        self.output.print(&verification, || render_verification(&verification))?;
        Ok(if verification.verified { Exit::Done } else { Exit::Failed })
    }
}

fn render_record(record: &BinaryRecord) -> String {
    let mut text = String::new();
    let mut line = |label: &str, value: &str| text += &format!("{label:<9} {}\n", plain(value));
    let binary = &record.summary.binary;
    let stats = &record.summary.graph_stats;
    let names = &record.summary.evidence;
    line("Graph", &record.graph_hash.to_string());
    line("File", &format!("{} ({}, {})", binary.file_hash, binary.format, binary.arch));
    line("Build id", binary.build_id.as_deref().unwrap_or("none; the file's hash stands in"));
    let counts = format!("{} nodes, {} edges, {} roots", stats.node_count, stats.edge_count, stats.root_count);
    line("Size", &format!("{counts}; chunks: {}", record.storage.chunk_count));
    line("Names", &format!("from {}; {} functions have none", names.symbols_source, names.stripped_symbols));
    line("Signed", &format!("{}; edge bundles: {}", record.summary.created_at, record.edge_bundles.len()));
    if let Some(binding) = &record.policy_binding {
        line("Policy", &format!("{} ({})", binding.policy_version, binding.binding_mode));
    }
    for variant in &record.variants {
        line("Variant", &format!("{} {}", variant.variant_type, variant.build_id));
    }
    text
}

fn render_functions(functions: &[Node]) -> String {
    let mut table = Table::new(["START", "END", "SOURCE", "CODE HASH", "NAME"]);
    for Node { start, end, display, binary_evidence, .. } in functions {
        let code_hash = binary_evidence.code_block_hash.map(|hash| hash.hex()[..12].to_owned()).unwrap_or_default();
        let source = &binary_evidence.symbol_source;
        table.row([&start.unwrap_or_default(), &end.unwrap_or_default(), source, &code_hash, display]);
    }
    table.to_string()
}

fn render_verification(verification: &Verification) -> String {
    if verification.verified {
        return format!("Verified {}\n", verification.graph_hash);
    }
    verification.problems.iter().map(|problem| format!("Not verified: {}\n", plain(problem))).collect()
}
