//! Keeps a collection and a backup from running at once.

use anyhow::{Context, Result};
use std::fs::File;
use std::path::Path;

/// Released when it is dropped.
pub struct Lock {
    _file: File,
}

impl Lock {
    pub fn take(data: &Path) -> Result<Self> {
        let file = File::create(data.join(".gc.lock"))?;
        file.try_lock().context("another gc or backup is using the data directory")?;
        Ok(Self { _file: file })
    }
}
