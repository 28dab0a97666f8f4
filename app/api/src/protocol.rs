//! The paths, headers and media types that the server and its client agree on.

/// The root of most routes.
pub const SCANNER: &str = "/api/v1/scanner";
/// The root of the routes about single binaries.
pub const BINARY: &str = "/api/binary";

pub const IDEMPOTENCY_KEY: &str = "Idempotency-Key";
/// A caller may say which tenant it means, and is refused if its token is another's.
pub const TENANT_HEADER: &str = "x-proofline-tenant";

pub const JSON: &str = "application/json";
pub const HTML: &str = "text/html; charset=utf-8";
pub const BYTES: &str = "application/octet-stream";
pub const EVENT_STREAM: &str = "text/event-stream";

/// The most items that one page of a list may hold.
pub const MAX_PAGE_ITEMS: usize = 1000;
