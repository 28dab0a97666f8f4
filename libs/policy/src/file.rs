//! The policy file: a policy, and what each tenant changes in it.

use crate::{Mistake, rules, yaml};
use proofline_proof::keys::PublicKey;
use proofline_schemas::Score;
use proofline_schemas::policy::*;
use serde::Deserialize;
use serde_json::Value;
use std::collections::BTreeMap;

/// Only read to find mistakes with their lines. `flatten` would lose both those and unknown keys.
#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[allow(dead_code)]
struct Shape {
    weights: Weights,
    severity: SeverityScale,
    entropy: EntropyPolicy,
    uncertainty: UncertaintyPolicy,
    verdict: VerdictPolicy,
    unknowns: UnknownWeights,
    gates: Gates,
    provenance: ProvenancePolicy,
    rules: Vec<Rule>,
    sboms: SbomPolicy,
    tenants: BTreeMap<String, Policy>,
}

pub fn read_policy(text: &str) -> Result<PolicySet, Mistake> {
    if text.lines().all(|line| line.trim().is_empty() || line.trim().starts_with('#')) {
        return Err(Mistake { line: 1, cause: "the file is empty; write {} for the default policy".into() });
    }
    yaml::<Shape>(text)?;
    let mut shared: Value = yaml(text)?;
    let tenants = shared.as_object_mut().and_then(|policy| policy.remove("tenants")).unwrap_or_default();
    let mut set = PolicySet { default: checked(text, shared.clone())?, tenants: BTreeMap::new() };
    for (tenant, overrides) in tenants.as_object().into_iter().flatten() {
        let mut own = shared.clone();
        overlay(&mut own, overrides);
        set.tenants.insert(tenant.clone(), checked(text, own)?);
    }
    Ok(set)
}

/// Sections merge key by key. A list replaces the list.
fn overlay(base: &mut Value, overrides: &Value) {
    match overrides {
        Value::Object(keys) if base.is_object() => {
            for (key, value) in keys {
                overlay(&mut base[key], value);
            }
        }
        Value::Null => {}
        value => *base = value.clone(),
    }
}

fn checked(text: &str, mut value: Value) -> Result<Policy, Mistake> {
    // A section with nothing under it keeps its defaults.
    if let Some(sections) = value.as_object_mut() {
        sections.retain(|_, section| !section.is_null());
    }
    check_ranges(text, &value)?;
    let mut policy: Policy = serde_json::from_value(value)
        .map_err(|error| Mistake { line: 1, cause: format!("{error}; a number must not be quoted") })?;
    check_orders(text, &policy)?;
    check_keys(text, &mut policy)?;
    for rule in &policy.rules {
        let first_line = rule.when.lines().next().unwrap_or_default();
        rules::check(rule)
            .map_err(|cause| Mistake::near(text, first_line, format!("when, in the rule {}: {cause}", rule.name)))?;
    }
    policy.rules.sort_by_key(|rule| rule.priority);
    Ok(policy)
}

/// Every number lies between 0 and 1, except CVSS figures, which go up to 10.
fn check_ranges(text: &str, value: &Value) -> Result<(), Mistake> {
    for (section, keys) in value.as_object().into_iter().flatten() {
        let most = if section == "severity" { 10.0 } else { 1.0 };
        let mut numbers =
            keys.as_object().into_iter().flatten().filter_map(|(key, value)| Some((key, value.as_f64()?)));
        if let Some((key, number)) = numbers.find(|(_, number)| !(0.0..=most).contains(number)) {
            let exact = format!("{key}: {number}");
            let cause = format!("{section}.{key}: {number} is not between 0 and {most}");
            return Err(Mistake::near(text, if text.contains(&exact) { &exact } else { key }, cause));
        }
    }
    Ok(())
}

/// These orders are what keeps worse evidence from ever lowering a score.
fn check_orders(text: &str, policy: &Policy) -> Result<(), Mistake> {
    let in_order = |lower: &str, low: Score, higher: &str, high: Score| {
        if low <= high {
            return Ok(());
        }
        let written = if text.contains(&format!("{lower}:")) { lower } else { higher };
        let cause = format!("{lower} ({low}) must not be above {higher} ({high})");
        Err(Mistake::near(text, &format!("{written}:"), cause))
    };
    let Policy { weights, uncertainty, verdict, .. } = policy;
    in_order("unknownReachability", weights.unknown_reachability, "reachable", weights.reachable)?;
    in_order("t3Modifier", uncertainty.t3_modifier, "t2Modifier", uncertainty.t2_modifier)?;
    in_order("t2Modifier", uncertainty.t2_modifier, "t1Modifier", uncertainty.t1_modifier)?;
    in_order("u1T2", uncertainty.u1_t2, "u1T1", uncertainty.u1_t1)?;
    in_order("warn", verdict.warn, "block", verdict.block)
}

/// Also rewrites each trusted key in one spelling, so that its layout does not change the policy's hash.
fn check_keys(text: &str, policy: &mut Policy) -> Result<(), Mistake> {
    for key in policy.provenance.trusted_keys.iter_mut().chain(&mut policy.sboms.trusted_keys) {
        let cause =
            || Mistake::near(text, "trustedKeys", "trustedKeys: expected an Ed25519 or P-256 public key in PEM".into());
        *key = PublicKey::all_in_pem(key).pop().ok_or_else(cause)?.to_pem();
    }
    if policy.provenance.required && policy.provenance.trusted_keys.is_empty() {
        return Err(Mistake::near(
            text,
            "required",
            "provenance.required: no image could pass without trustedKeys".into(),
        ));
    }
    Ok(())
}
