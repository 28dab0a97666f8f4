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
        Value::Object(keys) if base.is_object() => keys.iter().for_each(|(key, value)| overlay(&mut base[key], value)),
        Value::Null => {}
        value => *base = value.clone(),
    }
}

fn checked(text: &str, mut value: Value) -> Result<Policy, Mistake> {
    // A section with nothing under it keeps its defaults.
    value.as_object_mut().into_iter().for_each(|sections| sections.retain(|_, section| !section.is_null()));
    for (section, keys) in value.as_object().into_iter().flatten() {
        let most = if section == "severity" { 10.0 } else { 1.0 };
        let mut numbers =
            keys.as_object().into_iter().flatten().filter_map(|(key, value)| Some((key, value.as_f64()?)));
        if let Some((key, number)) = numbers.find(|(_, number)| !(0.0..=most).contains(number)) {
            let (exact, cause) =
                (format!("{key}: {number}"), format!("{section}.{key}: {number} is not between 0 and {most}"));
            return Err(Mistake::near(text, if text.contains(&exact) { &exact } else { key }, cause));
        }
    }
    let mut policy: Policy = serde_json::from_value(value)
        .map_err(|error| Mistake { line: 1, cause: format!("{error}; a number must not be quoted") })?;
    let (weights, limits) = (&policy.weights, &policy.uncertainty);
    // These orders are what keeps worse evidence from ever lowering a score.
    let orders: [(&str, &str, Score, Score); 5] = [
        ("unknownReachability", "reachable", weights.unknown_reachability, weights.reachable),
        ("t3Modifier", "t2Modifier", limits.t3_modifier, limits.t2_modifier),
        ("t2Modifier", "t1Modifier", limits.t2_modifier, limits.t1_modifier),
        ("u1T2", "u1T1", limits.u1_t2, limits.u1_t1),
        ("warn", "block", policy.verdict.warn, policy.verdict.block),
    ];
    if let Some((lower, higher, a, b)) = orders.into_iter().find(|(.., a, b)| a > b) {
        let written = if text.contains(&format!("{lower}:")) { lower } else { higher };
        return Err(Mistake::near(
            text,
            &format!("{written}:"),
            format!("{lower} ({a}) must not be above {higher} ({b})"),
        ));
    }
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
    for rule in &policy.rules {
        let first_line = rule.when.lines().next().unwrap_or_default();
        rules::check(rule)
            .map_err(|cause| Mistake::near(text, first_line, format!("when, in the rule {}: {cause}", rule.name)))?;
    }
    policy.rules.sort_by_key(|rule| rule.priority);
    Ok(policy)
}
