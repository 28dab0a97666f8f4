//! One finding's breakdown: `cvss/10 × w + epss × w + kev + reachability − containment`, clamped to 0..1.

use super::{ACTOR, disposition};
use proofline_policy::rules::{FindingView, Rules};
use proofline_proof::{breakdown::Breakdown, canonical};
use proofline_schemas::Score;
use proofline_schemas::advisory::{CvssBasis, Severity, Vulnerability};
use proofline_schemas::assessment::{Containment, FindingFacts};
use proofline_schemas::events::ScoredFinding;
use proofline_schemas::policy::{Policy, SeverityScale, Weights};
use proofline_schemas::proof::Stamp;
use proofline_schemas::reach::Reachability;
use proofline_schemas::report::{Finding, FindingStatus, Reason};

pub struct FindingScore {
    pub scored: ScoredFinding,
    /// What a rule of the policy asks of the verdict.
    pub escalation: Option<Reason>,
}

pub fn score(facts: &FindingFacts, policy: &Policy, rules: &Rules, stamp: Stamp) -> FindingScore {
    let vulnerability = &facts.vulnerability;
    let weights = &policy.weights;
    let mut breakdown = Breakdown::new(ACTOR, stamp);
    add_inputs(facts, &mut breakdown);
    let CvssFigure { cvss, mut grounds } = cvss_figure(vulnerability, &policy.severity);
    grounds.push(format!("weight:{}", weights.cvss));
    breakdown.delta("d:cvss", "score.cvss.v1", weights.cvss * cvss.scaled(1, 10), grounds);
    add_exploitation(vulnerability, weights, &mut breakdown);
    add_reachability(facts, weights, &mut breakdown);
    add_containment(facts.containment, weights, &mut breakdown);

    let reachability = facts.reach.reason.class();
    let contained = facts.containment;
    let view = FindingView {
        id: &vulnerability.id,
        aliases: &vulnerability.aliases,
        name: &facts.package,
        version: &facts.version,
        purl: facts.purl.as_deref().unwrap_or_default(),
        score: breakdown.total().clamp_unit().to_f64(),
        cvss: cvss.to_f64(),
        epss: vulnerability.epss.unwrap_or_default().to_f64(),
        kev: vulnerability.kev,
        severity: severity(vulnerability, cvss).as_str(),
        fixable: vulnerability.fixed_version.is_some(),
        reachability: reachability.as_str(),
        reachability_reason: facts.reach.reason.as_str(),
        tier: facts.uncertainty.aggregate_tier.as_str(),
        risk_score: facts.uncertainty.risk_score.to_f64(),
        vex: "",
        seccomp: contained.seccomp,
        read_only: contained.read_only,
        root: contained.root,
        net_facing: contained.net_facing,
    };
    let disposition::Disposition { suppressed: reason, conclusion, escalation } =
        disposition::decide(facts, view, policy, rules, &mut breakdown);
    let status = if reason.is_some() { FindingStatus::Suppressed } else { FindingStatus::Open };
    let closed = breakdown.close("score.finding.v1", vec![format!("status:{status}")]);
    let finding = Finding {
        id: vulnerability.id.clone(),
        key: facts.key.clone(),
        aliases: vulnerability.aliases.clone(),
        summary: vulnerability.summary.clone(),
        component: facts.component.clone(),
        package: facts.package.clone(),
        version: facts.version.clone(),
        purl: facts.purl.clone(),
        fixed_version: vulnerability.fixed_version.clone(),
        score: closed.total,
        severity: severity(vulnerability, cvss),
        cvss,
        epss: vulnerability.epss,
        kev: vulnerability.kev,
        reachability,
        reachability_reason: facts.reach.reason,
        reachability_detail: facts.reach.detail.clone(),
        tier: facts.uncertainty.aggregate_tier,
        vex: conclusion,
        status,
        reason,
        proof_ref: closed.root,
    };
    FindingScore { scored: ScoredFinding { finding, ledger: closed.nodes }, escalation }
}

fn add_inputs(facts: &FindingFacts, breakdown: &mut Breakdown) {
    let mut inputs =
        vec![format!("component:{}", facts.component), format!("vulnerability:{}", facts.vulnerability.id)];
    for record in &facts.vulnerability.records {
        inputs.push(format!("record:{}/{}@{}", record.source, record.id, record.digest));
    }
    inputs.push(format!("facts:{}", canonical::digest(facts)));
    breakdown.input("in:finding", "inputs.v1", inputs);
}

/// Adds the deltas of EPSS and KEV.
fn add_exploitation(vulnerability: &Vulnerability, weights: &Weights, breakdown: &mut Breakdown) {
    if let Some(epss) = vulnerability.epss {
        let grounds = vec![format!("epss:{epss}"), format!("weight:{}", weights.epss)];
        breakdown.delta("d:epss", "score.epss.v1", weights.epss * epss, grounds);
    } else {
        breakdown.delta("d:epss", "score.epss.v1", Score::ZERO, vec!["epss:none".into()]);
    }
    let added = if vulnerability.kev { weights.kev } else { Score::ZERO };
    breakdown.delta("d:kev", "score.kev.v1", added, vec![format!("kev:{}", vulnerability.kev)]);
}

fn add_reachability(facts: &FindingFacts, weights: &Weights, breakdown: &mut Breakdown) {
    let reachability = facts.reach.reason.class();
    let added = match reachability {
        Reachability::Reachable => weights.reachable,
        Reachability::Unknown => weights.unknown_reachability,
        Reachability::NotProvenReachable => Score::ZERO,
    };
    let mut grounds = vec![format!("reachability:{reachability}"), format!("reason:{}", facts.reach.reason)];
    if let Some(path) = &facts.reach.witness {
        grounds.push(format!("path:{}", canonical::digest(path)));
    }
    breakdown.delta("d:reach", "score.reachability.v1", added, grounds);
}

fn add_containment(contained: Containment, weights: &Weights, breakdown: &mut Breakdown) {
    let for_seccomp = if contained.seccomp { weights.seccomp } else { Score::ZERO };
    let for_read_only = if contained.read_only { weights.read_only } else { Score::ZERO };
    let seccomp = if contained.seccomp { "seccomp:enforced" } else { "seccomp:none" };
    let fs = if contained.read_only { "fs:ro" } else { "fs:rw" };
    breakdown.delta(
        "d:contain",
        "score.containment.v1",
        -(for_seccomp + for_read_only),
        vec![seccomp.into(), fs.into()],
    );
}

/// The CVSS figure that is scored, and where it comes from.
struct CvssFigure {
    cvss: Score,
    grounds: Vec<String>,
}

fn cvss_figure(vulnerability: &Vulnerability, scale: &SeverityScale) -> CvssFigure {
    let word = vulnerability.severity_word.unwrap_or(Severity::Unknown);
    let figure = vulnerability.cvss.unwrap_or(match word {
        Severity::Critical => scale.critical,
        Severity::High => scale.high,
        Severity::Medium => scale.medium,
        Severity::Low => scale.low,
        Severity::Negligible => scale.negligible,
        Severity::Unknown => scale.unrated,
    });
    let mut grounds = vec![format!("cvss:{figure}"), format!("basis:{}", vulnerability.cvss_basis)];
    if let Some(vector) = &vulnerability.cvss_vector {
        grounds.push(format!("vector:{vector}"));
    }
    if vulnerability.cvss_basis == CvssBasis::SeverityWord {
        grounds.push(format!("severity:{word}"));
    }
    if vulnerability.distribution_rating == Some(Severity::Low) && figure > scale.distribution_low_cap {
        grounds.push(format!("capped:{} because the distribution rates it low", scale.distribution_low_cap));
        return CvssFigure { cvss: scale.distribution_low_cap, grounds };
    }
    CvssFigure { cvss: figure, grounds }
}

fn severity(vulnerability: &Vulnerability, cvss: Score) -> Severity {
    match vulnerability.distribution_rating {
        Some(Severity::Negligible) => Severity::Negligible,
        None if vulnerability.cvss_basis == CvssBasis::Unrated => Severity::Unknown,
        _ => Severity::of_cvss(cvss),
    }
}
