//! Changing the feeds in force.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// How an import or an update is put in force.
#[derive(Clone, Copy)]
pub struct FeedChange {
    /// Take a feed even if it has lost most of its records.
    pub accept_loss: bool,
    /// Return only once the rescoring has ended.
    pub wait: bool,
}

#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct FeedQuery {
    /// Take a feed even if it has lost most of its records.
    pub accept_loss: Option<bool>,
    /// Whether to answer only once the rescoring has ended, as it does by default.
    pub wait: Option<bool>,
    /// For an update: epss, kev or OSV ecosystems, separated by commas. EPSS, KEV and those in force by default.
    pub feeds: Option<String>,
}

impl FeedQuery {
    pub fn change(&self) -> FeedChange {
        FeedChange { accept_loss: self.accept_loss.unwrap_or(false), wait: self.wait.unwrap_or(true) }
    }
}

impl From<FeedChange> for FeedQuery {
    fn from(change: FeedChange) -> Self {
        Self { accept_loss: Some(change.accept_loss), wait: Some(change.wait), feeds: None }
    }
}
