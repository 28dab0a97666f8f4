//! Mach-O, the format of macOS. Of a universal file, the first 64-bit slice is read.

use super::{Definition, Layout, Pointee, Segment, Unreadable, c_string, malformed, read_u32, span};
use super::{Format, Header, Import, Pointer, file_part};
use gimli::{EndianSlice, LittleEndian, Reader};
use goblin::mach::constants::cputype::{CPU_TYPE_ARM64, CPU_TYPE_X86_64};
use goblin::mach::constants::*;
use goblin::mach::load_command::{CommandVariant, DyldInfoCommand, LinkeditDataCommand};
use goblin::mach::{MachO, MultiArch, header::MH_EXECUTE};
use proofline_callgraph::{Arch, EdgeKind, Symbol};
use std::collections::HashMap;
use std::ops::Range;

const MAX_SECTIONS: usize = 256;
const S_INIT_FUNC_OFFSETS: u32 = 0x16;
const CHAINED_PTR_64: u32 = 2;
const CHAINED_PTR_64_OFFSET: u32 = 6;

/// C names carry an underscore here.
fn plain(name: &str) -> &str {
    name.strip_prefix('_').unwrap_or(name)
}

fn table<'a>(bytes: &'a [u8], command: &LinkeditDataCommand) -> Result<&'a [u8], Unreadable> {
    let table = file_part(bytes, command.dataoff.into(), command.datasize.into());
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
    if layout.header.is_program {
        layout.entry = Some(macho.entry);
    }
    let root_tables = regions(&macho, &mut layout)?;
    let mut has_chained_fixups = false;
    let mut dyld_info = DyldInfoCommand::default();
    for command in &macho.load_commands {
        match &command.command {
            CommandVariant::Uuid(id) => {
                layout.header.build_id = Some(format!("macho-uuid:{}", const_hex::encode(id.uuid)))
            }
            CommandVariant::FunctionStarts(starts) => function_starts(table(bytes, starts)?, &mut layout),
            CommandVariant::EncryptionInfo64(info) if info.cryptid != 0 => {
                return Err(Unreadable::Packed("it is encrypted"));
            }
            CommandVariant::DyldInfo(info) | CommandVariant::DyldInfoOnly(info) => dyld_info = *info,
            CommandVariant::DyldChainedFixups(fixups) => {
                chained_fixups(table(bytes, fixups)?, &mut layout, bytes.len() / 4)
                    .ok_or_else(|| malformed("its chained fixups are damaged or of another kind"))?;
                has_chained_fixups = true;
            }
            _ => {}
        }
    }
    if has_chained_fixups {
        layout.unmarked_pointers.clear();
    } else {
        bind_imports(&macho, bytes, &dyld_info, &mut layout)?;
    }
    symbol_table(&macho, &mut layout);
    layout.sort_pointers();
    for RootTable { addresses, kind } in root_tables {
        layout.root_table(addresses, kind);
    }
    Ok(layout)
}

/// Reads the binding tables of a file that is too old for chained fixups.
fn bind_imports(macho: &MachO, bytes: &[u8], info: &DyldInfoCommand, layout: &mut Layout) -> Result<(), Unreadable> {
    let mut import_indexes = HashMap::new();
    let segments: Vec<_> = macho.segments.iter().map(|segment| segment.vmaddr).collect();
    let eager = file_part(bytes, info.bind_off.into(), info.bind_size.into());
    let lazy = file_part(bytes, info.lazy_bind_off.into(), info.lazy_bind_size.into());
    for opcodes in [eager, lazy] {
        let bound = opcodes.and_then(|opcodes| bindings(opcodes, &segments, bytes.len() / 8));
        for Binding { at, name } in bound.ok_or_else(|| malformed("its binding table is damaged"))? {
            let index = *import_indexes.entry(name).or_insert_with(|| {
                layout.imports.push(Import { name: plain(name).to_owned(), ..Import::default() });
                layout.imports.len() as u32 - 1
            });
            layout.pointers.push(Pointer { at, pointee: Pointee::Import(index) });
        }
    }
    Ok(())
}

fn symbol_table<'a>(macho: &MachO<'a>, layout: &mut Layout<'a>) {
    for (stored_name, symbol) in macho.symbols().map_while(Result::ok) {
        if symbol.is_stab() || symbol.n_sect == 0 {
            continue;
        }
        let name = plain(stored_name);
        let address = symbol.n_value;
        if symbol.is_global() {
            layout.exports.push(Definition { name, version: "", address, object_size: 0, is_ifunc: false });
        }
        // A name with no underscore is a local label, unless it looks like Go's or Objective-C's.
        let is_function = stored_name.starts_with('_') || name.contains(['.', '[']);
        if is_function && address != layout.base {
            layout.symbols.push(Symbol { name: name.into(), address, size: 0, inlined: false });
        }
    }
}

/// A table of pointers to constructors or destructors.
struct RootTable {
    addresses: Range<u64>,
    kind: EdgeKind,
}

/// Sorts the sections into code, stubs, slots and data. The tables that it returns need the pointers to be read first.
fn regions<'a>(macho: &MachO<'a>, layout: &mut Layout<'a>) -> Result<Vec<RootTable>, Unreadable> {
    let mut tables = Vec::new();
    let mut sections = 0;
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
                S_MOD_INIT_FUNC_POINTERS => tables.push(RootTable { addresses: range, kind: EdgeKind::Init }),
                S_MOD_TERM_FUNC_POINTERS => tables.push(RootTable { addresses: range, kind: EdgeKind::Fini }),
                S_INIT_FUNC_OFFSETS => {
                    let (offsets, _) = content.as_chunks();
                    for &offset in offsets {
                        layout.add_root(layout.base + u64::from(u32::from_le_bytes(offset)), EdgeKind::Init);
                    }
                }
                // Objective-C and Swift name methods by their distance from the table, which is not modelled.
                _ if section.name().is_ok_and(|name| name == "__objc_methlist" || name.starts_with("__swift")) => {
                    return Err(Unreadable::Limit("languages: Objective-C and Swift are not followed"));
                }
                kind => {
                    if matches!(kind, S_NON_LAZY_SYMBOL_POINTERS | S_LAZY_SYMBOL_POINTERS) {
                        layout.slots.push(range.clone());
                    }
                    if segment.fileoff != 0 {
                        layout.unmarked_pointers.push(range);
                    }
                }
            }
        }
    }
    Ok(tables)
}

fn function_starts(table: &[u8], layout: &mut Layout) {
    let mut deltas = EndianSlice::new(table, LittleEndian);
    let mut starts = Vec::new();
    let mut address = layout.base;
    while let Ok(delta @ 1..) = deltas.read_uleb128() {
        address = address.saturating_add(delta);
        starts.push(address);
    }
    for (index, &start) in starts.iter().enumerate() {
        let section_end = layout.code.iter().find(|code| code.contains(&start)).map_or(start, |code| code.end);
        let end = match starts.get(index + 1) {
            Some(&next) => next.min(section_end),
            None => section_end,
        };
        layout.bounds.push(start..end);
    }
}

/// A pointer that the loader binds to a symbol.
#[derive(Debug, PartialEq)]
struct Binding<'a> {
    at: u64,
    name: &'a str,
}

/// One opcode can ask for any number of bindings, and goblin would make them all. So they are read here, and limited to
/// `most`.
fn bindings<'a>(opcodes: &'a [u8], segments: &[u64], most: usize) -> Option<Vec<Binding<'a>>> {
    use goblin::mach::bind_opcodes::*;
    let mut input = EndianSlice::new(opcodes, LittleEndian);
    let mut bound = Vec::new();
    let mut name = "";
    let mut segment = 0;
    let mut offset = 0u64;
    while let Ok(opcode) = input.read_u8() {
        let immediate = opcode & BIND_IMMEDIATE_MASK;
        let mut count = 0;
        let mut skip = 0;
        match opcode & BIND_OPCODE_MASK {
            BIND_OPCODE_SET_DYLIB_ORDINAL_ULEB | BIND_OPCODE_SET_ADDEND_SLEB => input.skip_leb128().ok()?,
            BIND_OPCODE_SET_SYMBOL_TRAILING_FLAGS_IMM => {
                name = str::from_utf8(input.read_null_terminated_slice().ok()?.slice()).ok()?
            }
            BIND_OPCODE_SET_SEGMENT_AND_OFFSET_ULEB => {
                segment = usize::from(immediate);
                offset = input.read_uleb128().ok()?;
            }
            BIND_OPCODE_ADD_ADDR_ULEB => offset = offset.wrapping_add(input.read_uleb128().ok()?),
            BIND_OPCODE_DO_BIND => count = 1,
            BIND_OPCODE_DO_BIND_ADD_ADDR_ULEB => {
                count = 1;
                skip = input.read_uleb128().ok()?;
            }
            BIND_OPCODE_DO_BIND_ADD_ADDR_IMM_SCALED => {
                count = 1;
                skip = 8 * u64::from(immediate);
            }
            BIND_OPCODE_DO_BIND_ULEB_TIMES_SKIPPING_ULEB => {
                count = input.read_uleb128().ok()?;
                skip = input.read_uleb128().ok()?;
            }
            _ => {}
        }
        for _ in 0..count {
            if bound.len() >= most {
                return None;
            }
            bound.push(Binding { at: segments.get(segment)?.wrapping_add(offset), name });
            offset = offset.wrapping_add(skip).wrapping_add(8);
        }
    }
    Some(bound)
}

/// Reads `LC_DYLD_CHAINED_FIXUPS`: the imports, and then where the chain of pointers starts in each page.
fn chained_fixups(table: &[u8], layout: &mut Layout, most: usize) -> Option<()> {
    let word = |at: usize| read_u32(table, at).map(|word| word as usize);
    let half = |at: usize| Some(u32::from(u16::from_le_bytes(*table.get(at..)?.first_chunk()?)));
    let starts = word(4)?;
    let imports = word(8)?;
    let names = word(12)?;
    for index in 0..word(16)? {
        let name = match word(20)? {
            format @ (1 | 2) => word(imports + 4 * format * index)? >> 9,
            _ => word(imports + 16 * index + 4)?,
        };
        let name = plain(c_string(table.get(names + name..)?)?);
        layout.imports.push(Import { name: name.to_owned(), ..Import::default() });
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
            let page_offset = word(segment + 8)? + page * half(segment + 4)? as usize;
            follow_chain(layout.base + page_offset as u64 + u64::from(first), origin, layout, most)?;
        }
    }
    Some(())
}

/// Each pointer holds its own target and the distance to the next one in its page. Addresses count from `origin`.
fn follow_chain(mut at: u64, origin: u64, layout: &mut Layout, most: usize) -> Option<()> {
    while layout.pointers.len() < most {
        let raw = layout.memory.u64(at)?;
        let is_import = raw >> 63 == 1;
        let pointee = if is_import {
            let import = raw as u32 & 0xff_ffff;
            if import as usize >= layout.imports.len() {
                return None;
            }
            Pointee::Import(import)
        } else {
            Pointee::Address(origin + (raw & 0xf_ffff_ffff))
        };
        layout.pointers.push(Pointer { at, pointee });
        let step = raw >> 51 & 0xfff;
        if step == 0 {
            return Some(());
        }
        at += 4 * step;
    }
    None
}

#[cfg(test)]
mod tests {
    use super::{Binding, bindings};

    #[test]
    fn bindings_follow_their_opcodes_and_are_no_more_than_the_file_could_hold() {
        let opcodes = b"\x11\x40_a\0\x71\x10\x90\x40_b\0\xb1\xc0\x02\x08\0";
        let expected = [(0x1010, "_a"), (0x1018, "_b"), (0x1028, "_b"), (0x1038, "_b")];
        assert_eq!(bindings(opcodes, &[0, 0x1000], 4).unwrap(), expected.map(|(at, name)| Binding { at, name }));
        assert_eq!(bindings(opcodes, &[0], 4), None);
        assert_eq!(bindings(b"\xc0\xff\xff\xff\xff\xff\xff\xff\x7f\0", &[0], 1000), None);
    }
}
