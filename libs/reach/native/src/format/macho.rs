//! Mach-O, the format of macOS. Of a universal file, the first 64-bit slice is read.

use super::{Definition, Layout, Pointee, Segment, Unreadable, c_string, malformed, read_u32, span};
use super::{Format, Header, Import};
use gimli::{EndianSlice, LittleEndian, Reader};
use goblin::mach::constants::cputype::{CPU_TYPE_ARM64, CPU_TYPE_X86_64};
use goblin::mach::constants::*;
use goblin::mach::load_command::{CommandVariant, LinkeditDataCommand};
use goblin::mach::{MachO, MultiArch, header::MH_EXECUTE};
use proofline_callgraph::{Arch, EdgeKind, Symbol};
use std::collections::HashMap;

const MAX_SECTIONS: usize = 256;
const S_INIT_FUNC_OFFSETS: u32 = 0x16;
const CHAINED_PTR_64: u32 = 2;
const CHAINED_PTR_64_OFFSET: u32 = 6;

/// C names carry an underscore here.
fn plain(name: &str) -> &str {
    name.strip_prefix('_').unwrap_or(name)
}

fn table<'a>(bytes: &'a [u8], command: &LinkeditDataCommand) -> Result<&'a [u8], Unreadable> {
    let table = bytes.get(command.dataoff as usize..).and_then(|rest| rest.get(..command.datasize as usize));
    table.ok_or_else(|| malformed("a table lies outside the file"))
}

pub(super) fn parse(mut bytes: &[u8]) -> Result<Layout<'_>, Unreadable> {
    if bytes.starts_with(b"\xca") {
        let universal = MultiArch::new(bytes)?;
        let mut slices = universal.iter_arches().take(16).map_while(Result::ok);
        bytes = slices.find(|slice| slice.is_64()).ok_or(Unreadable::NotBinary)?.slice(bytes);
    }
    let macho = MachO::parse(bytes, 0)?;
    let arch = match macho.header.cputype {
        CPU_TYPE_X86_64 => Arch::X86_64,
        CPU_TYPE_ARM64 => Arch::Arm64,
        other => Arch::Other(other as u16),
    };
    let header = Header {
        format: Format::MachO,
        arch,
        is_program: macho.header.filetype == MH_EXECUTE,
        soname: macho.name.map(str::to_owned),
        needed: macho.libs.iter().skip(1).map(|name| name.to_string()).collect(),
        rpath: macho.rpaths.iter().map(|path| path.to_string()).collect(),
        ..Header::default()
    };
    let mut layout = Layout { header, ..Layout::default() };
    if let Arch::Other(_) = arch {
        return Ok(layout);
    }
    layout.entry = layout.header.is_program.then_some(macho.entry);
    let initializers = regions(&macho, &mut layout)?;
    let (mut chained, mut bind_tables) = (false, [(0, 0); 2]);
    for command in &macho.load_commands {
        match &command.command {
            CommandVariant::Uuid(id) => {
                layout.header.build_id = Some(format!("macho-uuid:{}", const_hex::encode(id.uuid)))
            }
            CommandVariant::FunctionStarts(starts) => function_starts(table(bytes, starts)?, &mut layout),
            CommandVariant::EncryptionInfo64(info) if info.cryptid != 0 => {
                return Err(Unreadable::Packed("it is encrypted"));
            }
            CommandVariant::DyldInfo(info) | CommandVariant::DyldInfoOnly(info) => {
                bind_tables = [(info.bind_off, info.bind_size), (info.lazy_bind_off, info.lazy_bind_size)]
            }
            CommandVariant::DyldChainedFixups(fixups) => {
                let fixups = chained_fixups(table(bytes, fixups)?, &mut layout, bytes.len() / 4);
                chained = fixups
                    .map(|()| true)
                    .ok_or_else(|| malformed("its chained fixups are damaged or of another kind"))?;
            }
            _ => {}
        }
    }
    if chained {
        layout.unmarked_pointers.clear();
    } else {
        let mut known = HashMap::new();
        let segments: Vec<_> = macho.segments.iter().map(|segment| segment.vmaddr).collect();
        for (offset, size) in bind_tables {
            let opcodes = bytes.get(offset as usize..).and_then(|rest| rest.get(..size as usize));
            let bound = opcodes.and_then(|opcodes| bindings(opcodes, &segments, bytes.len() / 8));
            for (address, name) in bound.ok_or_else(|| malformed("its binding table is damaged"))? {
                let index = *known.entry(name).or_insert_with(|| {
                    layout.imports.push(Import { name: plain(name).to_owned(), ..Import::default() });
                    layout.imports.len() as u32 - 1
                });
                layout.pointers.push((address, Pointee::Import(index)));
            }
        }
    }
    for (name, symbol) in macho.symbols().map_while(Result::ok).filter(|(_, s)| !s.is_stab() && s.n_sect != 0) {
        let (is_label, name, address) = (!name.starts_with('_'), plain(name), symbol.n_value);
        if symbol.is_global() {
            layout.exports.push(Definition { name, version: "", address, object_size: 0, is_ifunc: false });
        }
        if (!is_label || name.contains(['.', '['])) && address != layout.base {
            layout.symbols.push(Symbol { name: name.into(), address, size: 0, inlined: false });
        }
    }
    layout.pointers.sort_by_key(|&(at, _)| at);
    initializers.into_iter().for_each(|(table, kind)| layout.root_table(table, kind));
    Ok(layout)
}

/// Gives the tables of constructors and destructors.
fn regions<'a>(
    macho: &MachO<'a>,
    layout: &mut Layout<'a>,
) -> Result<Vec<(std::ops::Range<u64>, EdgeKind)>, Unreadable> {
    let (mut tables, mut sections) = (Vec::new(), 0);
    for segment in macho.segments.iter().filter(|segment| segment.filesize > 0) {
        sections += 1 + segment.nsects as usize;
        if sections > MAX_SECTIONS || segment.vmaddr >= 1 << 62 {
            return Err(Unreadable::Limit("sections"));
        }
        if segment.fileoff == 0 {
            layout.base = segment.vmaddr;
        }
        layout.memory.segments.push(Segment {
            address: segment.vmaddr,
            bytes: segment.data,
            writable: segment.initprot & 2 != 0,
        });
        for (section, content) in segment.sections()? {
            let range = span(section.addr, section.size);
            match section.flags & SECTION_TYPE {
                _ if matches!(section.name(), Ok("__stubs" | "__stub_helper")) => layout.stubs.push(range),
                _ if section.flags & (S_ATTR_PURE_INSTRUCTIONS | S_ATTR_SOME_INSTRUCTIONS) != 0 => {
                    layout.code.push(range)
                }
                S_MOD_INIT_FUNC_POINTERS => tables.push((range, EdgeKind::Init)),
                S_MOD_TERM_FUNC_POINTERS => tables.push((range, EdgeKind::Fini)),
                S_INIT_FUNC_OFFSETS => {
                    let offsets = content.as_chunks().0.iter().map(|&offset| u64::from(u32::from_le_bytes(offset)));
                    layout.roots.extend(offsets.map(|offset| (Pointee::Address(layout.base + offset), EdgeKind::Init)));
                }
                // Objective-C and Swift name methods by their distance from the table, which is not modelled.
                _ if section.name().is_ok_and(|name| name == "__objc_methlist" || name.starts_with("__swift")) => {
                    return Err(Unreadable::Limit("languages: Objective-C and Swift are not followed"));
                }
                kind => {
                    let are_slots = matches!(kind, S_NON_LAZY_SYMBOL_POINTERS | S_LAZY_SYMBOL_POINTERS);
                    layout.slots.extend(are_slots.then(|| range.clone()));
                    layout.unmarked_pointers.extend((segment.fileoff != 0).then_some(range));
                }
            }
        }
    }
    Ok(tables)
}

fn function_starts(table: &[u8], layout: &mut Layout) {
    let (mut deltas, mut starts, mut address) = (EndianSlice::new(table, LittleEndian), Vec::new(), layout.base);
    while let Ok(delta @ 1..) = deltas.read_uleb128() {
        address = address.saturating_add(delta);
        starts.push(address);
    }
    for (index, &start) in starts.iter().enumerate() {
        let section_end = layout.code.iter().find(|code| code.contains(&start)).map_or(start, |code| code.end);
        layout.bounds.push(start..starts.get(index + 1).map_or(section_end, |&next| next.min(section_end)));
    }
}

/// The address of each pointer that the loader binds, and its symbol. One opcode can ask for any number, and goblin
/// would make them all, so they are read here and limited to `most`.
fn bindings<'a>(opcodes: &'a [u8], segments: &[u64], most: usize) -> Option<Vec<(u64, &'a str)>> {
    use goblin::mach::bind_opcodes::*;
    let (mut input, mut bound) = (EndianSlice::new(opcodes, LittleEndian), Vec::new());
    let (mut name, mut segment, mut offset) = ("", 0, 0u64);
    while let Ok(opcode) = input.read_u8() {
        let (immediate, mut count, mut skip) = (opcode & BIND_IMMEDIATE_MASK, 0, 0);
        match opcode & BIND_OPCODE_MASK {
            BIND_OPCODE_SET_DYLIB_ORDINAL_ULEB | BIND_OPCODE_SET_ADDEND_SLEB => input.skip_leb128().ok()?,
            BIND_OPCODE_SET_SYMBOL_TRAILING_FLAGS_IMM => {
                name = str::from_utf8(input.read_null_terminated_slice().ok()?.slice()).ok()?
            }
            BIND_OPCODE_SET_SEGMENT_AND_OFFSET_ULEB => {
                (segment, offset) = (immediate.into(), input.read_uleb128().ok()?)
            }
            BIND_OPCODE_ADD_ADDR_ULEB => offset = offset.wrapping_add(input.read_uleb128().ok()?),
            BIND_OPCODE_DO_BIND => count = 1,
            BIND_OPCODE_DO_BIND_ADD_ADDR_ULEB => (count, skip) = (1, input.read_uleb128().ok()?),
            BIND_OPCODE_DO_BIND_ADD_ADDR_IMM_SCALED => (count, skip) = (1, 8 * u64::from(immediate)),
            BIND_OPCODE_DO_BIND_ULEB_TIMES_SKIPPING_ULEB => {
                (count, skip) = (input.read_uleb128().ok()?, input.read_uleb128().ok()?)
            }
            _ => {}
        }
        for _ in 0..count {
            let base: &u64 = segments.get::<usize>(segment).filter(|_| bound.len() < most)?;
            bound.push((base.wrapping_add(offset), name));
            offset = offset.wrapping_add(skip).wrapping_add(8);
        }
    }
    Some(bound)
}

/// Each pointer holds its own target and the distance to the next one in its page.
fn chained_fixups(table: &[u8], layout: &mut Layout, most: usize) -> Option<()> {
    let word = |at: usize| read_u32(table, at).map(|word| word as usize);
    let half = |at: usize| Some(u32::from(u16::from_le_bytes(*table.get(at..)?.first_chunk()?)));
    let (starts, imports, names) = (word(4)?, word(8)?, word(12)?);
    for index in 0..word(16)? {
        let name = match word(20)? {
            format @ (1 | 2) => word(imports + 4 * format * index)? >> 9,
            _ => word(imports + 16 * index + 4)?,
        };
        layout
            .imports
            .push(Import { name: plain(c_string(table.get(names + name..)?)?).to_owned(), ..Import::default() });
    }
    for index in 0..word(starts).filter(|&count| count <= MAX_SECTIONS)? {
        let offset @ 1.. = word(starts + 4 + 4 * index)? else { continue };
        let segment = starts + offset;
        let origin = match half(segment + 6)? {
            CHAINED_PTR_64 => 0,
            CHAINED_PTR_64_OFFSET => layout.base,
            _ => return None,
        };
        for page in 0..half(segment + 20)? as usize {
            let first @ ..0xffff = half(segment + 22 + 2 * page)? else { continue };
            let mut at =
                layout.base + (word(segment + 8)? + page * half(segment + 4)? as usize) as u64 + u64::from(first);
            loop {
                let raw = layout.memory.u64(at).filter(|_| layout.pointers.len() < most)?;
                let import = Some(raw as u32 & 0xff_ffff).filter(|&import| (import as usize) < layout.imports.len());
                let pointee = if raw >> 63 == 1 {
                    Pointee::Import(import?)
                } else {
                    Pointee::Address(origin + (raw & 0xf_ffff_ffff))
                };
                layout.pointers.push((at, pointee));
                let step @ 1.. = raw >> 51 & 0xfff else { break };
                at += 4 * step;
            }
        }
    }
    Some(())
}

#[cfg(test)]
mod tests {
    use super::bindings;

    #[test]
    fn bindings_follow_their_opcodes_and_are_no_more_than_the_file_could_hold() {
        let opcodes = b"\x11\x40_a\0\x71\x10\x90\x40_b\0\xb1\xc0\x02\x08\0";
        let expected = [(0x1010, "_a"), (0x1018, "_b"), (0x1028, "_b"), (0x1038, "_b")];
        assert_eq!(bindings(opcodes, &[0, 0x1000], 4).unwrap(), expected);
        assert_eq!(bindings(opcodes, &[0], 4), None);
        assert_eq!(bindings(b"\xc0\xff\xff\xff\xff\xff\xff\xff\x7f\0", &[0], 1000), None);
    }
}
