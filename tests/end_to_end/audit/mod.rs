//! Bundles, the ledger and attestations, checked from outside.
