//! Reads the common instructions by table, at a fraction of the cost of decoding them.
//!
//! No opcode is described here. The first time that a form of instruction is met, the decoder is shown samples of it,
//! and the form is skimmed only if they all agree. So the table is the same whatever has been read before.
//!
//! This is the hottest code of a scan, and a processor cannot predict which prefixes an instruction has. So lengths are
//! computed from booleans, where other code would branch on them.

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
        let modrm = window[self.operands];
        let sib = window[self.operands + 1];
        let address = &window[self.operands + 1..][..address_bytes(modrm, sib)];
        let has_index = modrm & 7 == 4;
        signed(if has_index { &address[1..] } else { address })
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
    let mode = modrm >> 6;
    let has_index = modrm & 7 == 4;
    let base = select_unpredictable(has_index, sib, modrm) & 7;
    let has_short_displacement = mode == 1;
    let has_long_displacement = (mode == 2) | ((mode == 0) & (base == 5));
    usize::from(has_index) + usize::from(has_short_displacement) + 4 * usize::from(has_long_displacement)
}

/// An instruction's first eight bytes, read from the front.
struct Cursor {
    /// How many bytes have been read.
    position: usize,
    rest: u64,
}

impl Cursor {
    #[inline(always)]
    fn peek(&self) -> u8 {
        self.rest as u8
    }

    /// Steps over the next byte if the condition holds, and returns how many bytes that was.
    #[inline(always)]
    fn skip_if(&mut self, condition: bool) -> usize {
        let skipped = usize::from(condition);
        self.rest = select_unpredictable(condition, self.rest >> 8, self.rest);
        self.position += skipped;
        skipped
    }
}

/// What comes before an instruction's opcode.
struct Header {
    row: usize,
    at_opcode: Cursor,
}

#[inline(always)]
fn header(word: u64) -> Option<Header> {
    let vex = |map: u8, last: u8, length: usize| Header {
        row: LEGACY_ROWS + usize::from(map << 4 | (last >> 7) << 3 | last & 7),
        at_opcode: Cursor { position: length, rest: word >> (8 * length) },
    };
    let [first, second, third, ..] = word.to_le_bytes();
    if first & 0xfe == 0xc4 {
        return match (first, second & 0x1f) {
            (0xc5, _) => Some(vex(1, second & 0x7f, 2)),
            (_, map @ 1..=3) => Some(vex(map, third, 3)),
            _ => None,
        };
    }
    let mut cursor = Cursor { position: 0, rest: word };
    // These number the prefix from 0 to 3, and the REX byte as none, without W, or with W.
    let has_prefix = cursor.skip_if((first & 0xfe == 0xf2) | (first == PREFIXES[0]));
    let prefix = has_prefix + usize::from(first == PREFIXES[1]) + 2 * usize::from(first == PREFIXES[2]);
    let rex_byte = cursor.peek();
    let rex = cursor.skip_if(rex_byte & 0xf0 == 0x40) + usize::from(rex_byte & 0xf8 == 0x48);
    let mut map = cursor.skip_if(cursor.peek() == 0x0f);
    if (map == 1) & (cursor.peek() & 0xfd == 0x38) {
        std::hint::cold_path();
        map = if cursor.peek() == 0x3a { 3 } else { 2 };
        cursor.rest >>= 8;
        cursor.position += 1;
    }
    Some(Header { row: (prefix * 3 + rex) * 4 + map, at_opcode: cursor })
}

/// `None` for an instruction that needs the decoder.
#[inline(always)]
pub(super) fn skim(window: &Window) -> Option<Skimmed> {
    let word = u128::from_le_bytes(*window) as u64;
    let Header { row, at_opcode } = header(word)?;
    let [opcode, modrm, sib, ..] = at_opcode.rest.to_le_bytes();
    let column = usize::from(opcode) << 4 | usize::from(modrm >= 0xc0) << 3 | usize::from(modrm >> 3 & 7);
    let mut form = Form(FORMS[row * COLUMNS + column].load(Relaxed));
    if form.0 & (Form::MET | Form::NEEDS_DECODER) != Form::MET {
        if !form.has(Form::MET) {
            form = learn(row, column);
        }
        if form.has(Form::NEEDS_DECODER) {
            return None;
        }
    }
    let address = select_unpredictable(form.has(Form::MEMORY), address_bytes(modrm, sib), 0);
    let operands = at_opcode.position + 1;
    let length = operands + usize::from(form.0 & Form::TAIL) + address;
    Some(Skimmed { form, length, is_relative: form.has(Form::MEMORY) & (modrm & 0xc7 == 5), operands })
}

#[cold]
fn learn(row: usize, column: usize) -> Form {
    let opcode = (column >> 4) as u8;
    let reg = (column as u8 & 7) << 3;
    let is_prefix = row < LEGACY_ROWS
        && row.is_multiple_of(4)
        && matches!(opcode, 0x26 | 0x2e | 0x36 | 0x3e | 0x40..=0x4f | 0x62 | 0x64..=0x67 | 0x8f | 0xc4 | 0xc5 | 0xf0..=0xf3);
    let operands: &[u8] =
        if column & 8 == 0 { &[0x00, 0x05, 0x44, 0x83] } else { &[0xc0, 0xc1, 0xc2, 0xc3, 0xc4, 0xc5, 0xc6, 0xc7] };
    let headers = [header_of(row, Fields::Lowest), header_of(row, Fields::Highest)];
    let mut forms = headers.iter().flat_map(|header| operands.iter().map(|modrm| form_of(header, opcode, modrm | reg)));
    let agreed = match forms.next().flatten() {
        Some(first) if !is_prefix && forms.all(|form| form == Some(first)) => first,
        _ => Form::NEEDS_DECODER,
    };
    let form = agreed | Form::MET;
    FORMS[row * COLUMNS + column].store(form, Relaxed);
    Form(form)
}

/// How the register fields of a sample's header are set.
#[derive(Clone, Copy)]
enum Fields {
    Lowest,
    Highest,
}

/// The bytes before a row's opcodes.
fn header_of(row: usize, fields: Fields) -> Vec<u8> {
    if let Some(vex) = row.checked_sub(LEGACY_ROWS).map(|vex| vex as u8) {
        let map = vex >> 4;
        let last = (vex & 8) << 4 | vex & 7;
        // VEX stores its register fields inverted.
        return match fields {
            Fields::Lowest => vec![0xc4, map | 0xe0, last | 0x78],
            Fields::Highest => vec![0xc4, map, last],
        };
    }
    let mut header = Vec::new();
    if let Some(prefix) = (row / 12).checked_sub(1) {
        header.push(PREFIXES[prefix]);
    }
    let register_bits = match fields {
        Fields::Lowest => 0,
        Fields::Highest => 7,
    };
    match row / 4 % 3 {
        1 => header.push(0x40 | register_bits),
        2 => header.push(0x48 | register_bits),
        _ => {}
    }
    header.extend(ESCAPES[row % 4]);
    header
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
    let mut form = tail as u16 | role;
    if has_memory {
        form |= Form::MEMORY;
    }
    if immediate(&instruction).is_some() {
        form |= Form::WIDE_IMMEDIATE;
    }
    Some(form)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[derive(Debug, PartialEq)]
    struct Reading {
        length: usize,
        /// The instruction is invalid, is padding, or ends the flow with no target.
        is_unusual: bool,
        is_relative: bool,
        has_wide_immediate: bool,
        address: Option<u64>,
        target: Option<u64>,
        is_lea: bool,
        is_call: bool,
        is_jump: bool,
        forgets: bool,
    }

    fn as_skimmed(skimmed: &Skimmed, window: &Window) -> Reading {
        let &Skimmed { form, length, is_relative, .. } = skimmed;
        let origin = if is_relative { length as u64 } else { 0 };
        let is_direct = form.has(Form::CALL | Form::JUMP | Form::BRANCH);
        Reading {
            length,
            is_unusual: false,
            is_relative,
            has_wide_immediate: form.has(Form::WIDE_IMMEDIATE),
            address: if form.has(Form::MEMORY) {
                Some(skimmed.displacement(window).wrapping_add(origin))
            } else {
                None
            },
            target: if is_direct { Some(skimmed.distance(window).wrapping_add(length as u64)) } else { None },
            is_lea: form.has(Form::LEA),
            is_call: form.has(Form::CALL),
            is_jump: form.has(Form::JUMP),
            forgets: form.has(Form::FORGETS),
        }
    }

    fn as_decoded(window: &Window) -> Reading {
        let decoded = decoder_at(window, 0).decode();
        let mnemonic = decoded.mnemonic();
        let is_direct = decoded.op0_kind() == OpKind::NearBranch64;
        let has_memory = decoded.op_kinds().any(|kind| kind == OpKind::Memory);
        Reading {
            length: decoded.len(),
            is_unusual: decoded.is_invalid() || is_padding(mnemonic) || super::super::exit(mnemonic).is_some(),
            is_relative: decoded.memory_base() == Name::RIP,
            has_wide_immediate: immediate(&decoded).is_some(),
            address: if has_memory { Some(decoded.memory_displacement64()) } else { None },
            target: if is_direct { Some(decoded.near_branch64()) } else { None },
            is_lea: mnemonic == Mnemonic::Lea,
            is_call: mnemonic == Mnemonic::Call,
            is_jump: mnemonic == Mnemonic::Jmp,
            forgets: mnemonic == Mnemonic::Jmp || !(is_direct || is_followed(mnemonic)),
        }
    }

    /// An instruction of one form, whose registers and operands are taken from `noise`.
    fn sample(row: usize, column: usize, noise: Window) -> Window {
        let mut header = header_of(row, Fields::Lowest);
        match &mut header[..] {
            // Some VEX headers also have a form of two bytes.
            [0xc4, map, last] if *map == 0xe1 && *last < 0x80 && noise[15] < 0x80 => {
                header = vec![0xc5, *last ^ (noise[14] & 0xf8)];
            }
            [0xc4, map, last] => {
                *map ^= noise[13] & 0xe0;
                *last ^= noise[14] & 0x78;
            }
            legacy => {
                for rex in legacy.iter_mut().filter(|byte| **byte & 0xf0 == 0x40) {
                    *rex |= noise[14] & 7;
                }
            }
        }
        let mode = if column & 8 == 0 { noise[12] % 3 } else { 3 };
        header.extend([(column >> 4) as u8, mode << 6 | (column as u8 & 7) << 3 | noise[11] & 7]);
        let mut window = noise;
        window[..header.len()].copy_from_slice(&header);
        window
    }

    #[test]
    fn every_form_is_skimmed_as_it_is_decoded_whatever_its_operands() {
        let mut noise = 1u128;
        let mut skimmed = 0;
        for (row, column) in (0..ROWS).flat_map(|row| (0..COLUMNS * 12).map(move |trial| (row, trial / 12))) {
            noise = noise.wrapping_mul(0x2360_ed05_1fc6_5da4_4385_df64_9fcc_f645).wrapping_add(1);
            let window = sample(row, column, (noise ^ noise >> 64).to_le_bytes());
            if let Some(instruction) = skim(&window) {
                assert_eq!(as_skimmed(&instruction, &window), as_decoded(&window), "{window:02x?}");
                skimmed += 1;
            }
        }
        assert!(skimmed > 500_000, "{skimmed}");
    }
}
