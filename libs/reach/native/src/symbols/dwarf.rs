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
        let mut entries = unit.entries();
        // A split unit keeps its entries in another file.
        let mut complete = unit.dwo_id.is_none();
        while let Some(entry) = entries.next_dfs()? {
            let inlined = entry.tag() == gimli::DW_TAG_inlined_subroutine;
            if !inlined && entry.tag() != gimli::DW_TAG_subprogram {
                continue;
            }
            let mut ranges = self.dwarf.die_ranges(unit, entry)?;
            let mut name = None;
            for _ in 0..MAX_RANGES {
                let Some(range) = ranges.next()? else { break };
                let Some(name) = *name.get_or_insert_with(|| self.name(unit, entry, MAX_LINKS)) else {
                    if inlined {
                        complete = false;
                    }
                    break;
                };
                let Some(left) = room.checked_sub(name.len() + size_of::<Symbol>()) else { return Ok(false) };
                *room = left;
                debug.symbols.push(Symbol { name: name.to_owned().into(), address: range.begin, size: 0, inlined });
                if !inlined {
                    debug.described.push(range.begin);
                }
            }
        }
        Ok(complete)
    }
}

/// After an error, `units` holds those that came before it.
fn read_units<'a>(dwarf: &Dwarf<Slice<'a>>, units: &mut Vec<Unit<Slice<'a>>>) -> gimli::Result<()> {
    let mut headers = dwarf.units();
    while let Some(header) = headers.next()? {
        let mut unit = dwarf.unit(header)?;
        unit.line_program = None;
        units.push(unit);
    }
    Ok(())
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
    let load = |id: SectionId| {
        let bytes = if needed.contains(&id) { section(id.name()) } else { None };
        Ok::<_, ()>(bytes.unwrap_or_default())
    };
    let Ok(sections) = DwarfSections::load(load) else { return };
    let dwarf = sections.borrow(|bytes| EndianSlice::new(bytes, LittleEndian));
    let mut units = Vec::new();
    let mut complete = read_units(&dwarf, &mut units).is_ok();
    let all = Units { dwarf, units };
    let mut room = MAX_NAME_BYTES;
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
