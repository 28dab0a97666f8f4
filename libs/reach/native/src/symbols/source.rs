//! The tables that a binary's names may come from, the poorest first. The numbers are stored.

use proofline_callgraph::NameSource;

pub const NONE: NameSource = NameSource(0);
pub const EXPORTS: NameSource = NameSource(1);
pub const SYMBOL_TABLE: NameSource = NameSource(2);
pub const DEBUG_DATA: NameSource = NameSource(3);
pub const PDB: NameSource = NameSource(4);
pub const DWARF: NameSource = NameSource(5);
pub const GO_TABLE: NameSource = NameSource(6);

/// The source's name in a richgraph document.
pub fn label(source: NameSource) -> &'static str {
    match source {
        EXPORTS => "EXPORTS",
        SYMBOL_TABLE => "SYMTAB",
        DEBUG_DATA => "GNU_DEBUGDATA",
        PDB => "PDB",
        DWARF => "DWARF",
        GO_TABLE => "PCLNTAB",
        _ => "NONE",
    }
}
