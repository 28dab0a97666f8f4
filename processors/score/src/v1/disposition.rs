//! Whether a finding stays open, and what Proofline would state about it. Each step is a Transform node.

use proofline_policy::rules::{FindingView, RuleMatch, Rules};
use proofline_proof::breakdown::Breakdown;
use proofline_schemas::advisory::Severity;
use proofline_schemas::assessment::{FindingFacts, Tier};
use proofline_schemas::policy::{Policy, RuleAction};
use proofline_schemas::reach::{ReachReason, Reachability};
use proofline_schemas::report::{Reason, Verdict};
use proofline_schemas::vex::{Claim, Conclusion, GateAction, Justification, VexStatus, VexTrust};

pub struct Disposition {
    /// Why it is suppressed.
    pub suppressed: Option<String>,
    pub conclusion: Conclusion,
    /// What a rule of the policy asks of the verdict.
    pub escalation: Option<Reason>,
}

struct Suppression {
    /// The id of the rule, as the breakdown names it.
    rule: &'static str,
    reason: String,
}

/// The more severe of the finding's aggregate tier and the band of its risk score.
pub fn gate_tier(facts: &FindingFacts, policy: &Policy) -> Tier {
    let limits = &policy.uncertainty;
    let risk = facts.uncertainty.risk_score;
    let band = if risk >= limits.band_t1 {
        Tier::T1
    } else if risk >= limits.band_t2 {
        Tier::T2
    } else if risk >= limits.band_t3 {
        Tier::T3
    } else {
        Tier::T4
    };
    band.max(facts.uncertainty.aggregate_tier)
}

fn stating(status: VexStatus, justification: Option<Justification>, because: String) -> Conclusion {
    Conclusion { status, justification, because, tier: Tier::T4, gate: GateAction::Allow, contested: false }
}

/// Passes a conclusion through its gate. A waiver is the review that lifts a block.
fn gated(conclusion: Conclusion, tier: Tier, facts: &FindingFacts, policy: &Policy) -> Conclusion {
    if facts.waiver.is_some() {
        return conclusion;
    }
    let Conclusion { status, because, .. } = &conclusion;
    let gate = match status {
        VexStatus::NotAffected => policy.gates.not_affected.at(tier),
        VexStatus::Affected => policy.gates.affected.at(tier),
        _ => GateAction::Allow,
    };
    let because = match gate {
        GateAction::Allow => return conclusion,
        GateAction::Note => format!("{because} (uncertainty {tier})"),
        GateAction::Warn => format!("{because} (uncertainty {tier}: review it)"),
        GateAction::Block => format!("{because}, but at {tier} {status} needs more evidence or a review"),
    };
    let passed = if gate == GateAction::Block {
        stating(VexStatus::UnderInvestigation, None, because)
    } else {
        Conclusion { because, ..conclusion }
    };
    Conclusion { gate, ..passed }
}

/// What the analysis alone supports.
fn own_conclusion(facts: &FindingFacts) -> Conclusion {
    let (status, justification) = match facts.reach.reason {
        ReachReason::Path => (VexStatus::Affected, None),
        _ if facts.reach.unless_started => (VexStatus::UnderInvestigation, None),
        ReachReason::FunctionAbsent => (VexStatus::NotAffected, Some(Justification::CodeNotPresent)),
        ReachReason::NotLoaded | ReachReason::FunctionDead => {
            (VexStatus::NotAffected, Some(Justification::NotInExecutePath))
        }
        _ => (VexStatus::UnderInvestigation, None),
    };
    stating(status, justification, facts.reach.detail.clone())
}

/// What the winning statement supports.
fn claimed_conclusion(claim: &Claim, facts: &FindingFacts, tier: Tier, policy: &Policy) -> Conclusion {
    let mut because = format!("{} states {}", claim.author, claim.status);
    if let Some(justification) = claim.justification {
        because = format!("{because}: {justification}");
    }
    if !claim.detail.is_empty() {
        because = format!("{because}: {}", claim.detail);
    }
    // A path says nothing about mitigations, or about what an attacker controls.
    let denies_the_path =
        !matches!(claim.justification, Some(Justification::Mitigated | Justification::NotControllable));
    if claim.status == VexStatus::NotAffected
        && denies_the_path
        && facts.reach.reason.class() == Reachability::Reachable
    {
        return Conclusion {
            contested: true,
            ..stating(VexStatus::UnderInvestigation, None, format!("{because}, but {}", facts.reach.detail))
        };
    }
    let conclusion = stating(claim.status, claim.justification, because);
    // Only a feed's statement that rests on reachability is gated, because the feed has not seen this image.
    if claim.trust == VexTrust::Feed && claim.justification == Some(Justification::NotInExecutePath) {
        gated(conclusion, tier, facts, policy)
    } else {
        conclusion
    }
}

fn built_in_suppression(facts: &FindingFacts) -> Option<Suppression> {
    if facts.kernel_headers {
        let reason = "a kernel flaw, and a container runs on its host's kernel";
        Some(Suppression { rule: "suppress.kernel_headers.v1", reason: reason.into() })
    } else if facts.vulnerability.distribution_rating == Some(Severity::Negligible) {
        let reason = "the distribution rates it unimportant";
        Some(Suppression { rule: "suppress.distribution_rating.v1", reason: reason.into() })
    } else {
        None
    }
}

/// The first that suppresses the finding of: a VEX statement, a waiver and a built-in rule.
fn suppression(facts: &FindingFacts, conclusion: &Conclusion) -> Option<Suppression> {
    let claim = facts.claims.last();
    if claim.is_some() && conclusion.status <= VexStatus::Fixed {
        return Some(Suppression { rule: "suppress.vex.v1", reason: conclusion.because.clone() });
    }
    if let Some(waiver) = &facts.waiver {
        return Some(Suppression { rule: "suppress.waiver.v1", reason: waiver.describe() });
    }
    // Whoever states `affected` or `under_investigation` about this very package knows more than a general rule.
    if claim.is_some_and(|claim| claim.trust != VexTrust::Feed) {
        return None;
    }
    built_in_suppression(facts)
}

/// Merges the VEX statements, of which the last wins, and passes the result through the gate.
fn conclude(facts: &FindingFacts, policy: &Policy, breakdown: &mut Breakdown) -> Conclusion {
    for (claim, number) in facts.claims.iter().zip(1..) {
        let Claim { trust, time, status, original, index, author, .. } = claim;
        let grounds = vec![
            format!("status:{status}"),
            format!("trust:{trust}"),
            format!("time:{time}"),
            format!("author:{author}"),
            format!("statement:{index} of {original}"),
        ];
        breakdown.transform(&format!("t:vex:{number}"), "vex.merge.v1", grounds);
    }
    let tier = gate_tier(facts, policy);
    let mut conclusion = match facts.claims.last() {
        Some(claim) => claimed_conclusion(claim, facts, tier, policy),
        None => gated(own_conclusion(facts), tier, facts, policy),
    };
    conclusion.tier = tier;
    let mut grounds =
        vec![format!("status:{}", conclusion.status), format!("tier:{tier}"), format!("gate:{}", conclusion.gate)];
    if conclusion.contested {
        grounds.push("contested".into());
    }
    breakdown.transform("t:gate", "vex.gate.v1", grounds);
    conclusion
}

pub fn decide(
    facts: &FindingFacts,
    view: FindingView,
    policy: &Policy,
    rules: &Rules,
    breakdown: &mut Breakdown,
) -> Disposition {
    let mut conclusion = conclude(facts, policy, breakdown);
    let mut suppression = suppression(facts, &conclusion);
    let mut escalation = None;

    let view = FindingView { vex: conclusion.status.as_str(), ..view };
    if suppression.is_none()
        && let Some(RuleMatch { rule, fault }) = rules.first_match(&view)
    {
        let (action, because) = match fault {
            // A rule that cannot be evaluated must neither hide a finding nor pass in silence.
            Some(fault) => (rule.then.max(RuleAction::Warn), format!("it could not be evaluated: {fault}")),
            None => (rule.then, rule.because.clone()),
        };
        let name = &rule.name;
        let grounds = vec![format!("rule:{name}"), format!("then:{action}"), format!("because:{because}")];
        breakdown.transform("t:rule", "policy.rule.v1", grounds);
        let reason = |level| Reason {
            level,
            rule: format!("rule:{name}"),
            message: format!("the rule {name} holds for {} in {}: {because}", facts.vulnerability.id, facts.package),
            remedy: super::verdict::upgrade(&facts.package, &facts.vulnerability.fixed_version),
        };
        match action {
            RuleAction::Suppress => {
                suppression =
                    Some(Suppression { rule: "suppress.rule.v1", reason: format!("the rule {name}: {because}") });
            }
            RuleAction::Investigate => {
                conclusion.status = VexStatus::UnderInvestigation;
                conclusion.justification = None;
                conclusion.because = because;
            }
            RuleAction::Warn => escalation = Some(reason(Verdict::Warn)),
            RuleAction::Block => escalation = Some(reason(Verdict::Block)),
        }
    }
    if let Some(Suppression { rule, reason }) = &suppression {
        breakdown.transform("t:suppress", rule, vec![format!("reason:{reason}")]);
    }
    Disposition { suppressed: suppression.map(|suppression| suppression.reason), conclusion, escalation }
}
