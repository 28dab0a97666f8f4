//! What the general registers hold. Few instructions ask, so the code before one is read again when it does.

use super::{decoder_at, immediate, is_padding};
use crate::decode::{Convention, Known, Register};
use iced_x86::{Instruction, Mnemonic, OpKind, Register as Name};

/// rbx, rbp and r12 to r15.
const KEPT_BY_CALLS: [usize; 6] = [3, 5, 12, 13, 14, 15];

/// The number of the general register that a name is all or part of.
pub(super) fn number(name: Name) -> Option<usize> {
    let from = |first: Name| name as usize - first as usize;
    match name {
        _ if (Name::RAX..=Name::R15).contains(&name) => Some(from(Name::RAX)),
        _ if (Name::EAX..=Name::R15D).contains(&name) => Some(from(Name::EAX)),
        _ if (Name::AX..=Name::R15W).contains(&name) => Some(from(Name::AX)),
        _ if (Name::SPL..=Name::R15L).contains(&name) => Some(from(Name::AH)),
        _ if (Name::AL..=Name::BH).contains(&name) => Some(from(Name::AL) % 4),
        _ => None,
    }
}

/// Whether an instruction is one of the few that set up arguments. Any other may write registers that it does not name.
pub(super) fn is_followed(mnemonic: Mnemonic) -> bool {
    use Mnemonic::*;
    matches!(mnemonic, Lea | Mov | Xor | Cmp | Test | Push | Endbr64 | Add | Sub | And | Or | Pop | Shl | Shr | Sar)
        || matches!(mnemonic, Movzx | Movsx | Movsxd | Movups | Movaps | Movdqa | Movdqu | Movq | Pxor | Xorps)
}

pub(super) struct Registers<'a> {
    bytes: &'a [u8],
    start: u64,
    convention: Convention,
    /// The place in `bytes` up to which instructions have been followed.
    position: usize,
    held: [Known; 16],
    /// One bit for each register that is known, so that forgetting them all costs nothing.
    known: u16,
}

impl<'a> Registers<'a> {
    pub fn new(bytes: &'a [u8], start: u64, convention: Convention) -> Self {
        Self { bytes, start, convention, position: 0, held: [Known::constant(0, 0); 16], known: 0 }
    }

    /// The registers just before `position`. Nothing was known at `forgotten`, and only valid instructions lie between.
    pub fn at(&mut self, forgotten: usize, position: usize) -> &Self {
        if forgotten > self.position {
            self.position = forgotten;
            self.known = 0;
        }
        let address = self.start + self.position as u64;
        for instruction in decoder_at(&self.bytes[self.position..position], address).iter() {
            self.follow(&instruction);
        }
        self.position = position;
        self
    }

    pub fn get(&self, number: usize) -> Register {
        if self.known >> number & 1 == 1 { Some(self.held[number]) } else { None }
    }

    fn set(&mut self, name: Name, value: Register) {
        let Some(number) = number(name) else { return };
        self.known &= !(1 << number);
        // A write to 8 or 16 bits leaves the rest of the register as it was.
        if let Some(value) = value
            && name >= Name::EAX
        {
            self.held[number] = value;
            self.known |= 1 << number;
        }
    }

    fn follow(&mut self, instruction: &Instruction) {
        use Mnemonic::*;
        let site = instruction.ip();
        let target = instruction.op0_register();
        let source = instruction.op1_register();
        let is_relative = instruction.memory_base() == Name::RIP;
        let address = instruction.memory_displacement64();
        let value = match instruction.mnemonic() {
            Lea if is_relative => Some(Known::constant(address, site)),
            Mov if source >= Name::EAX => number(source).and_then(|number| self.get(number)),
            Mov if target >= Name::RAX && is_relative => Some(Known::loaded(address, site)),
            Mov => immediate(instruction).map(|value| Known::constant(value, site)),
            Xor if target == source => Some(Known::constant(0, site)),
            Cmp | Test | Push | Endbr64 => return,
            Call if self.convention != Convention::Go => {
                self.known &= KEPT_BY_CALLS.iter().map(|number| 1 << number).sum::<u16>();
                return;
            }
            Call | Jmp => {
                self.known = 0;
                return;
            }
            other if is_followed(other) => None,
            other if is_padding(other) || instruction.op0_kind() == OpKind::NearBranch64 => return,
            _ => {
                self.known = 0;
                return;
            }
        };
        self.set(target, value);
    }
}
