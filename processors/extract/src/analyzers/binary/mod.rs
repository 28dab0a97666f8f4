//! Programs and shared libraries, with their build ids.

pub mod layout;

use super::{Analyzer, Candidate, Problem};
use layout::Layout;
use proofline_schemas::layer::Fact;

pub const ANALYZER: Analyzer =
    Analyzer { name: "binary", version: 1, wants: |_, file| file.executable.is_some(), analyze };

const MAX_NOTE_BYTES: u64 = 4096;
const GNU_BUILD_ID: u64 = 3;
const NOTE_HEADER_BYTES: usize = 12;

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
        let name_bytes = layout.order.number(notes, 0, 4)?;
        let value_bytes = layout.order.number(notes, 4, 4)?;
        let kind = layout.order.number(notes, 8, 4)?;
        let start = NOTE_HEADER_BYTES + name_bytes.next_multiple_of(4) as usize;
        if kind == GNU_BUILD_ID && notes.get(NOTE_HEADER_BYTES..start)? == b"GNU\0" {
            return notes.get(start..start + value_bytes as usize).filter(|id| !id.is_empty());
        }
        notes = notes.get(start + value_bytes.next_multiple_of(4) as usize..)?;
    }
}
