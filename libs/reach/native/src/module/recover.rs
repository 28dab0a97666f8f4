//! Divides a file's code into functions.
//!
//! Every byte of code is decoded and belongs to some function, and whatever passes from one function to another is
//! an edge. So a wrong boundary costs precision, never soundness.

use super::flow::Flow;
use super::requests::Watched;
use super::stubs::Stubs;
use crate::decode::{AddressSet, CallArguments, Convention, Decoder, Event, Kind, MAX_EVENTS};
use crate::format::{Layout, Unreadable};
use proofline_callgraph::Arch;
use std::collections::HashSet;
use std::ops::Range;

const MAX_TABLE_ENTRIES: u64 = 1 << 16;
/// Rounds in which a jump into the middle of a function shows the jump to be inside that function too.
const JUMP_ROUNDS: usize = 3;

/// A function, or a stretch of code that is not yet divided into functions.
#[derive(Debug, Clone)]
pub(super) struct Piece {
    pub range: Range<u64>,
    /// The file states its bounds, so they were not guessed.
    pub recorded: bool,
    /// The start of the run of guessed functions that no call separates. They may all be one function.
    pub run: u64,
    /// Its place among the events.
    pub events: Range<usize>,
}

impl Piece {
    fn recorded(range: Range<u64>) -> Self {
        Self { run: range.start, range, recorded: true, events: 0..0 }
    }

    fn guessed(range: Range<u64>) -> Self {
        Self { run: range.start, range, recorded: false, events: 0..0 }
    }
}

/// Gives each of some sorted pieces its events.
fn assign(pieces: &mut [Piece], events: &[Event]) {
    let mut next = 0;
    let mut advance = |address: u64| {
        next += events[next..].iter().take_while(|event| event.site < address).count();
        next
    };
    for piece in pieces {
        piece.events = advance(piece.range.start)..advance(piece.range.end);
    }
}

pub(super) struct Code {
    /// Sorted by site.
    pub events: Vec<Event>,
    pub arguments: Vec<CallArguments>,
    pub instructions: AddressSet,
    pub joins: AddressSet,
    /// Sorted and apart.
    pub pieces: Vec<Piece>,
}

pub(super) fn within<'e>(events: &'e [Event], range: &Range<u64>) -> &'e [Event] {
    let events = &events[events.partition_point(|event| event.site < range.start)..];
    &events[..events.partition_point(|event| event.site < range.end)]
}

fn between<'a>(sorted: &'a [u64], range: &Range<u64>) -> &'a [u64] {
    let sorted = &sorted[sorted.partition_point(|&address| address < range.start)..];
    &sorted[..sorted.partition_point(|&address| address < range.end)]
}

fn sorted(addresses: impl Iterator<Item = u64>) -> Vec<u64> {
    let mut addresses: Vec<_> = addresses.collect();
    addresses.sort_unstable();
    addresses.dedup();
    addresses
}

/// A range cut at some addresses inside it.
fn cut(range: &Range<u64>, at: &[u64]) -> Vec<Range<u64>> {
    let inner = between(at, &(range.start + 1..range.end));
    let ends = inner.iter().copied().chain([range.end]);
    std::iter::once(range.start).chain(inner.iter().copied()).zip(ends).map(|(start, end)| start..end).collect()
}

/// The code in order: recorded functions, and the gaps between them.
fn regions(layout: &Layout) -> Vec<Piece> {
    let sized = layout.symbols.iter().map(|symbol| symbol.address..symbol.address.saturating_add(symbol.size));
    let mut bounds: Vec<_> = layout.bounds.iter().cloned().chain(sized).filter(|range| !range.is_empty()).collect();
    bounds.sort_unstable_by_key(|range| (range.start, range.end));
    let mut regions: Vec<Piece> = Vec::new();
    for section in &layout.code {
        let mut covered = section.start;
        let first = bounds.partition_point(|range| range.start < section.start);
        for bound in bounds[first..].iter().take_while(|range| range.start < section.end) {
            let range = bound.start..bound.end.min(section.end);
            match regions.last_mut() {
                Some(last) if range.start < covered => last.range.end = covered.max(range.end),
                _ => {
                    if covered < range.start {
                        regions.push(Piece::guessed(covered..range.start));
                    }
                    regions.push(Piece::recorded(range.clone()));
                }
            }
            covered = covered.max(range.end);
        }
        if covered < section.end {
            regions.push(Piece::guessed(covered..section.end));
        }
    }
    regions
}

/// Decodes every region, and then from every target that this first sweep stepped over.
fn decode_all(decoder: &mut Decoder, regions: &[Piece], declared: &[u64], pointed: &[u64]) -> Result<(), Unreadable> {
    let layout = decoder.layout;
    for region in regions {
        let restarts = if region.recorded { &[] } else { declared };
        for range in cut(&region.range, restarts) {
            decoder.sweep(range);
        }
    }
    // Data among the instructions, or a jump over a prefix, leaves targets that the sweep stepped over.
    let mut pending = [declared, pointed].concat();
    let mut seen = 0;
    while seen < decoder.events.len() || !pending.is_empty() {
        if decoder.events.len() > MAX_EVENTS {
            return Err(Unreadable::Limit("instructions"));
        }
        for event in &decoder.events[seen..] {
            let has_target = event.kind.is_direct() || event.kind == Kind::Take;
            if has_target && !decoder.instructions.contains(event.target) && layout.is_code(event.target) {
                pending.push(event.target);
            }
        }
        seen = decoder.events.len();
        for target in pending.drain(..) {
            if let Some(region) = regions.get(regions.partition_point(|region| region.range.end <= target))
                && region.range.start <= target
            {
                decoder.sweep(target..region.range.end);
            }
        }
    }
    Ok(())
}

pub(super) fn recover(layout: &Layout, stubs: &Stubs, convention: Convention) -> Result<Code, Unreadable> {
    let watched = Watched::new(layout);
    let watch = |event: &Event| watched.wants(layout, stubs, event);
    let mut decoder = Decoder::new(layout, convention, &watch);
    let mut regions = regions(layout);
    let named = layout.symbols.iter().filter(|symbol| !symbol.inlined).map(|symbol| symbol.address);
    let roots = layout.roots.iter().filter_map(|root| root.pointee.address());
    let declared = sorted(named.chain(roots).chain(layout.entry));
    let pointed = sorted(layout.pointed_addresses().filter(|&address| layout.is_code(address)));
    decode_all(&mut decoder, &regions, &declared, &pointed)?;
    let Decoder { mut events, mut arguments, instructions, mut joins, .. } = decoder;
    let cases = jump_tables(layout, &events, &instructions)?;
    for case in &cases {
        joins.insert(case.target);
    }
    events.extend(cases);
    events.sort_by_key(|event| event.site);
    arguments.sort_by_key(|call| call.site);
    assign(&mut regions, &events);
    let targets = |kinds: &[Kind]| {
        // Most targets have many callers.
        let mut seen = AddressSet::new(layout);
        let targets = events.iter().filter(|event| kinds.contains(&event.kind)).map(|event| event.target);
        sorted(targets.filter(|&target| seen.insert(target) && layout.is_code(target)))
    };
    let firm = sorted(declared.into_iter().chain(targets(&[Kind::Call])));
    let taken = sorted(pointed.into_iter().chain(targets(&[Kind::Take, Kind::Number])));

    let mut splitter = Splitter { events: &events, joins: &joins, firm, taken, dead_ends: HashSet::new() };
    let mut pieces = splitter.split(&regions);
    // Where over a tenth of the functions are guessed, a second pass also ends them at calls that never return.
    if pieces.iter().filter(|piece| !piece.recorded).count() * 10 > pieces.len() {
        assign(&mut pieces, &events);
        splitter.dead_ends = Flow::new(layout, stubs, &events, &pieces).dead_ends();
        pieces = splitter.split(&regions);
    }
    pieces.extend(layout.stubs.iter().filter(|range| !range.is_empty()).map(|range| Piece::recorded(range.clone())));
    pieces.sort_by_key(|piece| piece.range.start);
    assign(&mut pieces, &events);
    Ok(Code { events, arguments, instructions, joins, pieces })
}

/// Reads any data that code points to as a jump table, for as long as it looks like one. A table ends, at the
/// latest, at the next address that code refers to.
fn jump_tables(layout: &Layout, events: &[Event], instructions: &AddressSet) -> Result<Vec<Event>, Unreadable> {
    let refers = |event: &&Event| {
        matches!(event.kind, Kind::Take | Kind::Load | Kind::Number) && layout.memory.is_constant(event.target)
    };
    // On arm64 the decoder's idea of a register may be stale, so its addresses are not sure enough to end a table.
    let is_sure = |event: &&Event| layout.header.arch == Arch::X86_64 && event.kind != Kind::Number;
    let ends = sorted(events.iter().filter(refers).filter(is_sure).map(|event| event.target));
    let is_near_code =
        |address: u64| layout.is_code(address) || layout.is_code(address.wrapping_sub(1)) || layout.is_stub(address);
    let mut cases = Vec::new();
    for event in events.iter().filter(refers).filter(|event| event.kind != Kind::Load) {
        let table = event.target;
        let end = ends.get(ends.partition_point(|&end| end <= table)).map_or(u64::MAX, |&end| end);
        let relative = |index: u64| {
            let entry = layout.memory.u32(table + 4 * index)?;
            if entry == 0 { None } else { Some(table.wrapping_add(entry as i32 as u64)) }
        };
        let absolute =
            |index: u64| if event.kind == Kind::Number { layout.memory.u64(table + 8 * index) } else { None };
        let count = ((end - table) / 4).min(MAX_TABLE_ENTRIES);
        // Small numbers in a table that lies among the code look like offsets, and lead only back into the table.
        let relative = (0..count).map_while(relative).take_while(|&case| is_near_code(case) && !layout.is_code(table));
        let absolute = (0..MAX_TABLE_ENTRIES).map_while(absolute).take_while(|&case| is_near_code(case));
        let found = sorted(relative.chain(absolute).filter(|&case| instructions.contains(case)));
        cases.extend(found.into_iter().map(|target| Event { kind: Kind::Case, target, ..*event }));
        if cases.len() > MAX_EVENTS {
            return Err(Unreadable::Limit("jump tables"));
        }
    }
    Ok(cases)
}

/// Finds the functions in code that no table describes.
struct Splitter<'a> {
    events: &'a [Event],
    joins: &'a AddressSet,
    /// The addresses that a table declares or that code calls, where functions surely start.
    firm: Vec<u64>,
    /// The addresses that code or data takes.
    taken: Vec<u64>,
    /// The sites of calls that never return.
    dead_ends: HashSet<u64>,
}

impl Splitter<'_> {
    fn split(&self, regions: &[Piece]) -> Vec<Piece> {
        let mut pieces = Vec::new();
        for region in regions {
            if region.recorded {
                pieces.push(region.clone());
                continue;
            }
            for mut run in cut(&region.range, &self.firm) {
                let events = within(&self.events[region.events.clone()], &run);
                run.start = self.after_unused_padding(&run, events);
                if !run.is_empty() {
                    let parts = cut(&run, &self.starts(&run, events));
                    pieces.extend(parts.into_iter().map(|range| Piece { run: run.start, ..Piece::guessed(range) }));
                }
            }
        }
        pieces
    }

    /// Where a run's code starts, once padding that nothing leads into is left out.
    fn after_unused_padding(&self, run: &Range<u64>, events: &[Event]) -> u64 {
        let padding = match events.first() {
            Some(event) if event.kind == Kind::Padding && event.site == run.start => {
                run.start..event.target.min(run.end)
            }
            _ => return run.start,
        };
        let is_used = padding.clone().any(|address| self.joins.contains(address))
            || !between(&self.firm, &padding).is_empty()
            || !between(&self.taken, &padding).is_empty();
        if is_used { run.start } else { padding.end }
    }

    /// Where the next function would start, if one ends with the event at `index`.
    fn start_after(&self, events: &[Event], index: usize) -> Option<u64> {
        let event = &events[index];
        if !event.kind.is_call() && !event.kind.ends_flow() {
            return None;
        }
        let next = match events[index..].iter().find(|next| next.site >= event.end()) {
            Some(padding) if padding.kind == Kind::Padding && padding.site == event.end() => padding.end(),
            _ => event.end(),
        };
        if event.kind.ends_flow() {
            return Some(next);
        }
        let is_padded = next > event.end() && next % 16 == 0 && !self.joins.contains(next);
        let is_last_call = is_padded || self.taken.binary_search(&next).is_ok() || self.dead_ends.contains(&event.site);
        if is_last_call { Some(next) } else { None }
    }

    /// A function starts after one ends, unless a jump inside a function passes over that place.
    fn starts(&self, run: &Range<u64>, events: &[Event]) -> Vec<u64> {
        let candidates = (0..events.len()).filter_map(|index| self.start_after(events, index));
        let mut starts = sorted(candidates.filter(|start| run.contains(start)));
        if starts.is_empty() {
            return starts;
        }
        let local = |event: &&Event| {
            matches!(event.kind, Kind::Jump | Kind::Branch | Kind::Case) && run.contains(&event.target)
        };
        for _ in 0..JUMP_ROUNDS {
            let is_start = |address: u64| address == run.start || starts.binary_search(&address).is_ok();
            let mut crossings = vec![0i32; starts.len() + 1];
            for jump in events.iter().filter(local).filter(|jump| jump.kind != Kind::Jump || !is_start(jump.target)) {
                crossings[starts.partition_point(|&start| start <= jump.site.min(jump.target))] += 1;
                crossings[starts.partition_point(|&start| start <= jump.site.max(jump.target))] -= 1;
            }
            // The running sum is the number of jumps that pass over a start.
            let mut changes = crossings.iter();
            let mut passing_over = 0;
            starts.retain(|_| {
                passing_over += changes.next().copied().unwrap_or(0);
                passing_over == 0
            });
        }
        starts
    }
}
