//! Numbers in binary files, read with no way to go out of bounds.

#[derive(Clone, Copy, Default)]
pub enum ByteOrder {
    #[default]
    Little,
    Big,
}

impl ByteOrder {
    /// The unsigned number of `width` bytes, at most 8, at a position.
    pub fn number(self, bytes: &[u8], at: usize, width: usize) -> Option<u64> {
        let digits = bytes.get(at..)?.get(..width)?.iter();
        let push = |number: u64, &byte: &u8| number << 8 | u64::from(byte);
        Some(match self {
            Self::Little => digits.rev().fold(0, push),
            Self::Big => digits.fold(0, push),
        })
    }

    /// The same, for a count or a position.
    pub fn size(self, bytes: &[u8], at: usize, width: usize) -> Option<usize> {
        self.number(bytes, at, width)?.try_into().ok()
    }
}
