//! `evidence add` and `evidence list`.

pub mod decisions;
mod runtime;
mod sinks;

use crate::Exit;
use crate::lookup::find_scan;
use crate::output::progress::Waiting;
use crate::output::{self, Output, counted, table::Table};
use crate::remote::Client;
use crate::revision::Revision;
use crate::site::Site;
use anyhow::{Context as _, Result, bail, ensure};
use proofline_callgraph::DebugSymbols;
use proofline_core::LogExt;
use proofline_native::{MAX_BINARY_BYTES, read_debug_symbols};
use proofline_proof::canonical;
use proofline_schemas::catalog::ScanSummary;
use proofline_schemas::events::{Context, EvidenceAdded};
use proofline_schemas::evidence::{EvidenceKind, EvidenceRef};
use proofline_schemas::graph::ImageGraph;
use proofline_schemas::{Digest, Timestamp};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use std::io::Read;
use std::path::{Path, PathBuf};

const MAX_TEXT_BYTES: u64 = 16 << 20;
/// How far below a directory debug files are looked for.
const MAX_DEPTH: usize = 12;

#[derive(Clone, Copy, clap::ValueEnum, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
#[schemars(rename = "EvidenceInput")]
pub enum Kind {
    /// A debug file (ELF or PDB), an unstripped build, or a directory of them. Matched to binaries by build id
    Symbols,
    /// The vulnerable functions of each vulnerability: JSON such as {"CVE-2024-1234": ["name"]}, or lines of "CVE-2024-1234,name"
    Sinks,
    /// A copy of /proc/PID/maps from a running container
    Runtime,
    /// OpenVEX, CSAF or CycloneDX, for this tenant. It outranks VEX from `feeds import`
    Vex,
    /// A waiver file in YAML, or a .trivyignore
    #[value(alias = "waiver")]
    Waivers,
    /// A Kubernetes manifest, or flags
    Containment,
    /// A cosign signature or a SLSA attestation. It counts once the policy trusts its key
    Provenance,
}

#[derive(clap::Subcommand)]
pub enum Evidence {
    /// Add evidence, and rescore what it affects with no rescan
    Add {
        #[arg(value_enum)]
        kind: Kind,
        file: Option<PathBuf>,
        /// The scan that a memory map or containment belongs to
        #[arg(long, alias = "image", value_name = "SCAN")]
        scan: Option<String>,
        #[command(flatten)]
        output: Output,
        #[command(flatten)]
        containment: decisions::ContainmentFlags,
    },
    /// List the evidence in force
    List {
        #[command(flatten)]
        output: Output,
    },
}

/// Reads a whole file, or a pipe, that is no larger than `limit`.
pub fn read_file(path: &Path, limit: u64) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    let read = std::fs::File::open(path).and_then(|file| file.take(limit + 1).read_to_end(&mut bytes));
    read.with_context(|| format!("cannot read {}", path.display()))?;
    ensure!(bytes.len() as u64 <= limit, "{} is larger than the limit of {} MiB", path.display(), limit >> 20);
    Ok(bytes)
}

fn read_text(path: &Path) -> Result<String> {
    let bytes = read_file(path, MAX_TEXT_BYTES)?;
    Ok(proofline_advisories::decode_text(&bytes)
        .with_context(|| format!("cannot read {}", path.display()))?
        .into_owned())
}

pub fn read_symbols(path: &Path) -> Result<DebugSymbols> {
    let symbols = read_debug_symbols(&read_file(path, MAX_BINARY_BYTES)?);
    let symbols = symbols.with_context(|| format!("{} is not an ELF debug file or a PDB", path.display()))?;
    ensure!(!symbols.is_empty(), "{} names no function; give the debug file or the unstripped build", path.display());
    Ok(symbols)
}

pub fn in_force(site: &Site) -> Result<Vec<EvidenceRef>> {
    Ok(site.catalog()?.evidence()?)
}

fn store(site: &Site, kind: EvidenceKind, subject: String, bytes: &[u8]) -> Result<EvidenceRef> {
    Ok(EvidenceRef { kind, subject, blob: site.blobs().put(bytes)?, digest: Digest::of(bytes) })
}

fn symbols(site: &Site, path: &Path) -> Result<Vec<EvidenceRef>> {
    let one = |path: &Path| {
        let symbols = read_symbols(path)?;
        let absent =
            || format!("{} has no build id, so no binary can be matched to it; link with --build-id", path.display());
        store(site, EvidenceKind::Symbols, symbols.build_id.clone().with_context(absent)?, &symbols.to_bytes()?)
    };
    if !path.is_dir() {
        return Ok(vec![one(path)?]);
    }
    let inside = proofline_entry::walk(&proofline_entry::HostDir::new(path), "/", MAX_DEPTH);
    let files: Vec<_> =
        inside.iter().map(|file| path.join(file.trim_start_matches('/'))).filter(|file| file.is_file()).collect();
    let pieces: Vec<_> = files
        .iter()
        .filter_map(|file| one(file).inspect_err(|error| output::note("Passed over:", &error.to_string())).ok())
        .collect();
    ensure!(!pieces.is_empty(), "{} holds no debug file", path.display());
    Ok(pieces)
}

fn runtime(site: &Site, path: &Path, scan: Option<&str>, find: Finder) -> Result<EvidenceRef> {
    let paths = runtime::parse(&read_text(path)?).with_context(|| format!("{} is not a memory map", path.display()))?;
    let catalog = site.catalog()?;
    let scan = match (scan, &catalog.scans("")?[..]) {
        (Some(text), _) => find(text)?,
        (None, [only]) => only.clone(),
        (None, _) => {
            bail!("name the image that the process ran in, with --scan; `proofline score list` shows the scans")
        }
    };
    let image = scan.image_digest;
    let graph: ImageGraph = Revision::load(catalog, site.blobs(), scan, None)?.graph()?;
    let (map, foreign) = proofline_graph::owners(site.blobs(), &graph, &paths)?;
    ensure!(
        foreign.len() < paths.len(),
        "none of the files in {} is in the image {image}; is it a map of another container?",
        path.display()
    );
    for path in map.keys().filter(|path| graph.closure.file(path).is_none()) {
        output::note(
            "warning:",
            &format!("the analysis did not foresee {path}, so no function of this image stays ruled out"),
        );
    }
    store(site, EvidenceKind::Runtime, image.to_string(), &canonical::to_vec(&map))
}

/// The empty tenant is all of them.
pub fn publish(site: &Site, tenant: &str, pieces: &[EvidenceRef]) -> Result<()> {
    let revisions = || -> Result<BTreeMap<_, _>> {
        Ok(site.catalog()?.scans("")?.iter().map(|scan| (scan.scan_id, scan.revision)).collect())
    };
    let (before, log, mut waiting) = (revisions()?, site.log()?, Waiting::new(site.cluster.is_some()));
    // An event has room for about a thousand.
    for pieces in pieces.chunks(500) {
        log.publish(&Context::of_tenant(tenant), EvidenceAdded { pieces: pieces.to_vec(), at: Timestamp::now() })?;
    }
    log.settle(&["uncertainty", "score", "catalog"], &mut |stage, backlog| waiting.backlog(stage, backlog))?;
    drop(waiting);
    let changed = revisions()?.into_iter().filter(|(scan, revision)| before.get(scan) != Some(revision)).count();
    output::note("Rescored", &format!("{}; the evidence also applies to later ones", counted(changed, "scan")));
    Ok(())
}

/// Finds the scan that a text means.
pub type Finder<'a> = &'a dyn Fn(&str) -> Result<ScanSummary>;

/// Reads evidence, puts it in force and rescores.
pub fn add(
    site: &Site,
    kind: Kind,
    file: Option<&Path>,
    scan: Option<&str>,
    containment: &decisions::ContainmentFlags,
    find: Finder,
) -> Result<Vec<EvidenceRef>> {
    let pieces = match (kind, file) {
        (Kind::Containment, manifest) => decisions::containment(site, manifest, containment, scan, find)?,
        (_, None) => bail!("name the file to add"),
        (Kind::Vex, Some(file)) => decisions::required_vex(site, file, proofline_schemas::vex::VexTrust::Tenant, None)?,
        (Kind::Waivers, Some(file)) => decisions::waivers(site, file)?,
        (Kind::Provenance, Some(file)) => decisions::provenance(site, file)?,
        (Kind::Symbols, Some(file)) => symbols(site, file)?,
        (Kind::Runtime, Some(file)) => vec![runtime(site, file, scan, find)?],
        (Kind::Sinks, Some(file)) => {
            let list = sinks::parse(&read_text(file)?)
                .with_context(|| format!("{} is not a list of sinks", file.display()))?;
            vec![store(site, EvidenceKind::Sinks, String::new(), &canonical::to_vec(&list))?]
        }
    };
    publish(site, &site.tenant, &pieces).map(|()| pieces)
}

impl Evidence {
    pub fn run(self, site: &Site) -> Result<Exit> {
        match self {
            Self::List { output } => print(&in_force(site)?, &output),
            Self::Add { kind, file, scan, output, containment } => {
                let find = |text: &str| find_scan(site, site.catalog()?, text);
                print(&add(site, kind, file.as_deref(), scan.as_deref(), &containment, &find)?, &output)
            }
        }
    }

    pub fn run_remote(self, client: &Client) -> Result<Exit> {
        match self {
            Self::List { output } => print(&client.get(&["evidence"]).pages(usize::MAX)?.items, &output),
            Self::Add { kind, file, scan, output, containment } => {
                let decisions::ContainmentFlags { seccomp, read_only, user, ports } = containment;
                let call = client.post(&["evidence"]).with("kind", kind).with_any("scan", scan).with_any("user", user);
                let call = call.with("seccomp", seccomp).with("readOnly", read_only).with_any("port", ports.first());
                let call = if let Some(file) = file { call.file(&file)? } else { call };
                print(&call.noted::<Vec<_>>()?, &output)
            }
        }
    }
}

fn print(pieces: &[EvidenceRef], output: &Output) -> Result<Exit> {
    output.print(&pieces, || {
        let mut table = Table::new(["KIND", "DIGEST", "ABOUT"]);
        pieces.iter().for_each(|piece| table.row([&piece.kind, &&piece.digest.hex()[..12], &piece.subject]));
        if pieces.is_empty() { "No evidence has been added.\n".to_owned() } else { table.to_string() }
    })?;
    Ok(Exit::Done)
}
