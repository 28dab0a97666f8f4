//! One finding's ledger: `cvss/10 × w + epss × w + kev + reachability − containment`, clamped to 0..1.

use super::{ACTOR, disposition};
use proofline_policy::rules::{FindingView, Rules};
use proofline_proof::{canonical, ledger::Ledger};
use proofline_schemas::Score;
use proofline_schemas::advisory::{CvssBasis, Severity, Vulnerability};
use proofline_schemas::assessment::FindingFacts;
use proofline_schemas::events::ScoredFinding;
use proofline_schemas::policy::{Policy, SeverityScale};
use proofline_schemas::proof::Stamp;
use proofline_schemas::reach::Reachability;
use proofline_schemas::report::{Finding, FindingStatus, Reason};

/// The finding, and what a rule of the policy asks of the verdict.
pub fn score(facts: &FindingFacts, policy: &Policy, rules: &Rules, stamp: Stamp) -> (ScoredFinding, Option<Reason>) {
    let (vulnerability, weights) = (&facts.vulnerability, &policy.weights);
    let mut ledger = Ledger::new(ACTOR, stamp);
    let mut inputs = vec![format!("component:{}", facts.component), format!("vulnerability:{}", vulnerability.id)];
    inputs.extend(
        vulnerability.records.iter().map(|record| format!("record:{}/{}@{}", record.source, record.id, record.digest)),
    );
    inputs.push(format!("facts:{}", canonical::digest(facts)));
    ledger.input("in:finding", "inputs.v1", inputs);

    let (cvss, mut grounds) = severity_figure(vulnerability, &policy.severity);
    grounds.push(format!("weight:{}", weights.cvss));
    ledger.delta("d:cvss", "score.cvss.v1", weights.cvss * cvss.scaled(1, 10), grounds);
    match vulnerability.epss {
        Some(epss) => ledger.delta(
            "d:epss",
            "score.epss.v1",
            weights.epss * epss,
            vec![format!("epss:{epss}"), format!("weight:{}", weights.epss)],
        ),
        None => ledger.delta("d:epss", "score.epss.v1", Score::ZERO, vec!["epss:none".into()]),
    }
    let only_if = |condition, weight| if condition { weight } else { Score::ZERO };
    ledger.delta(
        "d:kev",
        "score.kev.v1",
        only_if(vulnerability.kev, weights.kev),
        vec![format!("kev:{}", vulnerability.kev)],
    );

    let reachability = facts.reach.reason.class();
    let added = match reachability {
        Reachability::Reachable => weights.reachable,
        Reachability::Unknown => weights.unknown_reachability,
        Reachability::NotProvenReachable => Score::ZERO,
    };
    let mut grounds = vec![format!("reachability:{reachability}"), format!("reason:{}", facts.reach.reason)];
    grounds.extend(facts.reach.witness.iter().map(|path| format!("path:{}", proofline_proof::canonical::digest(path))));
    ledger.delta("d:reach", "score.reachability.v1", added, grounds);

    let contained = facts.containment;
    let taken = only_if(contained.seccomp, weights.seccomp) + only_if(contained.read_only, weights.read_only);
    let grounds = [
        if contained.seccomp { "seccomp:enforced" } else { "seccomp:none" },
        if contained.read_only { "fs:ro" } else { "fs:rw" },
    ];
    ledger.delta("d:contain", "score.containment.v1", -taken, grounds.map(Into::into).into());

    let view = FindingView {
        id: &vulnerability.id,
        aliases: &vulnerability.aliases,
        name: &facts.package,
        version: &facts.version,
        purl: facts.purl.as_deref().unwrap_or_default(),
        score: ledger.total().clamp_unit().to_f64(),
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
        disposition::decide(facts, view, policy, rules, &mut ledger);
    let status = if reason.is_some() { FindingStatus::Suppressed } else { FindingStatus::Open };
    let closed = ledger.close("score.finding.v1", vec![format!("status:{status}")]);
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
    (ScoredFinding { finding, ledger: closed.nodes }, escalation)
}

/// The CVSS figure that is scored, and where it comes from.
fn severity_figure(vulnerability: &Vulnerability, scale: &SeverityScale) -> (Score, Vec<String>) {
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
    grounds.extend(vulnerability.cvss_vector.as_ref().map(|vector| format!("vector:{vector}")));
    grounds.extend((vulnerability.cvss_basis == CvssBasis::SeverityWord).then(|| format!("severity:{word}")));
    if vulnerability.distribution_rating == Some(Severity::Low) && figure > scale.distribution_low_cap {
        grounds.push(format!("capped:{} because the distribution rates it low", scale.distribution_low_cap));
        return (scale.distribution_low_cap, grounds);
    }
    (figure, grounds)
}

fn severity(vulnerability: &Vulnerability, cvss: Score) -> Severity {
    match vulnerability.distribution_rating {
        Some(Severity::Negligible) => Severity::Negligible,
        None if vulnerability.cvss_basis == CvssBasis::Unrated => Severity::Unknown,
        _ => Severity::of_cvss(cvss),
    }
}
