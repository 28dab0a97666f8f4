//! The crates that `cargo auditable` records in a program.

use super::binary::layout::Layout;
use super::{Analyzer, Candidate, Problem};
use proofline_schemas::inventory::{Ecosystem, Package};
use proofline_schemas::layer::{Fact, InstalledPackage};
use serde::Deserialize;
use std::io::Read;

pub const ANALYZER: Analyzer =
    Analyzer { name: "cargo-auditable", version: 1, wants: |_, file| file.executable.is_some(), analyze };

const MAX_LIST_BYTES: u64 = 8 << 20;

#[derive(Deserialize)]
struct List {
    packages: Vec<Crate>,
}

#[derive(Deserialize)]
struct Crate {
    name: String,
    version: String,
    kind: Option<String>,
    #[serde(default)]
    dependencies: Vec<usize>,
}

fn analyze(candidate: &Candidate) -> Result<Vec<Fact>, Problem> {
    let layout = Layout::of(candidate)?.filter(|layout| layout.loadable);
    let Some(section) = layout.as_ref().and_then(|layout| layout.section(".dep-v0")) else { return Ok(Vec::new()) };
    let packed = candidate.range(section.offset, section.size.min(MAX_LIST_BYTES))?;
    let json = std::io::BufReader::new(flate2::read::ZlibDecoder::new(&packed[..]).take(MAX_LIST_BYTES));
    let List { packages } = serde_json::from_reader(json).map_err(|_| "its list of crates is damaged")?;
    // A program may hold two versions of one crate, so the name alone does not say which is needed.
    let label = |found: &Crate| format!("{}@{}", found.name, found.version);
    let linked = packages.iter().filter(|found| found.kind.as_deref() != Some("build"));
    let facts = linked.map(|found| {
        let requires = found.dependencies.iter().filter_map(|&index| packages.get(index)).map(label).collect();
        let package = Package::new(Ecosystem::Cargo, &found.name, &found.version);
        InstalledPackage { embedded: true, requires, provides: vec![label(found)], ..package.into() }.into()
    });
    Ok(facts.collect())
}
