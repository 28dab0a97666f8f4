//! Explains opaque bytes by decoding them. A name or a magic number only says which decoder to try.

mod archives;
mod media;
mod tables;

use crate::bytes::{Bytes, Slice, array, big, little, overlap, position};
use crate::executable::{Layout, Role};
use std::cell::{Cell, RefCell};
use std::io::{self, BufRead, Read, Write};
use std::ops::Range;

/// Archives within archives are opened this deep.
pub const MAX_DEPTH: u32 = 6;
/// One file may decode to this many times its size, within these bounds. What lies past that stays opaque.
const EXPANSION: u64 = 100;
const LEAST_BUDGET_BYTES: u64 = 256 << 20;
const MOST_BUDGET_BYTES: u64 = 8 << 30;
/// A gzip header's free-form fields could carry anything, so they must be shorter than this together.
const MAX_GZIP_FIELD_BYTES: usize = 512;
/// What decodes to more than this goes through a temporary file.
const IN_MEMORY_BYTES: u64 = 16 << 20;

/// Whether a range may hold a zlib stream. Its magic is one byte, which is too little to go by on its own.
#[derive(Clone, Copy, PartialEq, Eq)]
enum BareZlib {
    Expected,
    NotExpected,
}

/// A range that decoded, and how many opaque bytes were found inside it.
pub struct Decoded {
    pub range: Range<u64>,
    pub reason: &'static str,
    pub opaque_inside: u64,
}

/// What all the decoding for one file shares.
pub struct Budget {
    remaining: Cell<u64>,
    /// A fault of this machine, which must not be recorded as a property of the file.
    fault: RefCell<Option<io::Error>>,
}

impl Budget {
    pub fn for_file(size: u64) -> Self {
        Self {
            remaining: size.saturating_mul(EXPANSION).clamp(LEAST_BUDGET_BYTES, MOST_BUDGET_BYTES).into(),
            fault: RefCell::default(),
        }
    }

    pub fn finish(self) -> io::Result<()> {
        match self.fault.into_inner() {
            Some(fault) => Err(fault),
            None => Ok(()),
        }
    }

    /// `None` if less than that was left, in which case nothing is left now.
    fn spend(&self, bytes: u64) -> Option<()> {
        let remaining = self.remaining.get();
        self.remaining.set(remaining.saturating_sub(bytes));
        if bytes <= remaining { Some(()) } else { None }
    }

    fn note<T>(&self, result: io::Result<T>) -> Option<T> {
        match result {
            Ok(value) => Some(value),
            Err(error) => {
                self.fault.replace(Some(error));
                None
            }
        }
    }
}

pub struct Explainer<'a> {
    pub file: &'a dyn Bytes,
    pub opaque: &'a [Range<u64>],
    pub budget: &'a Budget,
    pub depth: u32,
}

impl Explainer<'_> {
    pub fn explain(&self, layout: Option<&Layout>) -> Vec<Decoded> {
        if self.depth >= MAX_DEPTH || self.opaque.is_empty() {
            return Vec::new();
        }
        if let Some(layout) = layout {
            return self.sections(layout);
        }
        let start = Slice::new(self.file, 0, 512).to_vec().unwrap_or_default();
        let found = match &start[..] {
            [0x89, b'P', b'N', b'G', ..] => self.png(),
            [0xff, 0xd8, 0xff, ..] => self.jpeg(),
            [b'G', b'I', b'F', b'8', ..] => self.gif(),
            [b'w', b'O', b'F', b'F', ..] => self.woff(),
            [b'w', b'O', b'F', b'2', ..] => self.woff2(),
            [0x98 | 0x99 | 0xc6, ..] => self.keyring(),
            _ if start.starts_with(b"!<arch>\n") => Some(self.ar()),
            _ if start.get(257..262) == Some(b"ustar") => Some(self.tar()),
            _ => {
                let streams = self.streams(0..self.file.size(), BareZlib::NotExpected);
                if streams.is_empty() { self.zip() } else { Some(streams) }
            }
        };
        found.unwrap_or_default()
    }

    fn is_wanted(&self, range: &Range<u64>) -> bool {
        overlap(self.opaque, range) > 0
    }

    fn opaque_in(&self, content: &dyn Bytes) -> Option<u64> {
        self.budget.note(crate::file::opaque_bytes(content, self.budget, self.depth + 1))
    }

    /// Reads a decoder to its end, and measures what it gave. `None` if it fails, or runs past the budget.
    fn measure_decoded(&self, decoder: &mut dyn Read) -> Option<u64> {
        let mut chunk = Vec::new();
        let mut spilled = None::<(std::fs::File, u64)>;
        loop {
            chunk.clear();
            let read = decoder.take(IN_MEMORY_BYTES.min(self.budget.remaining.get() + 1)).read_to_end(&mut chunk);
            self.budget.spend(chunk.len() as u64)?;
            let is_last = (read.ok()? as u64) < IN_MEMORY_BYTES;
            if is_last && spilled.is_none() {
                return self.opaque_in(&&chunk[..]);
            }
            let (mut file, size) = match spilled.take() {
                Some(so_far) => so_far,
                None => (self.budget.note(tempfile::tempfile())?, 0),
            };
            self.budget.note(file.write_all(&chunk))?;
            let grown = spilled.insert((file, size + chunk.len() as u64));
            if is_last {
                return self.opaque_in(grown);
            }
        }
    }

    /// The compressed streams that follow one another from the start of a range. Bytes after the last stay opaque.
    fn streams(&self, range: Range<u64>, zlib: BareZlib) -> Vec<Decoded> {
        let mut input = Slice::new(self.file, range.start, range.end.saturating_sub(range.start)).stream();
        let next = || {
            let start = position(&input);
            let (reason, mut decoder): (_, Box<dyn Read>) = match array::<6>(self.file, start)? {
                [0x1f, 0x8b, ..] => {
                    let decoder = flate2::bufread::GzDecoder::new(&mut input);
                    let header = decoder.header()?;
                    let fields = [header.extra(), header.filename(), header.comment()];
                    let carried: usize = fields.iter().flatten().map(|field| field.len()).sum();
                    if carried >= MAX_GZIP_FIELD_BYTES {
                        return None;
                    }
                    ("gzip", Box::new(decoder))
                }
                [0x28, 0xb5, 0x2f, 0xfd, ..] => {
                    ("zstd", Box::new(zstd::Decoder::with_buffer(&mut input).ok()?.single_frame()))
                }
                [0xfd, b'7', b'z', b'X', b'Z', 0] => ("xz", Box::new(lzma_rust2::XzReader::new(&mut input, false))),
                [b'B', b'Z', b'h', ..] => ("bzip2", Box::new(bzip2::bufread::BzDecoder::new(&mut input))),
                [0x78, ..] if zlib == BareZlib::Expected => {
                    ("zlib", Box::new(flate2::bufread::ZlibDecoder::new(&mut input)))
                }
                _ => return None,
            };
            let opaque_inside = self.measure_decoded(&mut decoder)?;
            drop(decoder);
            input.fill_buf().ok()?;
            let range = start..position(&input);
            if range.is_empty() { None } else { Some(Decoded { range, reason, opaque_inside }) }
        };
        std::iter::from_fn(next).collect()
    }

    fn sections(&self, layout: &Layout) -> Vec<Decoded> {
        let mut found = Vec::new();
        for section in layout.sections.iter().filter(|section| self.is_wanted(&section.range)) {
            let range = section.range.clone();
            // Assembly keeps its tables among its code.
            found.extend(self.curve_points(&range));
            match section.role {
                _ if section.executable => {}
                Role::Compressed(header) => {
                    found.extend(self.streams(range.start.saturating_add(header)..range.end, BareZlib::Expected))
                }
                Role::GnuHash { symbols, word, big_endian } => {
                    let Some(header) = array::<12>(self.file, range.start) else { continue };
                    let number = |bytes: &[u8]| if big_endian { big(bytes) } else { little(bytes) };
                    let buckets = number(&header[0..4]);
                    let first = number(&header[4..8]);
                    let filter = number(&header[8..12]);
                    // The table has exactly the size that its symbols call for, and a filter in proportion to them.
                    let size = symbols
                        .saturating_sub(first)
                        .saturating_mul(4)
                        .saturating_add(16 + word * filter + 4 * buckets);
                    if size == range.end - range.start && buckets.max(filter) <= symbols.saturating_mul(4) {
                        found.push(Decoded { range, reason: "hash-table", opaque_inside: 0 });
                    }
                }
                Role::Constants => found.extend(self.constants(&range)),
                Role::Plain => {}
            }
        }
        found
    }
}
