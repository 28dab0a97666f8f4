//! Text for a terminal that several commands print, or that is too long to stand beside its command.

mod breakdown;
mod call_path;
mod diff;
mod mismatches;
mod report;
mod table;

pub use breakdown::breakdown;
pub use call_path::call_path;
pub use diff::diff;
pub use mismatches::{mismatches, print_unverified_bundle};
pub use report::{report, verdict_style};
pub use table::{Rows, Table};

use proofline_schemas::Timestamp;

/// In whole days.
pub fn days_since(time: Timestamp) -> i64 {
    (Timestamp::now().0 - time.0) / 86_400
}
