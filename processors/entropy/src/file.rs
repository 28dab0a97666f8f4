//! One file's windows, its opaque ranges, and what explains them.

use crate::bytes::{Bytes, Slice, overlap};
use crate::executable::Layout;
use crate::explain::{Budget, Decoded, Explainer};
use crate::window::{self, OPAQUE_BITS, STRIDE, Slider, WINDOW};
use proofline_schemas::entropy::{Explanation, FileEntropy, SectionEntropy, Window};
use proofline_schemas::{Digest, Score};
use std::io;
use std::ops::Range;

const READ_BYTES: u64 = 128 * 1024;
/// A layer's record lists this many windows and explanations of a file. Its byte counts cover them all.
const LISTED: usize = 32;
const MAX_SECTIONS: usize = 1000;
const PROFILE_CELLS: u64 = 64;

/// Which windows a result lists.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Detail {
    Opaque,
    All,
}

/// Shows `visit` each window in turn, and returns the union of the opaque ones. Where bytes are left over, the last
/// window ends at the file's end.
pub fn opaque_ranges(file: &dyn Bytes, mut visit: impl FnMut(Window)) -> io::Result<Vec<Range<u64>>> {
    let mut ranges = Vec::<Range<u64>>::new();
    let mut take = |window: Window| {
        if window.entropy >= OPAQUE_BITS {
            let end = window.offset + u64::from(window.length);
            match ranges.last_mut() {
                Some(last) if window.offset <= last.end => last.end = end,
                _ => ranges.push(window.offset..end),
            }
        }
        visit(window);
    };
    let size = file.size();
    let mut slider = Slider::new();
    let mut buffer = vec![0; size.min(READ_BYTES) as usize];
    if size >= WINDOW as u64 {
        for offset in (0..size).step_by(READ_BYTES as usize) {
            let piece = &mut buffer[..(size - offset).min(READ_BYTES) as usize];
            file.read_at(offset, piece)?;
            let (strides, _) = piece.as_chunks::<STRIDE>();
            for stride in strides {
                if let Some(window) = slider.feed(stride) {
                    take(window);
                }
            }
        }
    }
    if size > 0 && (size < WINDOW as u64 || !size.is_multiple_of(STRIDE as u64)) {
        let offset = size.saturating_sub(WINDOW as u64);
        let last = &mut buffer[..(size - offset) as usize];
        file.read_at(offset, last)?;
        take(window::single(offset, last));
    }
    Ok(ranges)
}

/// What decoding makes of a file's opaque ranges.
struct Examined {
    layout: Option<Layout>,
    explained: Vec<Explanation>,
    /// The opaque ranges that nothing decoded, and the start of each that decoded to something opaque.
    left: Vec<Range<u64>>,
}

fn format_of(file: &dyn Bytes) -> io::Result<Option<proofline_schemas::layer::ExecutableFormat>> {
    Ok(proofline_image::executable_format(&Slice::new(file, 0, WINDOW as u64).to_vec()?))
}

fn examine(file: &dyn Bytes, opaque: &[Range<u64>], budget: &Budget, depth: u32) -> io::Result<Examined> {
    let layout = format_of(file)?.map(|format| Layout::of(file, format));
    let mut decoded = Explainer { file, opaque, budget, depth }.explain(layout.as_ref());
    decoded.sort_by_key(|found| found.range.start);
    let mut explained = Vec::<Explanation>::new();
    let mut cleared = Vec::<Range<u64>>::new();
    for Decoded { range, reason, opaque_inside } in decoded {
        // Sections may overlap, and no byte is explained twice.
        let start = range.start.saturating_add(opaque_inside).max(cleared.last().map_or(0, |last| last.end));
        let bytes = overlap(opaque, &(start..range.end));
        if bytes == 0 || start >= range.end {
            continue;
        }
        match explained.last_mut() {
            Some(last) if last.reason == reason && last.offset + last.length == start => {
                last.length = range.end - last.offset;
                last.bytes += bytes;
            }
            _ => explained.push(Explanation { offset: start, length: range.end - start, bytes, reason: reason.into() }),
        }
        cleared.push(start..range.end);
    }
    Ok(Examined { layout, explained, left: subtract(opaque, &cleared) })
}

/// Both lists are sorted and apart.
fn subtract(ranges: &[Range<u64>], holes: &[Range<u64>]) -> Vec<Range<u64>> {
    let mut left = Vec::new();
    for range in ranges {
        let mut start = range.start;
        let first = holes.partition_point(|hole| hole.end <= range.start);
        for hole in holes[first..].iter().take_while(|hole| hole.start < range.end) {
            left.push(start..hole.start);
            start = hole.end;
        }
        left.push(start..range.end);
    }
    left.retain(|range| !range.is_empty());
    left
}

fn total(ranges: &[Range<u64>]) -> u64 {
    overlap(ranges, &(0..u64::MAX))
}

/// The unexplained opaque bytes of something that was decoded.
pub fn opaque_bytes(content: &dyn Bytes, budget: &Budget, depth: u32) -> io::Result<u64> {
    let opaque = opaque_ranges(content, |_| {})?;
    if opaque.is_empty() { Ok(0) } else { Ok(total(&examine(content, &opaque, budget, depth)?.left)) }
}

/// The result has no path: it depends on the content alone.
pub fn measure(file: &dyn Bytes, sha256: Digest, detail: Detail) -> io::Result<FileEntropy> {
    let size = file.size();
    let mut windows = Vec::new();
    let cell_bytes = size.div_ceil(PROFILE_CELLS).max(1).next_multiple_of(STRIDE as u64);
    let mut profile = vec![0; size.div_ceil(cell_bytes) as usize];
    let opaque = opaque_ranges(file, |window| {
        let tenths = (window.entropy.millionths() / 100_000) as u8;
        let cells = window.offset / cell_bytes..=(window.offset + u64::from(window.length) - 1) / cell_bytes;
        for cell in cells {
            profile[cell as usize] = tenths.max(profile[cell as usize]);
        }
        if detail == Detail::All || (window.entropy >= OPAQUE_BITS && windows.len() < LISTED) {
            windows.push(window);
        }
    })?;
    if opaque.is_empty() && detail == Detail::Opaque {
        return Ok(FileEntropy { sha256, size, ..FileEntropy::default() });
    }

    let budget = Budget::for_file(size);
    let Examined { layout, mut explained, left } = examine(file, &opaque, &budget, 0)?;
    budget.finish()?;
    if detail == Detail::Opaque {
        explained.truncate(LISTED);
    }
    let sections = layout.iter().flat_map(|layout| &layout.sections).map(|section| SectionEntropy {
        name: section.name.clone(),
        offset: section.range.start.min(size),
        size: section.range.end.min(size) - section.range.start.min(size),
        raw_opaque_bytes: overlap(&opaque, &section.range),
        opaque_bytes: overlap(&left, &section.range),
    });
    Ok(FileEntropy {
        path: String::new(),
        sha256,
        size,
        executable: layout.is_some(),
        raw_opaque_bytes: total(&opaque),
        opaque_bytes: total(&left),
        opaque_ratio: Score::ratio(total(&left), size),
        opaque_offset: left.iter().max_by_key(|range| range.end - range.start).map(|range| range.start),
        flags: layout.as_ref().map(|layout| layout.flags(file, &left)).unwrap_or_default(),
        sections: sections
            .filter(|section| detail == Detail::All || section.raw_opaque_bytes > 0)
            .take(MAX_SECTIONS)
            .collect(),
        explained,
        windows,
        profile,
    })
}
