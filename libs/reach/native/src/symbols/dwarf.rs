//! Functions and their inlined copies, from DWARF.

use super::source;
use crate::format::MAX_NAME_BYTES;
use gimli::{
    AttributeValue, DebuggingInformationEntry, Dwarf, DwarfSections, EndianSlice, LittleEndian, SectionId, Unit,
};
use proofline_callgraph::{DebugSymbols, Symbol};
use std::borrow::Cow;

type Slice<'a> = EndianSlice<'a, LittleEndian>;

/// How many `abstract_origin` and `specification` links lead to a name at most.
const MAX_LINKS: usize = 8;
const MAX_RANGES: usize = 4096;

struct Units<'a> {
    dwarf: Dwarf<Slice<'a>>,
    units: Vec<Unit<Slice<'a>>>,
}

impl<'a> Units<'a> {
    /// The linkage name if there is one, since it holds the namespaces too.
    fn name(
        &self,
        unit: &Unit<Slice<'a>>,
        entry: &DebuggingInformationEntry<Slice<'a>>,
        links: usize,
    ) -> Option<&'a str> {
        let text = |attribute| self.dwarf.attr_string(unit, entry.attr_value(attribute)?).ok()?.to_string().ok();
        let inherited = || {
            let link = entry
                .attr_value(gimli::DW_AT_abstract_origin)
                .or_else(|| entry.attr_value(gimli::DW_AT_specification))?;
            let (unit, offset) = match link {
                AttributeValue::UnitRef(offset) => (unit, offset),
                AttributeValue::DebugInfoRef(offset) => {
                    let after = self.units.partition_point(|unit| unit.header.offset().0 <= offset.0);
                    let unit = self.units[..after].last()?;
                    (unit, offset.to_unit_offset(&unit.header)?)
                }
                _ => return None,
            };
            self.name(unit, &unit.entry(offset).ok()?, links.checked_sub(1)?)
        };
        text(gimli::DW_AT_linkage_name).or_else(inherited).or_else(|| text(gimli::DW_AT_name))
    }

    /// Says whether every inlined copy in the unit could be named.
    fn read(&self, unit: &Unit<Slice<'a>>, debug: &mut DebugSymbols, room: &mut usize) -> gimli::Result<bool> {
        let (mut entries, mut complete) = (unit.entries(), unit.dwo_id.is_none());
        while let Some(entry) = entries.next_dfs()? {
            let inlined = entry.tag() == gimli::DW_TAG_inlined_subroutine;
            if !inlined && entry.tag() != gimli::DW_TAG_subprogram {
                continue;
            }
            let (mut ranges, mut name) = (self.dwarf.die_ranges(unit, entry)?, None);
            for _ in 0..MAX_RANGES {
                let Some(range) = ranges.next()? else { break };
                let Some(name) = *name.get_or_insert_with(|| self.name(unit, entry, MAX_LINKS)) else {
                    complete &= !inlined;
                    break;
                };
                let Some(left) = room.checked_sub(name.len() + size_of::<Symbol>()) else { return Ok(false) };
                *room = left;
                debug.symbols.push(Symbol { name: name.to_owned().into(), address: range.begin, size: 0, inlined });
                debug.described.extend((!inlined).then_some(range.begin));
            }
        }
        Ok(complete)
    }
}

pub(super) fn read<'a>(section: impl Fn(&str) -> Option<Cow<'a, [u8]>>, debug: &mut DebugSymbols) {
    use SectionId::*;
    let needed = [
        DebugInfo,
        DebugAbbrev,
        DebugStr,
        DebugStrOffsets,
        DebugLineStr,
        DebugAddr,
        DebugRanges,
        DebugRngLists,
        DebugLine,
    ];
    let load =
        |id: SectionId| Ok::<_, ()>(needed.contains(&id).then(|| section(id.name())).flatten().unwrap_or_default());
    let Ok(sections) = DwarfSections::load(load) else { return };
    let dwarf = sections.borrow(|bytes| EndianSlice::new(bytes, LittleEndian));
    let (mut headers, mut units) = (dwarf.units(), Vec::new());
    let mut complete = loop {
        match headers.next().and_then(|header| header.map(|header| dwarf.unit(header)).transpose()) {
            Ok(Some(mut unit)) => {
                unit.line_program = None;
                units.push(unit);
            }
            result => break result.is_ok(),
        }
    };
    let (all, mut room) = (Units { dwarf, units }, MAX_NAME_BYTES);
    for unit in &all.units {
        complete &= all.read(unit, debug, &mut room).unwrap_or(false);
    }
    if !debug.described.is_empty() {
        debug.source = source::DWARF;
    }
    if !complete {
        debug.described.clear();
    }
}
