//! Reads the files that people write, and words the messages that they read.

mod encoding;
mod files;
mod wording;

pub use encoding::{TextError, decode_text};
pub use files::{read_file, read_text, read_text_within};
pub use wording::{counted, describe_error, plain, root_cause, short_id};
