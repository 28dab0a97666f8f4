//! One file's windows and opaque ranges.

use crate::window::{self, OPAQUE_BITS, STRIDE, Slider, WINDOW};
use proofline_schemas::entropy::{FileEntropy, Window};
use proofline_schemas::{Digest, Score};
use std::io;
use std::ops::Range;

const READ_BYTES: u64 = 256 * 1024;
/// A layer's record lists this many opaque windows of a file. Its byte counts cover them all.
const LISTED_WINDOWS: usize = 64;

/// A file that is read by offset.
pub trait Bytes: Sync {
    fn size(&self) -> u64;
    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()>;
}

impl Bytes for &[u8] {
    fn size(&self) -> u64 {
        self.len() as u64
    }

    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        io::Read::read_exact(&mut self.get(offset as usize..).unwrap_or_default(), buffer)
    }
}

/// Which windows a result lists.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Detail {
    Opaque,
    All,
}

/// Calls `visit` with each window in turn. Where bytes are left over, the last one ends at the file's end.
fn windows(file: &dyn Bytes, visit: &mut dyn FnMut(Window)) -> io::Result<()> {
    let (size, mut slider) = (file.size(), Slider::new());
    let mut buffer = vec![0; size.min(READ_BYTES) as usize];
    for offset in (0..size).step_by(READ_BYTES as usize) {
        let piece = &mut buffer[..(size - offset).min(READ_BYTES) as usize];
        file.read_at(offset, piece)?;
        piece.as_chunks().0.iter().filter_map(|stride| slider.feed(stride)).for_each(&mut *visit);
    }
    if size > 0 && (size < WINDOW as u64 || !size.is_multiple_of(STRIDE as u64)) {
        let offset = size.saturating_sub(WINDOW as u64);
        let last = &mut buffer[..(size - offset) as usize];
        file.read_at(offset, last)?;
        visit(window::single(offset, last));
    }
    Ok(())
}

/// The result has no path: it depends on the content alone.
pub fn measure(file: &dyn Bytes, sha256: Digest, detail: Detail) -> io::Result<FileEntropy> {
    let (mut listed, mut ranges) = (Vec::new(), Vec::<Range<u64>>::new());
    windows(file, &mut |window| {
        let (opaque, end) = (window.entropy >= OPAQUE_BITS, window.offset + u64::from(window.length));
        match ranges.last_mut() {
            Some(last) if opaque && window.offset <= last.end => last.end = end,
            _ if opaque => ranges.push(window.offset..end),
            _ => {}
        }
        if detail == Detail::All || (opaque && listed.len() < LISTED_WINDOWS) {
            listed.push(window);
        }
    })?;
    let mut start = vec![0; file.size().min(WINDOW as u64) as usize];
    file.read_at(0, &mut start)?;
    let opaque_bytes = ranges.iter().map(|range| range.end - range.start).sum();
    Ok(FileEntropy {
        sha256,
        size: file.size(),
        executable: proofline_image::executable_format(&start).is_some(),
        raw_opaque_bytes: opaque_bytes,
        opaque_bytes,
        opaque_ratio: Score::ratio(opaque_bytes, file.size()),
        windows: listed,
        ..FileEntropy::default()
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn noise(length: usize) -> Vec<u8> {
        (0u32..).flat_map(|counter| Digest::of(&counter.to_be_bytes()).0).take(length).collect()
    }

    fn measured(bytes: &[u8]) -> FileEntropy {
        measure(&bytes, Digest::of(bytes), Detail::All).unwrap()
    }

    #[test]
    fn windows_start_at_each_stride_and_one_more_ends_at_the_end() {
        let offsets = |length| measured(&noise(length)).windows.iter().map(|window| window.offset).collect::<Vec<_>>();
        assert_eq!(offsets(6144), [0, 1024, 2048]);
        assert_eq!(offsets(6200), [0, 1024, 2048, 2104]);
        assert_eq!((offsets(2048), offsets(0)), (vec![0], vec![]));
    }

    #[test]
    fn sliding_gives_what_measuring_each_window_alone_gives() {
        let bytes = [noise(300_000), vec![7; 5000], noise(3333)].concat();
        for found in measured(&bytes).windows {
            assert_eq!(found, window::single(found.offset, &bytes[found.offset as usize..][..WINDOW]));
        }
    }

    #[test]
    fn opaque_bytes_are_the_union_of_opaque_windows() {
        let result = measured(&[vec![0; 8192], noise(10_240), vec![0; 14_336]].concat());
        assert_eq!((result.raw_opaque_bytes, result.opaque_ratio), (10_240, Score::from_millionths(312_500)));
    }
}
