//! The API and the console.

/// The `[serve]` section of the config file.
#[derive(Debug, Clone, Default, serde::Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Settings {}

impl Settings {
    /// Makes the section's paths relative to the config file's directory.
    pub fn anchor(&mut self, _directory: &std::path::Path) {}
}
