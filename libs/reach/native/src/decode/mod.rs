//! Turns machine code into the events that matter to a call graph.

pub(crate) mod arm64;
mod x86;

use crate::format::Layout;
use proofline_callgraph::Arch;
use std::ops::Range;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Kind {
    Call,
    Jump,
    /// A conditional jump.
    Branch,
    /// The target is the address of the word that holds the destination.
    CallSlot,
    JumpSlot,
    CallIndirect,
    JumpIndirect,
    Return,
    Trap,
    Invalid,
    /// A run of filler, up to the target.
    Padding,
    /// The target's address is computed.
    Take,
    /// Memory at the target is read or written.
    Load,
    /// A number that may be an address.
    Number,
    /// An entry of a jump table that the instruction refers to.
    Case,
    /// The system call that starts a program.
    Execve,
}

impl Kind {
    /// Control never passes to the next instruction.
    pub fn ends_flow(self) -> bool {
        matches!(self, Self::Jump | Self::JumpSlot | Self::JumpIndirect | Self::Return | Self::Trap)
    }

    pub fn is_call(self) -> bool {
        matches!(self, Self::Call | Self::CallSlot | Self::CallIndirect)
    }

    /// Any call or jump, except a return.
    pub fn is_call_or_jump(self) -> bool {
        self < Self::Return
    }

    pub fn is_direct(self) -> bool {
        matches!(self, Self::Call | Self::Jump | Self::Branch)
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Event {
    pub site: u64,
    pub target: u64,
    pub kind: Kind,
    pub length: u8,
}

impl Event {
    pub fn end(&self) -> u64 {
        if self.kind == Kind::Padding { self.target } else { self.site + u64::from(self.length) }
    }
}

/// What a register holds, on the path that runs straight down to here.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Held {
    Constant(u64),
    /// The word at this address.
    Loaded(u64),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Known {
    pub held: Held,
    /// The address of the instruction from which the register holds it.
    pub since: u64,
}

impl Known {
    fn constant(value: u64, since: u64) -> Self {
        Self { held: Held::Constant(value), since }
    }

    fn loaded(address: u64, since: u64) -> Self {
        Self { held: Held::Loaded(address), since }
    }
}

/// `None` for a register whose content is not known.
pub(crate) type Register = Option<Known>;
pub(crate) type Arguments = [Register; 5];

/// The registers that pass arguments, as they are at one call.
pub(crate) struct CallArguments {
    pub site: u64,
    pub registers: Arguments,
}

/// How an instruction passes control on, and where to. A target that is not known is zero.
#[derive(Clone, Copy)]
struct Transfer {
    kind: Kind,
    target: u64,
}

impl Transfer {
    fn call_through(register: Register) -> Self {
        match register.map(|known| known.held) {
            Some(Held::Loaded(slot)) => Self { kind: Kind::CallSlot, target: slot },
            Some(Held::Constant(target)) => Self { kind: Kind::CallIndirect, target },
            None => Self { kind: Kind::CallIndirect, target: 0 },
        }
    }

    fn jump_through(register: Register) -> Self {
        match register.map(|known| known.held) {
            Some(Held::Loaded(slot)) => Self { kind: Kind::JumpSlot, target: slot },
            _ => Self { kind: Kind::JumpIndirect, target: 0 },
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Convention {
    Unix,
    Windows,
    Go,
}

/// One bit for each byte of code.
pub(crate) struct AddressSet {
    ranges: Vec<CodeRange>,
    bits: Vec<u64>,
}

struct CodeRange {
    addresses: Range<u64>,
    first_bit: usize,
}

struct Bit {
    word: usize,
    mask: u64,
}

impl AddressSet {
    pub fn new(layout: &Layout) -> Self {
        let mut ranges = Vec::new();
        let mut size = 0;
        for range in layout.code.iter().chain(&layout.stubs).filter(|range| !range.is_empty()) {
            ranges.push(CodeRange { addresses: range.clone(), first_bit: size });
            size += (range.end - range.start) as usize;
        }
        // The largest range is the one asked about most.
        ranges.sort_by_key(|range| std::cmp::Reverse(range.addresses.end - range.addresses.start));
        Self { ranges, bits: vec![0; size.div_ceil(64)] }
    }

    fn bit(&self, address: u64) -> Option<Bit> {
        let range = self.ranges.iter().find(|range| range.addresses.contains(&address))?;
        let bit = range.first_bit + (address - range.addresses.start) as usize;
        Some(Bit { word: bit / 64, mask: 1 << (bit % 64) })
    }

    /// True if the address is code and was not in the set.
    pub fn insert(&mut self, address: u64) -> bool {
        let Some(Bit { word, mask }) = self.bit(address) else { return false };
        let is_new = self.bits[word] & mask == 0;
        self.bits[word] |= mask;
        is_new
    }

    pub fn contains(&self, address: u64) -> bool {
        self.bit(address).is_some_and(|Bit { word, mask }| self.bits[word] & mask != 0)
    }
}

/// A sweep stops past this, and the file is not analysed.
pub(crate) const MAX_EVENTS: usize = 24 << 20;

/// Collects events over many ranges of one file.
pub(crate) struct Decoder<'a> {
    pub layout: &'a Layout<'a>,
    pub convention: Convention,
    /// Says of a call whether its arguments are wanted.
    pub watch: &'a dyn Fn(&Event) -> bool,
    pub events: Vec<Event>,
    pub arguments: Vec<CallArguments>,
    pub instructions: AddressSet,
    /// Where a direct jump lands.
    pub joins: AddressSet,
    /// Where the present sweep began. A run of padding does not cross it.
    start: u64,
}

impl<'a> Decoder<'a> {
    pub fn new(layout: &'a Layout<'a>, convention: Convention, watch: &'a dyn Fn(&Event) -> bool) -> Self {
        let instructions = AddressSet::new(layout);
        let joins = AddressSet::new(layout);
        Self { layout, convention, watch, events: Vec::new(), arguments: Vec::new(), instructions, joins, start: 0 }
    }

    /// Decodes from the start of a range to its end, or to an instruction that is already decoded.
    pub fn sweep(&mut self, range: Range<u64>) {
        let Some(bytes) = self.layout.memory.range(range.clone()) else { return };
        self.start = range.start;
        match self.layout.header.arch {
            Arch::X86_64 => x86::sweep(self, bytes, range.start),
            Arch::Arm64 => arm64::sweep(self, bytes, range.start),
            Arch::Other(_) => {}
        }
    }

    fn emit(&mut self, site: u64, length: usize, kind: Kind, target: u64) {
        match self.events.last_mut() {
            Some(run) if kind == Kind::Padding && run.kind == kind && run.target == site && site != self.start => {
                run.target = target
            }
            _ => self.events.push(Event { site, target, kind, length: length as u8 }),
        }
    }

    /// Emits a call or jump, with its arguments if they are wanted.
    #[inline(always)]
    fn transfer(&mut self, event: Event, arguments: impl FnOnce() -> Arguments) {
        if matches!(event.kind, Kind::Jump | Kind::Branch) {
            self.joins.insert(event.target);
        }
        // Compilers seldom make a call of a conditional jump. One that is not watched has unknown arguments.
        if event.kind != Kind::Branch && (self.watch)(&event) {
            self.arguments.push(CallArguments { site: event.site, registers: arguments() });
        }
        self.events.push(event);
    }
}

pub(crate) struct Disassembled {
    pub length: usize,
    pub text: String,
}

/// The first instruction of `bytes`, as text.
pub(crate) fn disassemble(arch: Arch, bytes: &[u8], address: u64) -> Option<Disassembled> {
    match arch {
        Arch::X86_64 => x86::disassemble(bytes, address),
        Arch::Arm64 => arm64::disassemble(bytes, address),
        Arch::Other(_) => None,
    }
}
