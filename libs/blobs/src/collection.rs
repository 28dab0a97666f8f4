//! Listing and deleting, for garbage collection.

use crate::{BlobError, Blobs, Listed};
use proofline_schemas::BlobHash;

impl Listed {
    /// `None` for a memo, and for what a killed writer left behind.
    pub fn blob(&self) -> Option<BlobHash> {
        let hex = self.key.strip_prefix("blake3/")?.rsplit('/').next()?;
        format!("blake3:{hex}").parse().ok()
    }
}

impl Blobs {
    pub fn list_blobs(&self) -> Result<Vec<Listed>, BlobError> {
        self.objects.list("blake3").map_err(|error| self.failed(error))
    }

    pub fn list_memos(&self) -> Result<Vec<Listed>, BlobError> {
        self.objects.list("memo").map_err(|error| self.failed(error))
    }

    /// Whether a blob is there. If so, it counts as stored just now.
    pub fn retain(&self, blob: BlobHash) -> bool {
        let key = crate::blob_key(blob);
        self.objects.touch(&key);
        self.objects.stat(&key).is_ok_and(|found| found.is_some())
    }

    /// Deletes an object unless it was stored again after it was listed. Returns whether it did.
    pub fn remove_if_unused(&self, listed: &Listed) -> Result<bool, BlobError> {
        let now = self.objects.stat(&listed.key).map_err(|error| self.failed(error))?;
        let is_unused = now.is_some_and(|now| now.stored_at <= listed.stored_at);
        if is_unused {
            self.objects.delete(&listed.key).map_err(|error| self.failed(error))?;
        }
        Ok(is_unused)
    }
}
