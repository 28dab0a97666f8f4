//! Local copies of the published feeds, kept current with as few bytes as possible.
//!
//! Each feed has a directory. An update is made in a copy of it, and replaces it only once the update has been put in
//! force, so a bad download never touches the last good one.

mod feeds;
mod http;
mod mirror;
mod osv;
mod settings;

pub use feeds::Feed;
pub use http::OnProgress;
pub use mirror::{Download, Mirror, Refresh, Update};
pub use settings::FeedSettings;
