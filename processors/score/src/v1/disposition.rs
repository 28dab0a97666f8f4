//! Whether a finding stays open, and what Proofline would state about it. Each step is a Transform node.

use proofline_policy::rules::{FindingView, Rules};
use proofline_proof::ledger::Ledger;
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

/// The more severe of the finding's aggregate tier and the band of its risk score.
pub fn gate_tier(facts: &FindingFacts, policy: &Policy) -> Tier {
    let limits = &policy.uncertainty;
    let bands = [(limits.band_t1, Tier::T1), (limits.band_t2, Tier::T2), (limits.band_t3, Tier::T3)];
    let band =
        bands.into_iter().find(|(from, _)| facts.uncertainty.risk_score >= *from).map_or(Tier::T4, |(_, tier)| tier);
    band.max(facts.uncertainty.aggregate_tier)
}

fn stating(status: VexStatus, justification: Option<Justification>, because: String) -> Conclusion {
    Conclusion { status, justification, because, tier: Tier::T4, gate: GateAction::Allow, contested: false }
}

/// Passes a conclusion through its gate. A waiver is the review that lifts a block.
fn gated(conclusion: Conclusion, tier: Tier, reviewed: bool, policy: &Policy) -> Conclusion {
    let Conclusion { status, because, .. } = &conclusion;
    let gate = match status {
        _ if reviewed => GateAction::Allow,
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
    let detail = [
        claim.justification.map(|why| why.to_string()),
        Some(claim.detail.clone()).filter(|detail| !detail.is_empty()),
    ];
    let because = detail
        .into_iter()
        .flatten()
        .fold(format!("{} states {}", claim.author, claim.status), |text, part| format!("{text}: {part}"));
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
    let is_held = claim.trust == VexTrust::Feed && claim.justification == Some(Justification::NotInExecutePath);
    gated(stating(claim.status, claim.justification, because), tier, !is_held || facts.waiver.is_some(), policy)
}

/// The stated rule that suppresses a finding, and its reason.
fn built_in_rule(facts: &FindingFacts) -> Option<(&'static str, &'static str)> {
    if facts.kernel_headers {
        Some(("suppress.kernel_headers.v1", "a kernel flaw, and a container runs on its host's kernel"))
    } else if facts.vulnerability.distribution_rating == Some(Severity::Negligible) {
        Some(("suppress.distribution_rating.v1", "the distribution rates it unimportant"))
    } else {
        None
    }
}

pub fn decide(
    facts: &FindingFacts,
    view: FindingView,
    policy: &Policy,
    rules: &Rules,
    ledger: &mut Ledger,
) -> Disposition {
    for (claim, number) in facts.claims.iter().zip(1..) {
        let Claim { trust, time, status, original, index, author, .. } = claim;
        let grounds = [
            format!("status:{status}"),
            format!("trust:{trust}"),
            format!("time:{time}"),
            format!("author:{author}"),
            format!("statement:{index} of {original}"),
        ];
        ledger.transform(&format!("t:vex:{number}"), "vex.merge.v1", grounds.into());
    }
    let (tier, claim) = (gate_tier(facts, policy), facts.claims.last());
    let mut conclusion = match claim {
        Some(claim) => claimed_conclusion(claim, facts, tier, policy),
        None => gated(own_conclusion(facts), tier, facts.waiver.is_some(), policy),
    };
    conclusion.tier = tier;
    let grounds =
        [format!("status:{}", conclusion.status), format!("tier:{tier}"), format!("gate:{}", conclusion.gate)];
    ledger.transform(
        "t:gate",
        "vex.gate.v1",
        grounds.into_iter().chain(conclusion.contested.then(|| "contested".into())).collect(),
    );

    let by_vex = claim
        .filter(|_| conclusion.status <= VexStatus::Fixed)
        .map(|_| ("suppress.vex.v1", conclusion.because.clone()));
    let by_waiver = facts.waiver.as_ref().map(|waiver| ("suppress.waiver.v1", waiver.describe()));
    // Whoever states `affected` or `under_investigation` about this very package knows more than a general rule.
    let by_rule = built_in_rule(facts).filter(|_| claim.is_none_or(|claim| claim.trust == VexTrust::Feed));
    let (mut suppression, mut escalation) =
        (by_vex.or(by_waiver).or(by_rule.map(|(rule, why)| (rule, why.to_owned()))), None);

    let view = FindingView { vex: conclusion.status.as_str(), ..view };
    if let Some((rule, fault)) = suppression.is_none().then(|| rules.first_match(&view)).flatten() {
        let (action, because) = match fault {
            // A rule that cannot be evaluated must neither hide a finding nor pass in silence.
            Some(fault) => (rule.then.max(RuleAction::Warn), format!("it could not be evaluated: {fault}")),
            None => (rule.then, rule.because.clone()),
        };
        ledger.transform(
            "t:rule",
            "policy.rule.v1",
            vec![format!("rule:{}", rule.name), format!("then:{action}"), format!("because:{because}")],
        );
        let message =
            format!("the rule {} holds for {} in {}: {because}", rule.name, facts.vulnerability.id, facts.package);
        let reason = |level| {
            Some(Reason {
                level,
                rule: format!("rule:{}", rule.name),
                message,
                remedy: super::verdict::upgrade(&facts.package, &facts.vulnerability.fixed_version),
            })
        };
        match action {
            RuleAction::Suppress => {
                suppression = Some(("suppress.rule.v1", format!("the rule {}: {because}", rule.name)))
            }
            RuleAction::Investigate => {
                conclusion =
                    Conclusion { status: VexStatus::UnderInvestigation, justification: None, because, ..conclusion }
            }
            RuleAction::Warn => escalation = reason(Verdict::Warn),
            RuleAction::Block => escalation = reason(Verdict::Block),
        }
    }
    suppression.iter().for_each(|(rule, why)| ledger.transform("t:suppress", rule, vec![format!("reason:{why}")]));
    Disposition { suppressed: suppression.map(|(_, why)| why), conclusion, escalation }
}
