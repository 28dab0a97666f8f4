//! The feeds in force: importing, downloading and exporting them.

mod archive;
mod download;
mod import;
mod publish;

pub use archive::export;
pub use download::{download_missing, update};
pub use import::import;
pub use publish::in_force;
