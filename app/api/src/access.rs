//! Tenants, scopes, sessions and the audit log.

use proofline_schemas::Timestamp;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use std::collections::BTreeSet;

pub const DEFAULT_TENANT: &str = "default";

/// A tenant's name is part of state keys, so it must be plain.
pub fn parse_tenant(name: &str) -> Result<String, &'static str> {
    let is_plain = name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte));
    if !is_plain || !(1..=64).contains(&name.len()) {
        return Err("expected 1 to 64 letters, digits, hyphens, underscores or dots");
    }
    Ok(name.to_owned())
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema)]
pub enum Scope {
    /// Read scans, findings, proofs and graphs, and replay scores
    #[serde(rename = "scanner.catalog.read")]
    Read,
    /// Submit images and binaries
    #[serde(rename = "scanner.scan")]
    Scan,
    /// Make and download SBOMs, bundles and signed reports
    #[serde(rename = "scanner.export")]
    Export,
    /// Add VEX, waivers and other evidence, which changes scores
    #[serde(rename = "scanner.evidence")]
    Evidence,
    /// Read the tenant's audit log
    #[serde(rename = "scanner.audit")]
    Audit,
    /// Read /metrics, which counts the work of all tenants
    #[serde(rename = "scanner.metrics")]
    Metrics,
    /// Import and update feeds, which all tenants share
    #[serde(rename = "scanner.feeds")]
    Feeds,
}

impl Scope {
    pub const ALL: [Self; 7] =
        [Self::Read, Self::Scan, Self::Export, Self::Evidence, Self::Audit, Self::Metrics, Self::Feeds];
}

/// As the API spells it.
impl std::fmt::Display for Scope {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        self.serialize(f)
    }
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Session {
    /// As the audit log names it.
    pub name: String,
    pub tenant: String,
    pub scopes: BTreeSet<Scope>,
    pub expires_at: Option<Timestamp>,
    /// What this tenant may have the server pull.
    pub registries: Vec<String>,
    /// A feed whose data is older than this is stale.
    pub stale_days: i64,
}

#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct AuditEntry {
    pub at: Timestamp,
    /// This and `caller` are absent if the credentials were refused.
    pub tenant: Option<String>,
    pub caller: Option<String>,
    pub address: String,
    pub method: String,
    /// With its query.
    pub path: String,
    pub status: u16,
    /// What the body was about, or why the request was refused.
    pub detail: Option<String>,
}
