//! The files in which people state decisions: policies, waivers and Kubernetes workloads. All are YAML, and so may be JSON.

mod file;
pub mod rules;
mod waivers;
mod workloads;

pub use file::read_policy;
pub use waivers::read_waivers;
pub use workloads::{Container, read_workloads};

/// A mistake in a file. The caller adds the file's name.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("line {line}: {cause}")]
pub struct Mistake {
    pub line: usize,
    pub cause: String,
}

impl Mistake {
    /// On the first line that holds `needle`.
    fn near(text: &str, needle: &str, cause: String) -> Self {
        Self { line: 1 + text.lines().position(|line| line.contains(needle)).unwrap_or(0), cause }
    }

    fn of_yaml(text: &str, error: serde_saphyr::Error) -> Self {
        let line = error.location().map_or(1, |location| location.line() as usize);
        let message = error.without_snippet().to_string();
        let mut message = message.as_str();
        if let Some((without_place, _)) = message.rsplit_once(" at line ") {
            message = without_place;
        }
        if message.starts_with("cannot deserialize null") {
            message = "it has no value";
        }
        let written = text.lines().nth(line.saturating_sub(1)).unwrap_or_default();
        let cause = match written.split_once(':') {
            Some((key, _)) => format!("{}: {message}", key.trim_matches([' ', '-', '"', '\t'])),
            None => message.to_owned(),
        };
        Self { line, cause }
    }
}

fn yaml<T: serde::de::DeserializeOwned>(text: &str) -> Result<T, Mistake> {
    serde_saphyr::from_str(text).map_err(|error| Mistake::of_yaml(text, error))
}

#[cfg(test)]
mod tests;
