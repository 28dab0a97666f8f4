//! The edges that leave a file's data: the pointers that relocations mark, and those that nothing marks.

use super::edges::Builder;
use super::recover::Code;
use crate::decode::Kind;
use crate::format::{Layout, Pointee, read_u32, read_u64};
use proofline_callgraph::EdgeKind;
use std::ops::Range;

/// How data may name a function.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Encoding {
    /// In 64 bits.
    Address,
    /// In 32 bits.
    OffsetFromBase,
}

/// Exported data objects that nothing in the file refers to except through their symbols.
pub(super) fn objects(layout: &Layout, code: &Code) -> Vec<Range<u64>> {
    let sized = layout.exports.iter().filter(|export| export.object_size > 0 && !layout.is_code(export.address));
    let mut objects: Vec<_> =
        sized.map(|export| export.address..export.address.saturating_add(export.object_size)).collect();
    objects.sort_unstable_by_key(|range| (range.start, range.end));
    objects.dedup_by(|next, kept| {
        let overlaps = next.start < kept.end;
        if overlaps {
            kept.end = kept.end.max(next.end);
        }
        overlaps
    });
    let mut is_apart = vec![true; objects.len()];
    let from_code = code
        .events
        .iter()
        .filter(|event| matches!(event.kind, Kind::Take | Kind::Load | Kind::Number))
        .map(|event| event.target);
    for address in from_code.chain(layout.pointed_addresses()) {
        let index = objects.partition_point(|object| object.end <= address);
        if objects.get(index).is_some_and(|object| object.start <= address) {
            is_apart[index] = false;
        }
    }
    objects.into_iter().zip(is_apart).filter(|(_, is_apart)| *is_apart).map(|(object, _)| object).collect()
}

impl Builder<'_> {
    /// Connects the data node, and then each data object.
    pub fn data(&mut self) {
        let layout = self.layout;
        let data = self.data_node();
        let pointers_of_objects: Vec<_> = self.objects.iter().map(|object| self.pointers_in(object)).collect();
        for pointers in &pointers_of_objects {
            self.claimed[pointers.clone()].fill(true);
        }
        for (index, pointer) in layout.pointers.iter().enumerate() {
            if !self.claimed[index] {
                self.link(data, pointer.pointee, EdgeKind::DataPointer, None);
            }
        }
        for range in &layout.unmarked_pointers {
            self.search_data(range, Encoding::Address);
        }
        for range in &layout.unmarked_offsets {
            self.search_data(range, Encoding::OffsetFromBase);
        }
        self.finish_node(data);
        for (node, pointers) in (data + 1..).zip(pointers_of_objects) {
            for pointer in &layout.pointers[pointers] {
                self.link(node, pointer.pointee, EdgeKind::DataPointer, None);
            }
            self.finish_node(node);
        }
    }

    /// Looks for pointers that no relocation marks. A packed structure may hold one at any offset.
    fn search_data(&mut self, range: &Range<u64>, encoding: Encoding) {
        let layout = self.layout;
        let data = self.data_node();
        let code_start = self.starts.first().copied().unwrap_or(0);
        let code_end = self.code.pieces.last().map_or(0, |piece| piece.range.end);
        let bytes = layout.memory.range(range.clone()).unwrap_or_default();
        for at in 0..bytes.len() {
            let value = match encoding {
                Encoding::Address => read_u64(bytes, at),
                Encoding::OffsetFromBase => read_u32(bytes, at).map(|offset| layout.base + u64::from(offset)),
            };
            let Some(value) = value else { break };
            let address = range.start + at as u64;
            if (code_start..code_end).contains(&value) {
                if self.may_be_entry(value) && layout.pointer_at(address).is_none() {
                    self.link(data, Pointee::Address(value), EdgeKind::DataPointer, None);
                }
            } else if address.is_multiple_of(8) && encoding == Encoding::Address && value > code_start {
                self.string(data, value);
            }
        }
    }
}
