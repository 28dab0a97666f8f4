//! Computes scores and state again from what was recorded, and compares them with the record.
//!
//! - [`replay_revision`] and [`replay_bundle`] score one revision again, and [`deep`] analyses its image again.
//! - [`LogReplay`] consumes the whole log again, from its start or from a [`snapshot`].
//! - [`RebuiltLedger`] builds the Merkle log again and checks its checkpoints.
//! - [`StateRestorer`] works out each processor's state from the events that it emitted.

mod compare;
pub mod deep;
mod ledger;
mod live_state;
mod log_replay;
mod recompute;
mod restore;
mod revision;
mod scores_topic;
pub mod snapshot;

pub use ledger::RebuiltLedger;
pub use log_replay::{Depth, LogReplay, LogSummary};
pub use restore::{StateRestorer, can_restore};
pub use revision::{RecordedRevision, replay_bundle, replay_revision};
