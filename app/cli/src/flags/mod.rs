//! The flags that several commands share.

mod report;
mod scan;
mod trust;

pub use report::{FormatFlag, IgnoreFlags, ReportFlags, ViewFlag};
pub use scan::{RevisionFlags, ScanFlags};
pub use trust::TrustFlags;
