//! Proof bundles and attestations, and their verification.
