//! What makes a score checkable: canonical JSON, ledgers of proof nodes, keys and DSSE envelopes.

pub mod canonical;
