//! Divides a file's code into functions.
//!
//! Every byte of code is decoded and belongs to some function, and whatever passes from one function to another is
//! an edge. So a wrong boundary costs precision, never soundness.

use super::flow::Flow;
use super::requests::Watched;
use super::stubs::Stubs;
use crate::decode::{AddressSet, Arguments, Convention, Decoder, Event, Kind, MAX_EVENTS};
use crate::format::{Format, Layout, Pointee, Unreadable};
use proofline_callgraph::Arch;
use std::collections::HashSet;
use std::ops::Range;

const MAX_TABLE_ENTRIES: u64 = 1 << 16;
/// Rounds in which a jump into the middle of a function shows the jump to be inside that function too.
const JUMP_ROUNDS: usize = 3;

#[derive(Debug, Clone)]
pub(super) struct Piece {
    pub range: Range<u64>,
    pub recorded: bool,
    /// The start of the run of guessed functions that no call separates. They may all be one function.
    pub run: u64,
    /// Its place among the events.
    pub events: Range<usize>,
}

impl Piece {
    fn new(range: Range<u64>, recorded: bool) -> Self {
        Self { run: range.start, range, recorded, events: 0..0 }
    }
}

/// Gives each of some sorted pieces its events.
fn assign(pieces: &mut [Piece], events: &[Event]) {
    let mut next = 0;
    let mut advance = |address: u64| {
        next += events[next..].iter().take_while(|event| event.site < address).count();
        next
    };
    pieces.iter_mut().for_each(|piece| piece.events = advance(piece.range.start)..advance(piece.range.end));
}

pub(super) struct Code {
    /// Sorted by site.
    pub events: Vec<Event>,
    pub arguments: Vec<(u64, Arguments)>,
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

fn addresses(pointees: impl Iterator<Item = Pointee>) -> impl Iterator<Item = u64> {
    pointees.filter_map(|pointee| if let Pointee::Address(address) = pointee { Some(address) } else { None })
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
                    regions.extend((covered < range.start).then(|| Piece::new(covered..range.start, false)));
                    regions.push(Piece::new(range.clone(), true));
                }
            }
            covered = covered.max(range.end);
        }
        regions.extend((covered < section.end).then(|| Piece::new(covered..section.end, false)));
    }
    regions
}

pub(super) fn recover(layout: &Layout, stubs: &Stubs, is_go: bool) -> Result<Code, Unreadable> {
    let convention = match layout.header.format {
        _ if is_go => Convention::Go,
        Format::Pe => Convention::Windows,
        _ => Convention::Unix,
    };
    let watched = Watched::new(layout);
    let watch = |event: &Event| watched.wants(layout, stubs, event);
    let (mut decoder, mut regions) = (Decoder::new(layout, convention, &watch), regions(layout));
    let named = layout.symbols.iter().filter(|symbol| !symbol.inlined).map(|symbol| symbol.address);
    let declared = sorted(named.chain(addresses(layout.roots.iter().map(|root| root.0))).chain(layout.entry));
    let pointed =
        sorted(addresses(layout.pointers.iter().map(|pointer| pointer.1)).filter(|&address| layout.is_code(address)));
    for region in &regions {
        cut(&region.range, if region.recorded { &[] } else { &declared })
            .into_iter()
            .for_each(|range| decoder.sweep(range));
    }
    // Data among the instructions, or a jump over a prefix, leaves targets that the sweep stepped over.
    let (mut pending, mut seen) = ([&declared[..], &pointed].concat(), 0);
    while seen < decoder.events.len() || !pending.is_empty() {
        if decoder.events.len() > MAX_EVENTS {
            return Err(Unreadable::Limit("instructions"));
        }
        let events = decoder.events[std::mem::replace(&mut seen, decoder.events.len())..].iter();
        let targets =
            events.filter(|event| event.kind.is_direct() || event.kind == Kind::Take).map(|event| event.target);
        pending.extend(targets.filter(|&target| !decoder.instructions.contains(target) && layout.is_code(target)));
        for target in std::mem::take(&mut pending) {
            let region = regions.get(regions.partition_point(|region| region.range.end <= target));
            region
                .filter(|region| region.range.start <= target)
                .inspect(|region| decoder.sweep(target..region.range.end));
        }
    }
    let Decoder { mut events, mut arguments, instructions, mut joins, .. } = decoder;
    let cases = jump_tables(layout, &events, &instructions)?;
    for case in &cases {
        joins.insert(case.target);
    }
    events.extend(cases);
    events.sort_by_key(|event| event.site);
    arguments.sort_by_key(|&(site, _)| site);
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
    if pieces.iter().filter(|piece| !piece.recorded).count() * 10 > pieces.len() {
        assign(&mut pieces, &events);
        splitter.dead_ends = Flow::new(layout, stubs, &events, &pieces).dead_ends();
        pieces = splitter.split(&regions);
    }
    pieces.extend(layout.stubs.iter().filter(|range| !range.is_empty()).map(|range| Piece::new(range.clone(), true)));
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
            Some(table.wrapping_add(layout.memory.u32(table + 4 * index).filter(|&entry| entry != 0)? as i32 as u64))
        };
        let absolute = |index: u64| layout.memory.u64(table + 8 * index).filter(|_| event.kind == Kind::Number);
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
    /// Declared or called.
    firm: Vec<u64>,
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
                if let Some(padding) =
                    events.first().filter(|event| event.kind == Kind::Padding && event.site == run.start)
                {
                    let range = run.start..padding.target.min(run.end);
                    let is_used = range.clone().any(|address| self.joins.contains(address))
                        || [&self.firm, &self.taken].iter().any(|list| !between(list, &range).is_empty());
                    run.start = if is_used { run.start } else { range.end };
                }
                if !run.is_empty() {
                    let parts = cut(&run, &self.starts(&run, events));
                    pieces.extend(parts.into_iter().map(|range| Piece { run: run.start, ..Piece::new(range, false) }));
                }
            }
        }
        pieces
    }

    /// A function starts after one ends, unless a jump inside a function passes over that place.
    fn starts(&self, run: &Range<u64>, events: &[Event]) -> Vec<u64> {
        let is_taken = |address: u64| self.taken.binary_search(&address).is_ok();
        let after = |(index, event): (usize, &Event)| {
            if !event.kind.is_call() && !event.kind.ends_flow() {
                return None;
            }
            let following = events[index..].iter().find(|next| next.site >= event.end());
            let next = following
                .filter(|run| run.kind == Kind::Padding && run.site == event.end())
                .map_or(event.end(), Event::end);
            let is_padded = next > event.end() && next % 16 == 0 && !self.joins.contains(next);
            let ends = event.kind.is_call() && (is_padded || is_taken(next) || self.dead_ends.contains(&event.site));
            (ends || event.kind.ends_flow()).then_some(next).filter(|next| run.contains(next))
        };
        let mut starts = sorted(events.iter().enumerate().filter_map(after));
        let local = |event: &&Event| {
            matches!(event.kind, Kind::Jump | Kind::Branch | Kind::Case) && run.contains(&event.target)
        };
        for _ in 0..if starts.is_empty() { 0 } else { JUMP_ROUNDS } {
            let is_start = |address: u64| address == run.start || starts.binary_search(&address).is_ok();
            let mut crossings = vec![0i32; starts.len() + 1];
            for jump in events.iter().filter(local).filter(|jump| jump.kind != Kind::Jump || !is_start(jump.target)) {
                crossings[starts.partition_point(|&start| start <= jump.site.min(jump.target))] += 1;
                crossings[starts.partition_point(|&start| start <= jump.site.max(jump.target))] -= 1;
            }
            let mut depths = crossings.iter().scan(0, |depth, change| {
                *depth += change;
                Some(*depth)
            });
            starts.retain(|_| depths.next() == Some(0));
        }
        starts
    }
}
