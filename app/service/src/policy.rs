//! The policy in force.

use crate::instance::{Instance, RESCORING_STAGES};
use crate::waiting;
use anyhow::{Context as _, Result};
use proofline_core::LogExt;
use proofline_proof::canonical;
use proofline_schemas::events::{Context, PolicyPublished};
use proofline_schemas::policy::{Policy, PolicySet};
use proofline_schemas::{Digest, Timestamp};
use serde::Serialize;
use std::path::Path;

/// One tenant's policy, with every default filled in.
#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct TenantPolicy {
    pub policy_hash: Digest,
    pub policy: Policy,
}

impl TenantPolicy {
    fn of(policies: &PolicySet, tenant: &str) -> Self {
        let policy = policies.of(tenant).clone();
        Self { policy_hash: canonical::digest(&policy), policy }
    }
}

pub(crate) fn read(path: &Path) -> Result<PolicySet> {
    proofline_policy::read_policy(&proofline_text::read_text(path)?).with_context(|| path.display().to_string())
}

/// Reads a policy file, and changes nothing.
pub fn check(instance: &Instance, path: &Path) -> Result<TenantPolicy> {
    Ok(TenantPolicy::of(&read(path)?, &instance.tenant))
}

pub fn in_force(instance: &Instance) -> Result<TenantPolicy> {
    let policies = match instance.settled_catalog()?.policy()? {
        Some(published) => instance.blobs().get_json(published.policies)?,
        None => PolicySet::default(),
    };
    Ok(TenantPolicy::of(&policies, &instance.tenant))
}

/// Puts a policy file in force for every tenant, and waits for the rescoring.
pub fn set(instance: &Instance, path: &Path) -> Result<TenantPolicy> {
    let policies = read(path)?;
    let mut all = policies.tenants.values().chain([&policies.default]);
    if all.any(|policy| policy.sboms != Default::default()) {
        instance.reporter.warn("the sboms section counts only in `scan --policy`, because it changes a scan's id");
    }
    let catalog = instance.settled_catalog()?;
    // It must outrank the policy in force even if this machine's clock is behind.
    let after_latest = catalog.policy()?.map_or(0, |latest| latest.sequence + 1);
    let event = PolicyPublished {
        policies: instance.blobs().put_json(&policies)?,
        sequence: after_latest.max(proofline_core::now_millis() as i64),
        at: Timestamp::now(),
    };
    catalog.log.publish(&Context::shared(), event)?;
    waiting::settle(instance, &RESCORING_STAGES)?;
    Ok(TenantPolicy::of(&policies, &instance.tenant))
}
