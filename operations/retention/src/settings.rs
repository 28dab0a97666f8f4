//! The `[retention]` table of the config file.

use serde::Deserialize;
use std::time::Duration;

pub(crate) const SECONDS_PER_DAY: i64 = 24 * 3600;

#[derive(Debug, Clone, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct RetentionSettings {
    /// Globs of image names. A name that matches neither list is of the default class.
    pub(crate) short: Vec<String>,
    pub(crate) compliance: Vec<String>,
    pub(crate) short_days: u32,
    pub(crate) default_days: u32,
    pub(crate) compliance_days: u32,
    layer_days: u32,
    grace_hours: u32,
}

impl Default for RetentionSettings {
    fn default() -> Self {
        Self {
            short: Vec::new(),
            compliance: Vec::new(),
            short_days: 7,
            default_days: 400,
            compliance_days: 2557,
            layer_days: 7,
            grace_hours: 24,
        }
    }
}

impl RetentionSettings {
    /// How long compressed layers are kept after their request. It holds for memos too.
    pub(crate) fn layer_lifetime(&self) -> Duration {
        Duration::from_hours(24 * u64::from(self.layer_days))
    }

    /// A younger blob may belong to a command that has not put its event on the log yet.
    pub(crate) fn grace(&self) -> Duration {
        Duration::from_hours(u64::from(self.grace_hours))
    }
}
