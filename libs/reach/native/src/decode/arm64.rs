//! arm64. Its few relevant encodings are matched by mask, which is many times faster than a full decoder.

use super::{Convention, Decoder, Disassembled, Event, Held, Kind, Register, through};
use crate::format::Layout;
use std::collections::BTreeSet;
use std::ops::Range;
use yaxpeax_arch::{Decoder as _, U8Reader};

const EXECVE: [u64; 2] = [221, 281];
const NOP: u32 = 0xd503_201f;
const STACK: usize = 31;
pub(crate) const PAGE: u64 = 4096;

enum Op {
    Transfer(Kind, u64),
    Through {
        register: usize,
        is_call: bool,
    },
    Page(u64),
    Address(u64),
    Literal(u64),
    Add(u64),
    /// A load of 64 bits from a base register and an offset.
    Load(u64),
    MoveWide {
        value: u64,
        keep: u64,
    },
    Move(usize),
    SystemCall,
    Padding,
    Other,
}

fn signed(word: u32, low: u32, bits: u32) -> u64 {
    (i64::from((word << (32 - low - bits)) as i32) >> (32 - bits)) as u64
}

fn field(word: u32, low: u32) -> usize {
    (word >> low & 31) as usize
}

fn decode(word: u32, site: u64) -> Op {
    let near = |low, bits| site.wrapping_add(signed(word, low, bits) << 2);
    let distance = signed(word, 5, 19) << 2 | u64::from(word >> 29 & 3);
    let is = |mask: u32, value: u32| word & mask == value;
    match word {
        0 | NOP => Op::Padding,
        _ if is(0xfc00_0000, 0x9400_0000) => Op::Transfer(Kind::Call, near(0, 26)),
        _ if is(0xfc00_0000, 0x1400_0000) => Op::Transfer(Kind::Jump, near(0, 26)),
        _ if is(0xff00_0000, 0x5400_0000) || is(0x7e00_0000, 0x3400_0000) => Op::Transfer(Kind::Branch, near(5, 19)),
        _ if is(0x7e00_0000, 0x3600_0000) => Op::Transfer(Kind::Branch, near(5, 14)),
        _ if is(0xfeff_f000, 0xd65f_0000) => Op::Transfer(Kind::Return, 0),
        _ if is(0xfedf_f000, 0xd61f_0000) => Op::Through { register: field(word, 5), is_call: word >> 21 & 1 == 1 },
        _ if is(0xffe0_001f, 0xd420_0000) || is(0xffff_0000, 0) => Op::Transfer(Kind::Trap, 0),
        _ if is(0xffe0_001f, 0xd400_0001) => Op::SystemCall,
        _ if is(0x9f00_0000, 0x9000_0000) => Op::Page((site & !(PAGE - 1)).wrapping_add(distance << 12)),
        _ if is(0x9f00_0000, 0x1000_0000) => Op::Address(site.wrapping_add(distance)),
        _ if is(0xff00_0000, 0x5800_0000) => Op::Literal(near(5, 19)),
        _ if is(0xffc0_0000, 0x9100_0000) => Op::Add(u64::from(word >> 10 & 0xfff)),
        _ if is(0xffc0_0000, 0xf940_0000) => Op::Load(u64::from(word >> 10 & 0xfff) * 8),
        _ if is(0x5f80_0000, 0x5280_0000) => {
            let shift = 16 * (word >> 21 & 3);
            let keep = if word >> 29 & 1 == 1 { !(0xffff << shift) } else { 0 };
            Op::MoveWide { value: u64::from(word >> 5 & 0xffff) << shift, keep }
        }
        _ if is(0xffe0_ffe0, 0xaa00_03e0) => Op::Move(field(word, 16)),
        _ => Op::Other,
    }
}

fn words(bytes: &[u8], start: u64) -> impl Iterator<Item = (u64, u32)> {
    let skip = (start.next_multiple_of(4) - start) as usize;
    let words = bytes.get(skip..).unwrap_or_default().as_chunks().0.iter().map(|&word| u32::from_le_bytes(word));
    (start + skip as u64..).step_by(4).zip(words)
}

pub(super) fn sweep(out: &mut Decoder, bytes: &[u8], start: u64) {
    let mut registers: [Register; 32] = [None; 32];
    let (layout, is_fixed) = (out.layout, !out.layout.unmarked_pointers.is_empty());
    for (site, word) in words(bytes, start) {
        if !out.instructions.insert(site) || out.events.len() > super::MAX_EVENTS {
            return;
        }
        let (target, base) = (field(word, 0), field(word, 5));
        let constant = |number: usize| match registers[number] {
            Some((Held::Constant(value), since)) => Some((value, since)),
            _ => None,
        };
        let mut refer = |kind, address| out.emit(site, 4, kind, address);
        let value = match decode(word, site) {
            op @ (Op::Transfer(..) | Op::Through { .. }) => {
                let (kind, target) = match op {
                    Op::Through { register, is_call } => through(registers[register], is_call),
                    Op::Transfer(kind, target) => (kind, target),
                    _ => continue,
                };
                out.transfer(Event { site, target, kind, length: 4 }, || {
                    std::array::from_fn(|number| registers[number])
                });
                match kind {
                    Kind::Branch => {}
                    _ if kind.is_call() && out.convention != Convention::Go => registers[..19].fill(None),
                    // A page that was computed early serves the blocks after a return too.
                    _ => registers.iter_mut().for_each(|r| {
                        *r = r.filter(|(held, _)| matches!(held, Held::Constant(page) if page % PAGE == 0))
                    }),
                }
                continue;
            }
            Op::Padding => {
                refer(Kind::Padding, site + 4);
                continue;
            }
            Op::SystemCall => {
                constant(8).filter(|(call, _)| EXECVE.contains(call)).inspect(|_| refer(Kind::Execve, 0));
                registers[0] = None;
                continue;
            }
            Op::Page(page) => Some((Held::Constant(page), site)),
            Op::Address(address) => {
                refer(Kind::Take, address);
                Some((Held::Constant(address), site))
            }
            Op::Literal(address) => {
                refer(Kind::Load, address);
                layout.memory.u64(address).filter(|_| is_fixed).inspect(|&value| refer(Kind::Number, value));
                Some((Held::Loaded(address), site))
            }
            Op::Add(offset) => constant(base).map(|(origin, since)| {
                refer(Kind::Take, origin.wrapping_add(offset));
                (Held::Constant(origin.wrapping_add(offset)), since)
            }),
            Op::Load(offset) => constant(base).map(|(origin, since)| {
                refer(Kind::Load, origin.wrapping_add(offset));
                (Held::Loaded(origin.wrapping_add(offset)), since)
            }),
            Op::MoveWide { value, keep: 0 } => Some((Held::Constant(value), site)),
            Op::MoveWide { value, keep } => constant(target).map(|(old, since)| {
                is_fixed.then(|| refer(Kind::Number, old & keep | value));
                (Held::Constant(old & keep | value), since)
            }),
            Op::Move(source) => registers[source],
            Op::Other => {
                let is_memory = word & 0x0a00_0000 == 0x0800_0000;
                let has_plain_offset = word & 0x3b00_0000 == 0x3900_0000 || word & 0x3b80_0000 == 0x2900_0000;
                if is_memory && has_plain_offset && word >> 22 & 3 == 0 {
                    continue;
                }
                // A pair has a second destination, and other forms write their base or a status register.
                if is_memory && word >> 28 & 1 == 0 {
                    registers[field(word, 10)] = None;
                }
                if is_memory && !has_plain_offset {
                    (registers[base], registers[field(word, 16)]) = (None, None);
                }
                None
            }
        };
        registers[target] = value.filter(|_| target != STACK);
    }
}

/// Addresses that a function may form from a page and an offset.
#[derive(Default)]
pub(crate) struct Guesses {
    pub addresses: Vec<u64>,
    /// Pages that the function computes and never uses: code that was moved out of it may add any offset.
    pub unused_pages: Vec<u64>,
}

/// Pairs every page of code or slots with every offset, since the two halves of an address may be far apart, on
/// different paths, or joined through the stack.
pub(crate) fn guesses(layout: &Layout, range: Range<u64>) -> Guesses {
    let (mut pages, mut used) = (BTreeSet::new(), BTreeSet::new());
    let (mut added, mut loaded, mut last_page) = (BTreeSet::new(), BTreeSet::new(), [None; 32]);
    let touches =
        |page: u64, ranges: &[Range<u64>]| ranges.iter().any(|r| r.start < page.saturating_add(PAGE) && page < r.end);
    for (site, word) in words(layout.memory.range(range.clone()).unwrap_or_default(), range.start) {
        let base = field(word, 5);
        let op = decode(word, site);
        if matches!(op, Op::Add(_) | Op::Load(_) | Op::Other) {
            used.extend(last_page[base]);
        }
        match op {
            Op::Page(page) => {
                let matters = [&layout.code, &layout.stubs, &layout.slots].iter().any(|ranges| touches(page, ranges));
                last_page[field(word, 0)] = matters.then_some(page);
                pages.extend(matters.then_some(page));
            }
            Op::Add(offset) if base != STACK => drop(added.insert(offset)),
            Op::Load(offset) if base != STACK => drop(loaded.insert(offset)),
            _ => {}
        }
    }
    let mut addresses = Vec::new();
    for &page in &pages {
        addresses.extend(added.iter().map(|offset| page + offset));
        addresses.extend(loaded.iter().map(|offset| page + offset).filter(|&address| layout.is_slot(address)));
    }
    Guesses { addresses, unused_pages: pages.difference(&used).copied().collect() }
}

pub(super) fn disassemble(bytes: &[u8], address: u64) -> Option<Disassembled> {
    let mut text = yaxpeax_arm::armv8::a64::InstDecoder::default().decode(&mut U8Reader::new(bytes)).ok()?.to_string();
    let word = u32::from_le_bytes(*bytes.first_chunk()?);
    // The disassembler writes a target as a distance from `$`, and an address is easier to follow.
    if let Op::Transfer(_, target) | Op::Address(target) = decode(word, address)
        && let Some((head, _distance)) = text.split_once('$')
    {
        text = format!("{head}{target:#x}");
    }
    Some(Disassembled { length: 4, text })
}
