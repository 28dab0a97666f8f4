//! The console's pages, compiled into the binary as they are written.

mod assets;
mod saved_page;

pub use assets::{ServedFile, served_files};
pub use saved_page::{escape, saved_page};
