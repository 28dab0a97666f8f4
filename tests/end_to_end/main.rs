//! The `proofline` binary, run as its users run it. One test binary, because linking is slow.

mod audit;
mod bad_input;
#[cfg(feature = "shared-data")]
mod benchmarks;
mod concurrency;
mod decisions;
mod fleet;
mod hard_input;
mod harness;
mod kafka;
mod proofs;
mod reachability;
#[cfg(feature = "shared-data")]
mod real_images;
mod registries;
mod releases;
mod reports;
mod sboms;
mod serve;
mod tutorial;
mod upkeep;
