//! x86-64.

use super::{Convention, Decoder, Event, Held, Kind, Register, through};
use iced_x86::{DecoderOptions, FastFormatter, Instruction, Mnemonic, OpKind, Register as Name};

const EXECVE: [u64; 2] = [59, 322];
/// rbx, rbp and r12 to r15.
const KEPT_BY_CALLS: [usize; 6] = [3, 5, 12, 13, 14, 15];

/// The number of the general register that a name is all or part of.
fn number(name: Name) -> Option<usize> {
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

struct Registers {
    held: [(Held, u64); 16],
    /// One bit for each register that is known, so that forgetting them all costs nothing.
    known: u16,
}

impl Registers {
    fn get(&self, number: usize) -> Register {
        (self.known >> number & 1 == 1).then(|| self.held[number])
    }

    fn set(&mut self, name: Name, value: Register) {
        let Some(number) = number(name) else { return };
        self.known &= !(1 << number);
        if let Some(value) = value.filter(|_| name >= Name::EAX) {
            (self.held[number], self.known) = (value, self.known | 1 << number);
        }
    }
}

pub(super) fn sweep(out: &mut Decoder, bytes: &[u8], start: u64) {
    let mut decoder = iced_x86::Decoder::with_ip(64, bytes, start, DecoderOptions::NO_INVALID_CHECK);
    let (mut instruction, mut registers) =
        (Instruction::default(), Registers { held: [(Held::Constant(0), 0); 16], known: 0 });
    let is_fixed = !out.layout.unmarked_pointers.is_empty();
    let order = match out.convention {
        Convention::Unix => [7, 6, 2, 1, 8],
        Convention::Windows => [1, 2, 8, 9, 9],
        Convention::Go => [0, 3, 1, 7, 6],
    };
    let mut flows_here = false;
    while decoder.can_decode() {
        let (site, position) = (decoder.ip(), decoder.position());
        if !out.instructions.insert(site) || out.events.len() > super::MAX_EVENTS {
            return;
        }
        decoder.decode_out(&mut instruction);
        // Zeros fill the space between functions, and an odd number of them would swallow the next opcode.
        let is_filler = bytes[position] == 0 && !flows_here;
        if is_filler || instruction.is_invalid() {
            out.emit(site, 1, if is_filler { Kind::Padding } else { Kind::Invalid }, site + 1);
            decoder.set_ip(site + 1);
            (registers.known, flows_here) = (0, false);
            if decoder.set_position(position + 1).is_err() {
                return;
            }
            continue;
        }
        let (mnemonic, length) = (instruction.mnemonic(), instruction.len());
        if matches!(mnemonic, Mnemonic::Nop | Mnemonic::Int3) {
            out.emit(site, length, Kind::Padding, instruction.next_ip());
            continue;
        }
        let address = instruction.memory_displacement64();
        let is_relative = instruction.memory_base() == Name::RIP;
        let event = |kind, target| Event { site, target, kind, length: length as u8 };
        let is_call = mnemonic == Mnemonic::Call;
        let transfer = match (instruction.op0_kind(), mnemonic) {
            (OpKind::NearBranch64, Mnemonic::Call) => Some((Kind::Call, instruction.near_branch64())),
            (OpKind::NearBranch64, Mnemonic::Jmp) => Some((Kind::Jump, instruction.near_branch64())),
            (OpKind::NearBranch64, _) => Some((Kind::Branch, instruction.near_branch64())),
            (OpKind::Register, Mnemonic::Call | Mnemonic::Jmp) => {
                Some(through(number(instruction.op0_register()).and_then(|number| registers.get(number)), is_call))
            }
            (_, Mnemonic::Call | Mnemonic::Jmp) => {
                Some(through(is_relative.then_some((Held::Loaded(address), site)), is_call))
            }
            (_, Mnemonic::Ret | Mnemonic::Retf | Mnemonic::Iretq) => Some((Kind::Return, 0)),
            (_, Mnemonic::Ud2 | Mnemonic::Ud1 | Mnemonic::Hlt) => Some((Kind::Trap, 0)),
            _ => None,
        };
        let has_memory = || (0..instruction.op_count()).any(|operand| instruction.op_kind(operand) == OpKind::Memory);
        if is_relative {
            out.events.push(event(if mnemonic == Mnemonic::Lea { Kind::Take } else { Kind::Load }, address));
        } else if is_fixed && out.layout.memory.segment(address).is_some() && has_memory() {
            out.events.push(event(Kind::Number, address));
        }
        flows_here = !transfer.is_some_and(|(kind, _)| kind.ends_flow());
        if let Some((kind, target)) = transfer {
            out.transfer(event(kind, target), || order.map(|number| registers.get(number)));
            registers.known &= match kind {
                Kind::Branch => u16::MAX,
                _ if is_call && out.convention != Convention::Go => {
                    KEPT_BY_CALLS.iter().map(|number| 1 << number).sum()
                }
                _ => 0,
            };
            continue;
        }
        let immediate = (0..instruction.op_count().min(2)).find_map(|operand| match instruction.op_kind(operand) {
            OpKind::Immediate32 | OpKind::Immediate32to64 | OpKind::Immediate64 => Some(instruction.immediate(operand)),
            _ => None,
        });
        if let Some(value) = immediate {
            if is_fixed && out.layout.memory.segment(value).is_some() {
                out.events.push(event(Kind::Number, value));
            }
            // The large code model counts from the GOT.
            let from_got = out.layout.base.wrapping_add(value);
            if instruction.op1_kind() == OpKind::Immediate64
                && out.layout.base != 0
                && out.layout.memory.segment(from_got).is_some()
            {
                out.events.push(event(Kind::Number, from_got));
            }
        }
        if mnemonic == Mnemonic::Syscall
            && matches!(registers.get(0), Some((Held::Constant(call), _)) if EXECVE.contains(&call))
        {
            out.events.push(event(Kind::Execve, 0));
        }
        track(&instruction, immediate, &mut registers);
    }
}

/// Follows the few instructions that set up arguments. Any other may write registers that it does not name.
fn track(instruction: &Instruction, immediate: Option<u64>, registers: &mut Registers) {
    use Mnemonic::*;
    let (site, target, source) = (instruction.ip(), instruction.op0_register(), instruction.op1_register());
    let relative = (instruction.memory_base() == Name::RIP).then(|| instruction.memory_displacement64());
    let value = match instruction.mnemonic() {
        Lea => relative.map(|address| (Held::Constant(address), site)),
        Mov if source >= Name::EAX => number(source).and_then(|number| registers.get(number)),
        Mov if target >= Name::RAX && relative.is_some() => relative.map(|address| (Held::Loaded(address), site)),
        Mov => immediate.map(|value| (Held::Constant(value), site)),
        Xor if target == source => Some((Held::Constant(0), site)),
        Cmp | Test | Push | Endbr64 => return,
        Xor | Add | Sub | And | Or | Pop | Movzx | Movsx | Movsxd | Shl | Shr | Sar | Movups | Movaps | Movdqa
        | Movdqu | Movq | Pxor | Xorps => None,
        _ => return registers.known = 0,
    };
    registers.set(target, value);
}

pub(super) fn disassemble(bytes: &[u8], address: u64) -> Option<(usize, String)> {
    let instruction = iced_x86::Decoder::with_ip(64, bytes, address, DecoderOptions::NONE).decode();
    let (mut formatter, mut text) = (FastFormatter::new(), String::new());
    let options = formatter.options_mut();
    options.set_use_hex_prefix(true);
    options.set_uppercase_hex(false);
    options.set_space_after_operand_separator(true);
    formatter.format(&instruction, &mut text);
    (!instruction.is_invalid()).then(|| (instruction.len(), text))
}
