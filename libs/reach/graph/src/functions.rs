//! A file's functions and their names.

use serde::{Deserialize, Serialize};
use std::ops::Range;

/// A file's functions. Each is known by its index in `list`. Its address is whatever locates code in the file: a
/// link-time address in a binary, or an offset in a source file.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Functions {
    /// The address that each function's offset counts from.
    pub origin: u64,
    /// In order of address.
    pub list: Vec<Function>,
    /// In order of function. A function's own names come before those of what is inlined into it.
    pub names: Vec<Name>,
    /// The text of all names, in one string.
    pub text: String,
    pub source: NameSource,
    /// What the addresses of [relative](crate::DebugSymbols::relative) debug symbols count from.
    pub image_base: u64,
    pub runtime_table: Option<RuntimeTable>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Function {
    pub offset: u32,
    pub size: u32,
    /// The file states its bounds, so they were not guessed.
    pub recorded: bool,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Name {
    /// Where it is in [`Functions::text`].
    pub text: Range<u32>,
    pub function: u32,
    /// It names code that the compiler copied into the function.
    pub inlined: bool,
}

/// The richest source of a file's names. Each analyser numbers its own sources, the poorest first.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct NameSource(pub u32);

/// What is known of a file whose runtime keeps a table of all its functions, as Go's does. Only such a table can show
/// that a function is absent, and no debug file can add to it.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct RuntimeTable {
    /// Every function that was compiled in is named, inlined or not.
    pub complete: bool,
    /// The import path of the package that the table calls `main`.
    pub main_package: String,
    /// Names that the table holds for inlined code whose place was not found.
    pub unplaced: Vec<String>,
}

impl Functions {
    /// A function's addresses. The range is empty for an index that is out of bounds.
    #[inline]
    pub fn range(&self, function: u32) -> Range<u64> {
        let Some(function) = self.list.get(function as usize) else { return 0..0 };
        let start = self.origin + u64::from(function.offset);
        start..start + u64::from(function.size)
    }

    /// The function that holds an address.
    #[inline]
    pub fn at(&self, address: u64) -> Option<u32> {
        let offset = address.checked_sub(self.origin)?;
        let started_before = self.list.partition_point(|function| u64::from(function.offset) <= offset);
        let function = started_before.checked_sub(1)? as u32;
        if self.range(function).contains(&address) { Some(function) } else { None }
    }

    #[inline]
    pub fn text(&self, range: &Range<u32>) -> &str {
        self.text.get(range.start as usize..range.end as usize).unwrap_or_default()
    }

    /// The best of a function's own names.
    pub fn name(&self, function: u32) -> Option<&str> {
        let first = self.names.get(self.names.partition_point(|name| name.function < function))?;
        if first.function == function && !first.inlined { Some(self.text(&first.text)) } else { None }
    }

    /// Appends a name's text, and returns where it is.
    pub fn intern(&mut self, text: &str) -> Range<u32> {
        let start = self.text.len() as u32;
        self.text.push_str(text);
        start..self.text.len() as u32
    }
}
