//! What makes a score checkable: canonical JSON, breakdowns into proof nodes, the ledger, keys and DSSE envelopes.

pub mod breakdown;
pub mod canonical;
pub mod dsse;
pub mod key_file;
pub mod keys;
pub mod merkle;
pub mod replay;
