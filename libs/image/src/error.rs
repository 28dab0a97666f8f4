use proofline_blobs::BlobError;
use proofline_core::Fault;
use std::io;
use std::path::Path;

#[derive(Debug, thiserror::Error)]
pub enum ImageError {
    /// The image is at fault, or the way it was named.
    #[error("{0}")]
    Invalid(String),
    /// A service that may come back.
    #[error("{0}")]
    Unavailable(String),
    #[error("cannot write to the layer cache in {path}: {source}")]
    Cache { path: String, source: io::Error },
    #[error(transparent)]
    Blob(#[from] BlobError),
}

impl ImageError {
    pub(crate) fn invalid(cause: impl ToString) -> Self {
        Self::Invalid(cause.to_string())
    }

    pub(crate) fn unreadable(path: &Path, cause: io::Error) -> Self {
        Self::Invalid(format!("cannot read {}: {cause}", path.display()))
    }
}

impl From<ImageError> for Fault {
    fn from(error: ImageError) -> Self {
        match error {
            ImageError::Blob(error) => error.into(),
            ImageError::Invalid(message) => Self::Reject(message),
            ImageError::Unavailable(message) => Self::Retry(message),
            ImageError::Cache { .. } => Self::SetAside(error.to_string()),
        }
    }
}
