//! x86-64.

mod registers;
mod skim;

use super::{Convention, Decoder, Disassembled, Event, Held, Kind, Known, MAX_EVENTS, Transfer};
use iced_x86::{DecoderOptions, FastFormatter, Instruction, Mnemonic, OpKind, Register as Name};
use registers::{Registers, number};
use skim::{Form, Skimmed, Window, skim};

const EXECVE: [u64; 2] = [59, 322];

fn decoder_at(bytes: &[u8], address: u64) -> iced_x86::Decoder<'_> {
    iced_x86::Decoder::with_ip(64, bytes, address, DecoderOptions::NO_INVALID_CHECK)
}

fn is_padding(mnemonic: Mnemonic) -> bool {
    matches!(mnemonic, Mnemonic::Nop | Mnemonic::Int3)
}

/// An instruction that ends the flow, and has no target.
fn exit(mnemonic: Mnemonic) -> Option<Kind> {
    match mnemonic {
        Mnemonic::Ret | Mnemonic::Retf | Mnemonic::Iretq => Some(Kind::Return),
        Mnemonic::Ud2 | Mnemonic::Ud1 | Mnemonic::Hlt => Some(Kind::Trap),
        _ => None,
    }
}

/// An operand that is wide enough to be an address.
fn immediate(instruction: &Instruction) -> Option<u64> {
    (0..instruction.op_count().min(2)).find_map(|operand| match instruction.op_kind(operand) {
        OpKind::Immediate32 | OpKind::Immediate32to64 | OpKind::Immediate64 => Some(instruction.immediate(operand)),
        _ => None,
    })
}

struct Sweep<'s, 'a> {
    out: &'s mut Decoder<'a>,
    bytes: &'s [u8],
    start: u64,
    decoder: iced_x86::Decoder<'s>,
    registers: Registers<'s>,
    /// The file is loaded at a fixed address, so a plain number may be a pointer.
    is_fixed: bool,
    /// The last position at which no register was known.
    forgotten: usize,
    flows_here: bool,
}

pub(super) fn sweep(out: &mut Decoder, bytes: &[u8], start: u64) {
    // A window may reach past the range, though no instruction does.
    let segment = out.layout.memory.from(start).unwrap_or_default();
    let decoder = decoder_at(bytes, start);
    let registers = Registers::new(bytes, start, out.convention);
    let is_fixed = !out.layout.unmarked_pointers.is_empty();
    let mut sweep = Sweep { out, bytes, start, decoder, registers, is_fixed, forgotten: 0, flows_here: false };
    let mut position = 0;
    while position < bytes.len()
        && sweep.out.instructions.insert(start + position as u64)
        && sweep.out.events.len() <= MAX_EVENTS
    {
        let window = segment.get(position..).and_then(<[u8]>::first_chunk);
        let length = window.and_then(|window| sweep.skimmed(position, window));
        position += length.unwrap_or_else(|| sweep.decoded(position));
    }
}

impl Sweep<'_, '_> {
    /// Takes an instruction that needs no decoder, and gives its length.
    #[inline(always)]
    fn skimmed(&mut self, position: usize, window: &Window) -> Option<usize> {
        let skimmed @ Skimmed { form, length, is_relative, .. } = skim(window)?;
        let site = self.start + position as u64;
        let next = position + length;
        let is_pointer = || self.out.layout.memory.segment(skimmed.displacement(window)).is_some();
        let may_point = || form.has(Form::WIDE_IMMEDIATE) || (form.has(Form::MEMORY) && !is_relative && is_pointer());
        if next > self.bytes.len() || window[0] == 0 || (self.is_fixed && may_point()) {
            return None;
        }
        let event = |kind, distance: u64| Event {
            site,
            target: (site + length as u64).wrapping_add(distance),
            kind,
            length: length as u8,
        };
        if form.has(Form::CALL | Form::JUMP | Form::BRANCH) {
            let kind = if form.has(Form::CALL) {
                Kind::Call
            } else if form.has(Form::JUMP) {
                Kind::Jump
            } else {
                Kind::Branch
            };
            self.transfer(position, event(kind, skimmed.distance(window)));
        } else if is_relative {
            let kind = if form.has(Form::LEA) { Kind::Take } else { Kind::Load };
            self.out.events.push(event(kind, skimmed.displacement(window)));
        }
        self.flows_here = !form.has(Form::JUMP);
        self.forgotten = std::hint::select_unpredictable(form.has(Form::FORGETS), next, self.forgotten);
        Some(length)
    }

    /// Takes any instruction, and gives its length.
    #[inline(never)]
    fn decoded(&mut self, position: usize) -> usize {
        let site = self.start + position as u64;
        let layout = self.out.layout;
        self.decoder.set_ip(site);
        let instruction = self.decoder.set_position(position).map(|()| self.decoder.decode()).unwrap_or_default();
        // Zeros fill the space between functions, and an odd number of them would swallow the next opcode.
        let is_filler = self.bytes[position] == 0 && !self.flows_here;
        if is_filler || instruction.is_invalid() {
            self.out.emit(site, 1, if is_filler { Kind::Padding } else { Kind::Invalid }, site + 1);
            self.forgotten = position + 1;
            self.flows_here = false;
            return 1;
        }
        let mnemonic = instruction.mnemonic();
        let length = instruction.len();
        if is_padding(mnemonic) {
            self.out.emit(site, length, Kind::Padding, instruction.next_ip());
            return length;
        }
        let address = instruction.memory_displacement64();
        let is_relative = instruction.memory_base() == Name::RIP;
        let event = |kind, target| Event { site, target, kind, length: length as u8 };
        let transfer = self.transfer_of(&instruction, position);
        let has_memory = || instruction.op_kinds().any(|kind| kind == OpKind::Memory);
        if is_relative {
            self.out.events.push(event(if mnemonic == Mnemonic::Lea { Kind::Take } else { Kind::Load }, address));
        } else if self.is_fixed && layout.memory.segment(address).is_some() && has_memory() {
            self.out.events.push(event(Kind::Number, address));
        }
        self.flows_here = !transfer.is_some_and(|transfer| transfer.kind.ends_flow());
        if let Some(Transfer { kind, target }) = transfer {
            self.transfer(position, event(kind, target));
            if !self.flows_here {
                self.forgotten = position + length;
            }
            return length;
        }
        if let Some(value) = immediate(&instruction) {
            if self.is_fixed && layout.memory.segment(value).is_some() {
                self.out.events.push(event(Kind::Number, value));
            }
            // The large code model counts from the GOT.
            let from_got = layout.base.wrapping_add(value);
            if instruction.op1_kind() == OpKind::Immediate64
                && layout.base != 0
                && layout.memory.segment(from_got).is_some()
            {
                self.out.events.push(event(Kind::Number, from_got));
            }
        }
        if mnemonic == Mnemonic::Syscall
            && let Some(Known { held: Held::Constant(call), .. }) = self.registers.at(self.forgotten, position).get(0)
            && EXECVE.contains(&call)
        {
            self.out.events.push(event(Kind::Execve, 0));
        }
        length
    }

    /// `None` for an instruction that only passes on to the next one.
    #[inline(always)]
    fn transfer_of(&mut self, instruction: &Instruction, position: usize) -> Option<Transfer> {
        let mnemonic = instruction.mnemonic();
        if instruction.op0_kind() == OpKind::NearBranch64 {
            let kind = match mnemonic {
                Mnemonic::Call => Kind::Call,
                Mnemonic::Jmp => Kind::Jump,
                _ => Kind::Branch,
            };
            return Some(Transfer { kind, target: instruction.near_branch64() });
        }
        if !matches!(mnemonic, Mnemonic::Call | Mnemonic::Jmp) {
            return Some(Transfer { kind: exit(mnemonic)?, target: 0 });
        }
        let operand = if instruction.op0_kind() == OpKind::Register {
            let registers = self.registers.at(self.forgotten, position);
            number(instruction.op0_register()).and_then(|number| registers.get(number))
        } else if instruction.memory_base() == Name::RIP {
            Some(Known::loaded(instruction.memory_displacement64(), instruction.ip()))
        } else {
            None
        };
        Some(if mnemonic == Mnemonic::Call { Transfer::call_through(operand) } else { Transfer::jump_through(operand) })
    }

    #[inline(always)]
    fn transfer(&mut self, position: usize, event: Event) {
        let convention = self.out.convention;
        self.out.transfer(event, || {
            let registers = self.registers.at(self.forgotten, position);
            // The numbers of the registers that pass the first five arguments.
            let order = match convention {
                Convention::Unix => [7, 6, 2, 1, 8],
                Convention::Windows => [1, 2, 8, 9, 9],
                Convention::Go => [0, 3, 1, 7, 6],
            };
            order.map(|number| registers.get(number))
        });
    }
}

pub(super) fn disassemble(bytes: &[u8], address: u64) -> Option<Disassembled> {
    let instruction = iced_x86::Decoder::with_ip(64, bytes, address, DecoderOptions::NONE).decode();
    if instruction.is_invalid() {
        return None;
    }
    let mut formatter = FastFormatter::new();
    let options = formatter.options_mut();
    options.set_use_hex_prefix(true);
    options.set_uppercase_hex(false);
    options.set_space_after_operand_separator(true);
    let mut text = String::new();
    formatter.format(&instruction, &mut text);
    Some(Disassembled { length: instruction.len(), text })
}
