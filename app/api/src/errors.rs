//! The errors that callers tell apart from others.

/// What was asked for does not exist. It holds the whole message.
#[derive(Debug)]
pub struct NotFound(pub String);

impl std::fmt::Display for NotFound {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for NotFound {}

/// Refuses something that no server can do for a caller.
pub fn local_only(what: &str) -> anyhow::Error {
    anyhow::anyhow!(
        "{what} works on a data directory; run it on the server's machine, with no --server or PROOFLINE_SERVER"
    )
}
