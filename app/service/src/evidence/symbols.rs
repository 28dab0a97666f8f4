//! Reads the names of functions from debug files.

use super::piece::store;
use crate::instance::Instance;
use anyhow::{Context, Result, ensure};
use proofline_callgraph::DebugSymbols;
use proofline_native::{MAX_BINARY_BYTES, read_debug_symbols};
use proofline_schemas::evidence::{EvidenceKind, EvidenceRef};
use std::path::Path;

/// How far below a directory debug files are looked for.
const MAX_DEPTH: usize = 12;

pub fn read_debug_file(path: &Path) -> Result<DebugSymbols> {
    let bytes = proofline_text::read_file(path, MAX_BINARY_BYTES)?;
    let symbols =
        read_debug_symbols(&bytes).with_context(|| format!("{} is not an ELF debug file or a PDB", path.display()))?;
    ensure!(!symbols.is_empty(), "{} names no function; give the debug file or the unstripped build", path.display());
    Ok(symbols)
}

/// Reads one debug file, or every one under a directory.
pub fn read(instance: &Instance, path: &Path) -> Result<Vec<EvidenceRef>> {
    if !path.is_dir() {
        return Ok(vec![read_one(instance, path)?]);
    }
    let mut pieces = Vec::new();
    for inside in proofline_entry::walk(&proofline_entry::HostDir::new(path), "/", MAX_DEPTH) {
        let file = path.join(inside.trim_start_matches('/'));
        if !file.is_file() {
            continue;
        }
        match read_one(instance, &file) {
            Ok(piece) => pieces.push(piece),
            Err(error) => instance.reporter.note("Passed over:", &error.to_string()),
        }
    }
    ensure!(!pieces.is_empty(), "{} holds no debug file", path.display());
    Ok(pieces)
}

fn read_one(instance: &Instance, path: &Path) -> Result<EvidenceRef> {
    let symbols = read_debug_file(path)?;
    let build_id = symbols.build_id.clone().with_context(|| {
        format!("{} has no build id, so no binary can be matched to it; link with --build-id", path.display())
    })?;
    store(instance, EvidenceKind::Symbols, build_id, &symbols.to_bytes()?)
}
