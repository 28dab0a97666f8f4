//! Questions about every image at once, answered with no image.
//!
//! Both ways of asking use a `ScanIndex` of each scan. A command asks once, so it builds each and drops it. A server
//! keeps them all in a [`FleetIndex`], which follows the log.

mod index;
mod one_shot;
mod scan_index;
mod snapshot;
mod upgrades;

pub use index::FleetIndex;
pub use one_shot::{ranked_scans, search, upgrades};
pub use snapshot::{FleetSnapshot, Window, start_of_today};
