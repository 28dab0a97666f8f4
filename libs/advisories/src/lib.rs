//! Vulnerability feeds: [`import`] turns published files into indexed blobs, and [`Feeds`] matches packages against them.
//!
//! ```no_run
//! use proofline_advisories::{Feeds, Source, import};
//! use proofline_schemas::inventory::{Ecosystem, Package};
//!
//! let mut sources = Vec::new();
//! for imported in import("npm/all.zip".as_ref(), &|_done, _total| {})? {
//!     sources.push(Source::open(imported.describe(), imported.bytes.into())?.into());
//! }
//! let matches = Feeds::new(sources).check(None, &Package::new(Ecosystem::Npm, "lodash", "4.17.4"))?;
//! println!("{} found, {} undecided", matches.vulnerabilities.len(), matches.undecided.len());
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod changes;
pub mod cvss;
mod feeds;
mod finding;
mod import;
mod lookup;
mod purl;
mod purl_package;
mod range;
mod record;
mod release;
mod source;
mod stream;
mod table;
pub mod version;

pub use changes::{Changes, changes};
pub use feeds::{Feeds, Matches};
pub use import::{ImportError, ImportFault, Imported, import};
pub use lookup::{is_kernel_headers, package_key};
pub use purl::{Purl, PurlError, purl};
pub use purl_package::split_source_rpm;
pub use release::{lists_unfixed, osv_ecosystem};
pub use source::{FeedError, Source};

/// Rises whenever the same sources and package could give a different result.
pub const MATCHER_VERSION: u32 = 1;
