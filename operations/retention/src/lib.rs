//! Frees what no retained proof needs, and copies a data directory.

mod backup;
mod classes;
mod collection;
mod lock;
mod marks;
mod requests;
mod settings;

pub use backup::Backup;
pub use collection::{Collected, Collection, Phase};
pub use lock::Lock;
pub use settings::RetentionSettings;
