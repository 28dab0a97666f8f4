//! A processor's errors, named for the recovery that they call for.

use crate::LogError;
use proofline_blobs::BlobError;
use proofline_schemas::events::CodecError;

#[derive(Debug, thiserror::Error)]
pub enum Fault {
    /// The user's input is bad, so the request fails. Nothing is remembered, and asking again tries again.
    #[error("{0}")]
    Reject(String),
    /// It may work later: retry with backoff, then set the event aside.
    #[error("{0}")]
    Retry(String),
    /// A service that the event waits for is down: retry with backoff, for as long as that takes.
    #[error("{0}")]
    Defer(String),
    /// This event will not work until someone steps in: set it aside now.
    #[error("{0}")]
    SetAside(String),
    /// The task's own log or state failed, so the task starts over from its last commit.
    #[error(transparent)]
    Restart(#[from] LogError),
}

impl From<BlobError> for Fault {
    fn from(error: BlobError) -> Self {
        match &error {
            BlobError::Unavailable { source, .. } if source.kind() != std::io::ErrorKind::StorageFull => {
                Self::Retry(error.to_string())
            }
            _ => Self::SetAside(error.to_string()),
        }
    }
}

impl From<CodecError> for Fault {
    fn from(error: CodecError) -> Self {
        Self::SetAside(error.to_string())
    }
}
