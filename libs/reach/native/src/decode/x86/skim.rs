//! Reads the common instructions by table, at a fraction of the cost of decoding them.
//!
//! No opcode is described here. The first time that a form of instruction is met, the decoder is shown samples of it, and
//! the form is skimmed only if they all agree. So the table is the same whatever has been read before.

use super::{decoder_at, immediate, is_padding, registers::is_followed};
use iced_x86::{Mnemonic, OpKind, Register as Name};
use std::hint::select_unpredictable;
use std::sync::atomic::{AtomicU16, Ordering::Relaxed};

/// Holds the longest instruction.
pub(super) type Window = [u8; 16];

/// The kinds of header: a prefix, a REX and an opcode map, and then the same with a vector length for VEX.
const LEGACY_ROWS: usize = 4 * 3 * 4;
const ROWS: usize = LEGACY_ROWS + 4 * 4 * 4;
/// In each row, an opcode and the `reg` field of the byte after it, for a memory and for a register operand.
const COLUMNS: usize = 256 * 16;
const PREFIXES: [u8; 3] = [0x66, 0xf3, 0xf2];
const ESCAPES: [&[u8]; 4] = [&[], &[0x0f], &[0x0f, 0x38], &[0x0f, 0x3a]];

/// Zero for a form that has not been met.
static FORMS: [AtomicU16; ROWS * COLUMNS] = [const { AtomicU16::new(0) }; ROWS * COLUMNS];

/// Some flags, over the number of bytes after the opcode. That leaves out what a memory operand's address takes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Form(u16);

impl Form {
    const TAIL: u16 = 0xf;
    const NEEDS_DECODER: u16 = 1 << 4;
    const MET: u16 = 1 << 5;
    pub const MEMORY: u16 = 1 << 6;
    pub const LEA: u16 = 1 << 7;
    pub const WIDE_IMMEDIATE: u16 = 1 << 8;
    /// No register is known after it.
    pub const FORGETS: u16 = 1 << 9;
    pub const CALL: u16 = 1 << 10;
    pub const JUMP: u16 = 1 << 11;
    pub const BRANCH: u16 = 1 << 12;

    pub fn has(self, flags: u16) -> bool {
        self.0 & flags != 0
    }
}

pub(super) struct Skimmed {
    pub form: Form,
    pub length: usize,
    /// Its memory operand counts from the next instruction.
    pub is_relative: bool,
    /// Where the bytes after the opcode start.
    operands: usize,
}

impl Skimmed {
    /// From the next instruction to the target of a call or jump.
    pub fn distance(&self, window: &Window) -> u64 {
        signed(&window[self.operands..self.length])
    }

    /// The number in a memory operand's address.
    pub fn displacement(&self, window: &Window) -> u64 {
        let (modrm, sib) = (window[self.operands], window[self.operands + 1]);
        let address = &window[self.operands + 1..][..address_bytes(modrm, sib)];
        signed(&address[usize::from(modrm & 7 == 4)..])
    }
}

fn signed(bytes: &[u8]) -> u64 {
    match *bytes {
        [byte] => byte as i8 as u64,
        [a, b, c, d] => i32::from_le_bytes([a, b, c, d]) as u64,
        _ => 0,
    }
}

/// The index byte and the displacement that follow the ModRM of a memory operand.
#[inline(always)]
fn address_bytes(modrm: u8, sib: u8) -> usize {
    let (mode, has_index) = (modrm >> 6, modrm & 7 == 4);
    let base = select_unpredictable(has_index, sib, modrm) & 7;
    usize::from(has_index) + usize::from(mode == 1) + 4 * usize::from((mode == 2) | ((mode == 0) & (base == 5)))
}

/// An instruction's row, the place of its opcode, and the bytes from there on. The common prefixes cannot be
/// foretold, so they take no branch.
#[inline(always)]
fn header(word: u64) -> Option<(usize, usize, u64)> {
    let vex = |map: u8, last: u8| LEGACY_ROWS + usize::from(map << 4 | (last >> 7) << 3 | last & 7);
    let [first, second, third, ..] = word.to_le_bytes();
    if first & 0xfe == 0xc4 {
        return match (first, second & 0x1f) {
            (0xc5, _) => Some((vex(1, second & 0x7f), 2, word >> 16)),
            (_, map @ 1..=3) => Some((vex(map, third), 3, word >> 24)),
            _ => None,
        };
    }
    let (mut rest, mut place) = (word, 0);
    let mut take = |mask: u8, value: u8| {
        let (byte, is_there) = (rest as u8, rest as u8 & mask == value);
        (rest, place) = (select_unpredictable(is_there, rest >> 8, rest), place + usize::from(is_there));
        (usize::from(is_there), byte)
    };
    let (has_prefix, _) = if first & 0xfe == 0xf2 { take(0, 0) } else { take(0xff, PREFIXES[0]) };
    let prefix = has_prefix + usize::from(first == PREFIXES[1]) + 2 * usize::from(first == PREFIXES[2]);
    let (has_rex, rex) = take(0xf0, 0x40);
    let (mut map, _) = take(0xff, 0x0f);
    if (map == 1) & (rest as u8 & 0xfd == 0x38) {
        std::hint::cold_path();
        (map, rest, place) = (2 + usize::from(rest as u8 == 0x3a), rest >> 8, place + 1);
    }
    Some(((prefix * 3 + has_rex + usize::from(rex & 0xf8 == 0x48)) * 4 + map, place, rest))
}

/// `None` for an instruction that needs the decoder.
#[inline(always)]
pub(super) fn skim(window: &Window) -> Option<Skimmed> {
    let word = u128::from_le_bytes(*window) as u64;
    let (row, place, rest) = header(word)?;
    let [opcode, modrm, sib, ..] = rest.to_le_bytes();
    let column = usize::from(opcode) << 4 | usize::from(modrm >= 0xc0) << 3 | usize::from(modrm >> 3 & 7);
    let mut form = Form(FORMS[row * COLUMNS + column].load(Relaxed));
    if form.0 & (Form::MET | Form::NEEDS_DECODER) != Form::MET {
        form = if form.has(Form::MET) { form } else { learn(row, column) };
        if form.has(Form::NEEDS_DECODER) {
            return None;
        }
    }
    let address = select_unpredictable(form.has(Form::MEMORY), address_bytes(modrm, sib), 0);
    let length = place + 1 + usize::from(form.0 & Form::TAIL) + address;
    Some(Skimmed { form, length, is_relative: form.has(Form::MEMORY) & (modrm & 0xc7 == 5), operands: place + 1 })
}

#[cold]
fn learn(row: usize, column: usize) -> Form {
    let (opcode, reg) = ((column >> 4) as u8, (column as u8 & 7) << 3);
    let is_prefix = row < LEGACY_ROWS
        && row.is_multiple_of(4)
        && matches!(opcode, 0x26 | 0x2e | 0x36 | 0x3e | 0x40..=0x4f | 0x62 | 0x64..=0x67 | 0x8f | 0xc4 | 0xc5 | 0xf0..=0xf3);
    let operands: &[u8] =
        if column & 8 == 0 { &[0x00, 0x05, 0x44, 0x83] } else { &[0xc0, 0xc1, 0xc2, 0xc3, 0xc4, 0xc5, 0xc6, 0xc7] };
    let headers = [false, true].map(|high| header_of(row, high));
    let mut forms = headers.iter().flat_map(|header| operands.iter().map(|modrm| form_of(header, opcode, modrm | reg)));
    let first = forms.next().flatten().filter(|&first| !is_prefix && forms.all(|form| form == Some(first)));
    let form = first.unwrap_or(Form::NEEDS_DECODER) | Form::MET;
    FORMS[row * COLUMNS + column].store(form, Relaxed);
    Form(form)
}

/// The bytes before a row's opcodes, with each of their register fields at its lowest or its highest.
fn header_of(row: usize, high: bool) -> Vec<u8> {
    if let Some(vex) = row.checked_sub(LEGACY_ROWS).map(|vex| vex as u8) {
        let (map, last) = (vex >> 4, (vex & 8) << 4 | vex & 7);
        return if high { vec![0xc4, map, last] } else { vec![0xc4, map | 0xe0, last | 0x78] };
    }
    let prefix = (row / 12).checked_sub(1).map(|prefix| PREFIXES[prefix]);
    let rex = [None, Some(0x40), Some(0x48)][row / 4 % 3].map(|rex| if high { rex | 7 } else { rex });
    prefix.into_iter().chain(rex).chain(ESCAPES[row % 4].iter().copied()).collect()
}

/// What the decoder makes of one sample.
fn form_of(header: &[u8], opcode: u8, modrm: u8) -> Option<u16> {
    let mut sample = Window::default();
    sample[..header.len()].copy_from_slice(header);
    sample[header.len()..][..2].copy_from_slice(&[opcode, modrm]);
    let instruction = decoder_at(&sample, 0).decode();
    let mnemonic = instruction.mnemonic();
    let has_memory = instruction.op_kinds().any(|kind| kind == OpKind::Memory);
    let address = if has_memory { address_bytes(modrm, 0) } else { 0 };
    let tail = instruction.len().checked_sub(header.len() + 1 + address)?;
    let is_unusual = instruction.is_invalid()
        || (has_memory && (modrm >= 0xc0 || tail == 0))
        || (instruction.memory_base() == Name::RIP) != (has_memory && modrm & 0xc7 == 5)
        || instruction.op1_kind() == OpKind::Immediate64;
    let role = match (instruction.op0_kind(), mnemonic) {
        _ if is_unusual || is_padding(mnemonic) || mnemonic == Mnemonic::Syscall => return None,
        (OpKind::NearBranch64, _) if tail != 1 && tail != 4 => return None,
        (OpKind::NearBranch64, Mnemonic::Call) => Form::CALL,
        (OpKind::NearBranch64, Mnemonic::Jmp) => Form::JUMP | Form::FORGETS,
        (OpKind::NearBranch64, _) => Form::BRANCH,
        (_, Mnemonic::Call | Mnemonic::Jmp) => return None,
        _ if super::exit(mnemonic).is_some() => return None,
        (_, Mnemonic::Lea) => Form::LEA,
        _ if is_followed(mnemonic) => 0,
        _ => Form::FORGETS,
    };
    let flag = |is_set: bool, flag: u16| if is_set { flag } else { 0 };
    Some(
        tail as u16
            | role
            | flag(has_memory, Form::MEMORY)
            | flag(immediate(&instruction).is_some(), Form::WIDE_IMMEDIATE),
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    fn agrees_with_the_decoder(window: &Window) -> bool {
        let Some(skimmed @ Skimmed { form, length, is_relative, .. }) = skim(window) else { return false };
        let decoded = decoder_at(window, 0).decode();
        let (mnemonic, is_direct) = (decoded.mnemonic(), decoded.op0_kind() == OpKind::NearBranch64);
        let is_unusual = decoded.is_invalid() || is_padding(mnemonic) || super::super::exit(mnemonic).is_some();
        let from_next = |distance: u64| distance.wrapping_add(length as u64);
        let displacement = form.has(Form::MEMORY).then(|| skimmed.displacement(window));
        let read = (
            (length, false, is_relative, form.has(Form::WIDE_IMMEDIATE)),
            displacement.map(|number| if is_relative { from_next(number) } else { number }),
            form.has(Form::CALL | Form::JUMP | Form::BRANCH).then(|| from_next(skimmed.distance(window))),
            [Form::LEA, Form::CALL, Form::JUMP, Form::FORGETS].map(|flag| form.has(flag)),
        );
        let forgets = mnemonic == Mnemonic::Jmp || !(is_direct || is_followed(mnemonic));
        let expected = (
            (decoded.len(), is_unusual, decoded.memory_base() == Name::RIP, immediate(&decoded).is_some()),
            decoded.op_kinds().any(|kind| kind == OpKind::Memory).then(|| decoded.memory_displacement64()),
            is_direct.then(|| decoded.near_branch64()),
            [mnemonic == Mnemonic::Lea, mnemonic == Mnemonic::Call, mnemonic == Mnemonic::Jmp, forgets],
        );
        assert_eq!(read, expected, "{:?} in {window:02x?}", decoded.code());
        true
    }

    #[test]
    fn every_form_is_skimmed_as_it_is_decoded_whatever_its_operands() {
        let mut noise = 1u128;
        let mut skimmed = 0;
        for (row, column) in (0..ROWS).flat_map(|row| (0..COLUMNS * 12).map(move |trial| (row, trial / 12))) {
            noise = noise.wrapping_mul(0x2360_ed05_1fc6_5da4_4385_df64_9fcc_f645).wrapping_add(1);
            let (mut window, mut header) = ((noise ^ noise >> 64).to_le_bytes(), header_of(row, false));
            match &mut header[..] {
                [0xc4, map, last] if *map == 0xe1 && *last < 0x80 && window[15] < 0x80 => {
                    header = vec![0xc5, *last ^ (window[14] & 0xf8)]
                }
                [0xc4, map, last] => (*map, *last) = (*map ^ (window[13] & 0xe0), *last ^ (window[14] & 0x78)),
                legacy => legacy.iter_mut().filter(|byte| **byte & 0xf0 == 0x40).for_each(|rex| *rex |= window[14] & 7),
            }
            let mode = if column & 8 == 0 { window[12] % 3 } else { 3 };
            header.extend([(column >> 4) as u8, mode << 6 | (column as u8 & 7) << 3 | window[11] & 7]);
            window[..header.len()].copy_from_slice(&header);
            skimmed += usize::from(agrees_with_the_decoder(&window));
        }
        assert!(skimmed > 500_000, "{skimmed}");
    }
}
