//! What handlers answer with.

use crate::problem::Answer;
use axum::body::Body;
use axum::http::{HeaderName, HeaderValue, header};
use axum::response::Response;
use proofline_api::protocol::JSON;
use serde::Serialize;
use std::marker::PhantomData;

/// `T` is what the API's description says of the reply when it is JSON. It is `()` for one that never is.
pub struct Reply<T> {
    pub response: Response,
    schema: PhantomData<T>,
}

impl<T> Reply<T> {
    pub fn json(value: &T) -> Answer<Self>
    where
        T: Serialize,
    {
        Ok(Self::encoded(serde_json::to_vec(value)?))
    }

    /// JSON that has been written already.
    pub fn encoded(json: impl Into<Body>) -> Self {
        Self::other(JSON, json)
    }

    pub fn other(media_type: &'static str, body: impl Into<Body>) -> Self {
        let mut response = Response::new(body.into());
        response.headers_mut().insert(header::CONTENT_TYPE, HeaderValue::from_static(media_type));
        Self { response, schema: PhantomData }
    }

    pub fn with_header(mut self, name: HeaderName, value: &str) -> Answer<Self> {
        self.response.headers_mut().insert(name, value.parse()?);
        Ok(self)
    }

    /// A download. The name may come from an image, so all but the plainest characters are replaced.
    pub fn saved_as(self, name: &str) -> Answer<Self> {
        let name = name.replace(|c: char| !c.is_ascii_alphanumeric() && !"._-".contains(c), "_");
        self.with_header(header::CONTENT_DISPOSITION, &format!("attachment; filename=\"{name}\""))
    }
}
