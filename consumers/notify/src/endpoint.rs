//! One `[[notify]]` section of the config file.

use proofline_schemas::Score;
use serde::{Deserialize, Serialize};

#[derive(Debug, Clone, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Endpoint {
    /// Its state is kept under this name.
    pub name: String,
    pub(crate) url: Option<String>,
    /// The variable that holds the address, for one that is itself a secret.
    pub(crate) url_env: Option<String>,
    /// The variable that holds the key that messages are signed with.
    pub(crate) secret_env: Option<String>,
    pub(crate) format: Format,
    pub(crate) events: Vec<Kind>,
    pub(crate) tenant: Option<String>,
    /// A finding that scores less, before and after, is never news.
    pub(crate) min_score: Score,
    /// Nor is a smaller move since it was last reported, unless it entered KEV, became reachable or got a fix.
    pub(crate) min_change: Score,
    pub(crate) digest_minutes: u32,
    pub(crate) template: Option<String>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Format {
    Json,
    Slack,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Kind {
    #[serde(rename = "scanner.changes.digest", alias = "digest")]
    Digest,
    #[serde(rename = "scanner.scan.completed")]
    ScanCompleted,
    #[serde(rename = "scanner.report.ready")]
    ReportReady,
}

impl Default for Endpoint {
    fn default() -> Self {
        Self {
            name: String::new(),
            url: None,
            url_env: None,
            secret_env: None,
            format: Format::Json,
            events: vec![Kind::Digest],
            tenant: None,
            min_score: Score::hundredths(50),
            min_change: Score::hundredths(5),
            digest_minutes: 15,
            template: None,
        }
    }
}

impl Endpoint {
    pub(crate) fn wants(&self, kind: Kind) -> bool {
        self.events.contains(&kind)
    }

    pub(crate) fn serves(&self, tenant: &str) -> bool {
        self.tenant.as_deref().is_none_or(|own| own == tenant)
    }
}
