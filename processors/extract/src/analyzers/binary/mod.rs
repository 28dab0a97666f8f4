//! Programs and shared libraries, with their build ids.

pub mod layout;

use super::{Analyzer, Candidate, Problem};
use layout::Layout;
use proofline_schemas::layer::Fact;

pub const ANALYZER: Analyzer =
    Analyzer { name: "binary", version: 1, wants: |_, file| file.executable.is_some(), analyze };

const MAX_NOTE_BYTES: u64 = 4096;
const GNU_BUILD_ID: u64 = 3;

fn analyze(candidate: &Candidate) -> Result<Vec<Fact>, Problem> {
    // One whose headers are broken may still run, so it is listed.
    let Some(layout) = Layout::of(candidate)? else { return Ok(vec![Fact::Binary(None)]) };
    if !layout.loadable {
        return Ok(Vec::new());
    }
    for region in &layout.notes {
        if let Some(id) = build_id(&layout, &candidate.range(region.offset, region.size.min(MAX_NOTE_BYTES))?) {
            return Ok(vec![Fact::Binary(Some(const_hex::encode(id)))]);
        }
    }
    Ok(vec![Fact::Binary(None)])
}

fn build_id<'a>(layout: &Layout, mut notes: &'a [u8]) -> Option<&'a [u8]> {
    loop {
        let [name, size, kind] = [0, 4, 8].map(|at| layout.order.number(notes, at, 4));
        let start = 12 + name?.next_multiple_of(4) as usize;
        if kind? == GNU_BUILD_ID && notes.get(12..start)? == b"GNU\0" {
            return notes.get(start..start + size? as usize).filter(|id| !id.is_empty());
        }
        notes = notes.get(start + size?.next_multiple_of(4) as usize..)?;
    }
}
