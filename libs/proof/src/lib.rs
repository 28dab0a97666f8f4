//! What makes a score checkable: canonical JSON, ledgers of proof nodes, keys and DSSE envelopes.

pub mod canonical;
pub mod dsse;
pub mod key_file;
pub mod keys;
pub mod ledger;
pub mod merkle;
