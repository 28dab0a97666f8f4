//! Errors, as `application/problem+json` (RFC 9457).

use axum::http::{HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};
use proofline_blobs::BlobError;
use proofline_core::LogError;
use proofline_image::ImageError;
use proofline_proof::keys::KeyError;
use proofline_text::describe_error;
use schemars::JsonSchema;
use serde::Serialize;
use std::time::Duration;

pub const MEDIA_TYPE: &str = "application/problem+json";

pub type Answer<T> = Result<T, Problem>;

#[derive(Debug, Serialize, JsonSchema)]
pub struct Problem {
    #[serde(rename = "type")]
    kind: &'static str,
    title: &'static str,
    status: u16,
    /// The thing, the cause and the next step.
    pub detail: String,
    #[serde(skip)]
    retry_after: Option<Duration>,
}

impl Problem {
    pub fn new(status: StatusCode, detail: impl Into<String>) -> Self {
        let title = status.canonical_reason().unwrap_or_default();
        Self { kind: "about:blank", title, status: status.as_u16(), detail: detail.into(), retry_after: None }
    }

    pub fn bad_request(detail: impl Into<String>) -> Self {
        Self::new(StatusCode::BAD_REQUEST, detail)
    }

    pub fn unauthorized(detail: impl Into<String>) -> Self {
        Self::new(StatusCode::UNAUTHORIZED, detail)
    }

    pub fn forbidden(detail: impl Into<String>) -> Self {
        Self::new(StatusCode::FORBIDDEN, detail)
    }

    pub fn not_found(detail: impl Into<String>) -> Self {
        Self::new(StatusCode::NOT_FOUND, detail)
    }

    pub fn conflict(detail: impl Into<String>) -> Self {
        Self::new(StatusCode::CONFLICT, detail)
    }

    pub fn unprocessable(detail: impl Into<String>) -> Self {
        Self::new(StatusCode::UNPROCESSABLE_ENTITY, detail)
    }

    pub fn too_many(wait: Duration) -> Self {
        Self { retry_after: Some(wait), ..Self::new(StatusCode::TOO_MANY_REQUESTS, "too many requests; slow down") }
    }

    pub fn unavailable(detail: impl Into<String>) -> Self {
        Self { retry_after: Some(Duration::from_secs(2)), ..Self::new(StatusCode::SERVICE_UNAVAILABLE, detail) }
    }

    /// The error of something that read a caller's input: the caller's fault, unless the log or a store failed.
    pub fn of_input(error: anyhow::Error) -> Self {
        if error.chain().any(is_our_fault) { error.into() } else { Self::unprocessable(describe_error(&error)) }
    }

    pub fn reworded(self, reword: impl Fn(&str) -> String) -> Self {
        Self { detail: reword(&self.detail), ..self }
    }
}

fn is_our_fault(cause: &(dyn std::error::Error + 'static)) -> bool {
    cause.is::<LogError>()
        || cause.is::<BlobError>()
        || cause.is::<KeyError>()
        || matches!(cause.downcast_ref(), Some(ImageError::Blob(_) | ImageError::Cache { .. }))
}

/// A fault of ours. Its text may name paths and hosts, so it goes to the log and not to the caller.
impl<E: Into<anyhow::Error>> From<E> for Problem {
    fn from(error: E) -> Self {
        let error: anyhow::Error = error.into();
        tracing::error!(error = describe_error(&error), "a request failed");
        match error.downcast_ref() {
            Some(BlobError::Unavailable { .. }) => Self::unavailable("the blob store does not answer; try again"),
            _ => Self::new(StatusCode::INTERNAL_SERVER_ERROR, "the server failed; its log has the cause"),
        }
    }
}

impl IntoResponse for Problem {
    fn into_response(self) -> Response {
        let status = StatusCode::from_u16(self.status).unwrap_or_default();
        let mut response = (status, [(header::CONTENT_TYPE, MEDIA_TYPE)], axum::Json(&self)).into_response();
        if status == StatusCode::UNAUTHORIZED {
            response.headers_mut().insert(header::WWW_AUTHENTICATE, HeaderValue::from_static("Bearer, DPoP"));
        }
        if let Some(wait) = self.retry_after {
            let seconds = wait.as_secs_f64().ceil() as u64;
            response.headers_mut().insert(header::RETRY_AFTER, seconds.into());
        }
        response
    }
}
