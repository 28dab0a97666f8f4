//! What an auditor is given, and how it is checked with nothing but a public key.

pub mod rekor;
