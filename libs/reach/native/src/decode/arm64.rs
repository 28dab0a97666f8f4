//! arm64. Its few relevant encodings are matched by mask, which is many times faster than a full decoder.

use super::{Convention, Decoder, Disassembled, Event, Held, Kind, Known, Register, Transfer};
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
    CallThrough(usize),
    JumpThrough(usize),
    Page(u64),
    Address(u64),
    Literal(u64),
    Add(u64),
    /// A load of 64 bits from a base register and an offset.
    Load(u64),
    /// Puts a number into a register, and leaves the bits of `keep` as they were.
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
        _ if is(0xfeff_f000, 0xd63f_0000) => Op::CallThrough(field(word, 5)),
        _ if is(0xfeff_f000, 0xd61f_0000) => Op::JumpThrough(field(word, 5)),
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

/// Each instruction's address, with the instruction.
fn words(bytes: &[u8], start: u64) -> impl Iterator<Item = (u64, u32)> {
    let skip = (start.next_multiple_of(4) - start) as usize;
    let words = bytes.get(skip..).unwrap_or_default().as_chunks().0.iter().map(|&word| u32::from_le_bytes(word));
    (start + skip as u64..).step_by(4).zip(words)
}

type Registers = [Register; 32];

pub(super) fn sweep(out: &mut Decoder, bytes: &[u8], start: u64) {
    let mut registers: Registers = [None; 32];
    let layout = out.layout;
    // The file is loaded at a fixed address, so a plain number may be a pointer.
    let is_fixed = !layout.unmarked_pointers.is_empty();
    for (site, word) in words(bytes, start) {
        if !out.instructions.insert(site) || out.events.len() > super::MAX_EVENTS {
            return;
        }
        let destination = field(word, 0);
        let base = field(word, 5);
        let mut refer = |kind, address| out.emit(site, 4, kind, address);
        let written = match decode(word, site) {
            Op::Transfer(kind, target) => {
                transfer(out, &mut registers, site, Transfer { kind, target });
                continue;
            }
            Op::CallThrough(register) => {
                let call = Transfer::call_through(registers[register]);
                transfer(out, &mut registers, site, call);
                continue;
            }
            Op::JumpThrough(register) => {
                let jump = Transfer::jump_through(registers[register]);
                transfer(out, &mut registers, site, jump);
                continue;
            }
            Op::Padding => {
                refer(Kind::Padding, site + 4);
                continue;
            }
            Op::SystemCall => {
                if let Some(Known { held: Held::Constant(call), .. }) = registers[8]
                    && EXECVE.contains(&call)
                {
                    refer(Kind::Execve, 0);
                }
                registers[0] = None;
                continue;
            }
            Op::Page(page) => Some(Known::constant(page, site)),
            Op::Address(address) => {
                refer(Kind::Take, address);
                Some(Known::constant(address, site))
            }
            Op::Literal(address) => {
                refer(Kind::Load, address);
                if is_fixed && let Some(value) = layout.memory.u64(address) {
                    refer(Kind::Number, value);
                }
                Some(Known::loaded(address, site))
            }
            Op::Add(offset) => match registers[base] {
                Some(Known { held: Held::Constant(origin), since }) => {
                    refer(Kind::Take, origin.wrapping_add(offset));
                    Some(Known::constant(origin.wrapping_add(offset), since))
                }
                _ => None,
            },
            Op::Load(offset) => match registers[base] {
                Some(Known { held: Held::Constant(origin), since }) => {
                    refer(Kind::Load, origin.wrapping_add(offset));
                    Some(Known::loaded(origin.wrapping_add(offset), since))
                }
                _ => None,
            },
            Op::MoveWide { value, keep: 0 } => Some(Known::constant(value, site)),
            Op::MoveWide { value, keep } => match registers[destination] {
                Some(Known { held: Held::Constant(old), since }) => {
                    if is_fixed {
                        refer(Kind::Number, old & keep | value);
                    }
                    Some(Known::constant(old & keep | value, since))
                }
                _ => None,
            },
            Op::Move(source) => registers[source],
            Op::Other => {
                forget_written(&mut registers, word);
                continue;
            }
        };
        registers[destination] = if destination == STACK { None } else { written };
    }
}

/// Emits a call, a jump or a return, and forgets the registers that may differ after it.
#[inline]
fn transfer(out: &mut Decoder, registers: &mut Registers, site: u64, Transfer { kind, target }: Transfer) {
    out.transfer(Event { site, target, kind, length: 4 }, || std::array::from_fn(|number| registers[number]));
    if kind == Kind::Branch {
        return;
    }
    if kind.is_call() && out.convention != Convention::Go {
        registers[..19].fill(None);
        return;
    }
    // A page that was computed early serves the blocks after a return too.
    for register in registers {
        let holds_page = matches!(register, Some(Known { held: Held::Constant(page), .. }) if *page % PAGE == 0);
        if !holds_page {
            *register = None;
        }
    }
}

/// Forgets the registers that an instruction which is not followed may write.
#[inline]
fn forget_written(registers: &mut Registers, word: u32) {
    let is_memory = word & 0x0a00_0000 == 0x0800_0000;
    let has_plain_offset = word & 0x3b00_0000 == 0x3900_0000 || word & 0x3b80_0000 == 0x2900_0000;
    let is_plain_store = is_memory && has_plain_offset && word >> 22 & 3 == 0;
    if is_plain_store {
        return;
    }
    // A pair has a second destination, and other forms write their base or a status register.
    if is_memory && word >> 28 & 1 == 0 {
        registers[field(word, 10)] = None;
    }
    if is_memory && !has_plain_offset {
        registers[field(word, 5)] = None;
        registers[field(word, 16)] = None;
    }
    registers[field(word, 0)] = None;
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
    let mut pages = BTreeSet::new();
    let mut used = BTreeSet::new();
    let mut added = BTreeSet::new();
    let mut loaded = BTreeSet::new();
    let mut last_page = [None; 32];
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
                if matters {
                    last_page[field(word, 0)] = Some(page);
                    pages.insert(page);
                } else {
                    last_page[field(word, 0)] = None;
                }
            }
            Op::Add(offset) if base != STACK => {
                added.insert(offset);
            }
            Op::Load(offset) if base != STACK => {
                loaded.insert(offset);
            }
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
