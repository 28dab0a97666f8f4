//! Go's own function table, which stripping leaves in place.

use crate::format::{Layout, MAX_NAME_BYTES, Pointee, c_string, read_u32, read_u64};
use memchr::memmem;
use proofline_callgraph::{RuntimeTable, Symbol};
use std::collections::HashSet;

const PCDATA_INLINE_INDEX: usize = 2;
const FUNCDATA_INLINE_TREE: usize = 3;
/// The word of `moduledata` that holds the start of the text.
const TEXT_WORD: u64 = 22;
/// What stands before the module information that the `go` command writes.
const BUILD_INFO: &[u8] = b"\x30\x77\xaf\x0c\x92\x74\x08\x02\x41\xe1\xc1\x07\xe6\xd6\x18\xe6path\t";

#[derive(Clone, Copy, PartialEq, PartialOrd)]
enum Version {
    Go12,
    Go116,
    Go118,
    Go120,
}

pub(crate) struct GoTable<'a> {
    pub symbols: Vec<Symbol<'a>>,
    pub facts: RuntimeTable,
}

struct Table<'a> {
    version: Version,
    count: usize,
    names: &'a [u8],
    values: &'a [u8],
    functions: &'a [u8],
    /// What the offsets of function records count from.
    records: &'a [u8],
    text: u64,
    /// What the offsets of function data count from.
    data: u64,
}

fn word(layout: &Layout, at: u64) -> Option<u64> {
    match layout.pointer_at(at) {
        Some(Pointee::Address(address)) => Some(address),
        _ => layout.memory.u64(at),
    }
}

/// Addresses of words that point to `address`.
fn holders(layout: &Layout, address: u64) -> Vec<u64> {
    let relocated = layout.pointers.iter().filter(|pointer| pointer.pointee == Pointee::Address(address));
    let needle = address.to_le_bytes();
    let writable = layout.memory.segments.iter().filter(|segment| segment.writable);
    let plain =
        writable.flat_map(|segment| memmem::find_iter(segment.bytes, &needle).map(|at| segment.address + at as u64));
    relocated.map(|pointer| pointer.at).chain(plain).take(16).collect()
}

/// One row of the function table.
struct Entry {
    start: u64,
    /// The offset of the function's record. The last row only marks the end of the text, and may have none.
    record: Option<u64>,
}

/// Where the fields that are read lie in a function's record and in its tree of inlined calls.
struct InlineLayout {
    record_header: usize,
    call_size: usize,
    name_in_call: usize,
}

/// The import path of the main package, from the module information.
fn main_package(layout: &Layout) -> Option<String> {
    let after_marker = layout.memory.segments.iter().find_map(|segment| {
        let marker = memmem::find(segment.bytes, BUILD_INFO)?;
        Some(&segment.bytes[marker + BUILD_INFO.len()..])
    })?;
    let lines: Vec<u8> = after_marker.iter().take(512).map(|&byte| if byte == b'\n' { 0 } else { byte }).collect();
    Some(c_string(&lines).unwrap_or_default().to_owned())
}

impl<'a> Table<'a> {
    fn open(layout: &Layout<'a>, address: u64) -> Option<Self> {
        let bytes = layout.memory.from(address)?;
        let version = match bytes.first_chunk()? {
            [0xfb, _, _, _, _, _, 1 | 4, 8] => Version::Go12,
            [0xfa, _, _, _, _, _, 1 | 4, 8] => Version::Go116,
            [0xf0, _, _, _, _, _, 1 | 4, 8] => Version::Go118,
            [0xf1, _, _, _, _, _, 1 | 4, 8] => Version::Go120,
            _ => return None,
        };
        let field = |index: usize| usize::try_from(read_u64(bytes, 8 * index)?).ok();
        let count = field(1).filter(|count| (1..bytes.len() / 8).contains(count))?;
        if version == Version::Go12 {
            return Some(Self {
                version,
                count,
                names: bytes,
                values: bytes,
                functions: bytes.get(16..)?,
                records: bytes,
                text: 0,
                data: 0,
            });
        }
        let first = if version == Version::Go116 { 3 } else { 4 };
        let names = bytes.get(field(first)?..field(first + 1)?)?;
        let functions = bytes.get(field(first + 4)?..)?;
        let mut table = Self {
            version,
            count,
            names,
            values: bytes.get(field(first + 3)?..)?,
            functions,
            records: functions,
            text: 0,
            data: 0,
        };
        if version >= Version::Go118 {
            // From Go 1.26 the header no longer holds the start of the text, so it is always taken from moduledata.
            let names_address = address + field(first)? as u64;
            let module =
                holders(layout, address).into_iter().find(|&at| word(layout, at + 8) == Some(names_address))?;
            table.text = word(layout, module + 8 * TEXT_WORD)?;
            let data_word = if version == Version::Go118 { 38 } else { 40 };
            table.data = word(layout, module + 8 * data_word)?;
        }
        Some(table)
    }

    fn entry(&self, index: usize) -> Option<Entry> {
        if self.version < Version::Go118 {
            let start = read_u64(self.functions, 16 * index)?;
            return Some(Entry { start, record: read_u64(self.functions, 16 * index + 8) });
        }
        let start = self.text.checked_add(read_u32(self.functions, 8 * index)?.into())?;
        Some(Entry { start, record: read_u32(self.functions, 8 * index + 4).map(u64::from) })
    }

    fn name(&self, offset: u32) -> Option<&'a str> {
        let rest = self.names.get(offset as usize..)?;
        let starts_here =
            self.version == Version::Go12 || self.names[..offset as usize].last().is_none_or(|&byte| byte == 0);
        if !starts_here {
            return None;
        }
        std::str::from_utf8(&rest[..memchr::memchr(0, rest)?]).ok()
    }

    /// The name offsets of the calls that were inlined into a function.
    fn inlined(&self, layout: &Layout, record: &[u8], size: u64) -> Option<Vec<u32>> {
        let InlineLayout { record_header: header, call_size, name_in_call } = match self.version {
            Version::Go120 => InlineLayout { record_header: 44, call_size: 16, name_in_call: 4 },
            Version::Go118 => InlineLayout { record_header: 40, call_size: 20, name_in_call: 12 },
            _ => return None,
        };
        let tables = read_u32(record, 28)? as usize;
        if tables <= PCDATA_INLINE_INDEX || usize::from(*record.get(header - 1)?) <= FUNCDATA_INLINE_TREE {
            return Some(Vec::new());
        }
        let indexes = read_u32(record, header + 4 * PCDATA_INLINE_INDEX)?;
        let tree = read_u32(record, header + 4 * (tables + FUNCDATA_INLINE_TREE))?;
        if indexes == 0 || tree == u32::MAX {
            return Some(Vec::new());
        }
        // Pairs of a zig-zag change of the value and a step of the program counter, ended by a change of zero.
        let mut pairs = gimli::EndianSlice::new(self.values.get(indexes as usize..)?, gimli::LittleEndian);
        let mut index = -1i64;
        let mut highest = -1;
        for pair in 0..=size {
            let change = gimli::Reader::read_uleb128_u32(&mut pairs).ok()?;
            if change == 0 && pair > 0 {
                break;
            }
            index += i64::from(change >> 1) ^ -i64::from(change & 1);
            highest = highest.max(index);
            gimli::Reader::skip_leb128(&mut pairs).ok()?;
        }
        if highest >= size as i64 {
            return None;
        }
        let tree = layout.memory.from(self.data.checked_add(tree.into())?)?;
        (0..(highest + 1) as usize).map(|call| read_u32(tree, call * call_size + name_in_call)).collect()
    }

    fn read(&self, layout: &Layout<'a>) -> Option<GoTable<'a>> {
        let mut symbols = Vec::new();
        let mut placed = HashSet::new();
        let mut name_bytes = 0;
        for index in 0..self.count {
            let Entry { start: address, record } = self.entry(index)?;
            let end = self.entry(index + 1)?.start;
            let record = self.records.get(usize::try_from(record?).ok()?..)?;
            let size = end.checked_sub(address)?;
            if !layout.is_code(address) || !layout.is_code(end.wrapping_sub(1)) {
                return None;
            }
            let own = read_u32(record, if self.version < Version::Go118 { 8 } else { 4 })?;
            let mut inlined = self.inlined(layout, record, size).unwrap_or_default();
            inlined.sort_unstable();
            inlined.dedup();
            if inlined.iter().any(|&offset| self.name(offset).is_none()) {
                inlined.clear();
            }
            for (position, offset) in std::iter::once(own).chain(inlined).enumerate() {
                let name = self.name(offset).filter(|name| name_bytes + name.len() < MAX_NAME_BYTES)?;
                name_bytes += name.len() + size_of::<Symbol>();
                placed.insert(name);
                let inlined = position > 0;
                symbols.push(Symbol { name: name.into(), address, size: if inlined { 0 } else { size }, inlined });
            }
        }
        let mut facts = RuntimeTable::default();
        if self.version > Version::Go12 {
            let names = self.names.split(|&byte| byte == 0).map(String::from_utf8_lossy);
            facts.unplaced =
                names.filter(|name| !name.is_empty() && !placed.contains(&**name)).map(String::from).collect();
        }
        let main_package = main_package(layout);
        // An obfuscator renames packages, and takes the build information out.
        facts.complete = self.version > Version::Go12 && main_package.is_some() && placed.contains("runtime.main");
        facts.main_package = main_package.unwrap_or_default();
        let has_runtime = placed.iter().any(|name| name.starts_with("runtime."));
        if has_runtime { Some(GoTable { symbols, facts }) } else { None }
    }
}

pub(crate) fn read<'a>(layout: &Layout<'a>) -> Option<GoTable<'a>> {
    const MAX_TRIES: usize = 64;
    let segments = &layout.memory.segments;
    if !segments.iter().any(|segment| memmem::find(segment.bytes, b"runtime.goexit\0").is_some()) {
        return None;
    }
    let magics = segments.iter().flat_map(|segment| {
        let places = memmem::find_iter(segment.bytes, b"\xff\xff\xff\0\0").filter(|&at| at % 4 == 1);
        places.map(|at| segment.address + at as u64 - 1)
    });
    magics.filter_map(|address| Table::open(layout, address)).take(MAX_TRIES).find_map(|table| table.read(layout))
}
