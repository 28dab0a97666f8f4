//! `--fail-on`: whether a report fails a build.

use proofline_schemas::Score;
use proofline_schemas::advisory::Severity;
use proofline_schemas::assessment::StateCode;
use proofline_schemas::policy::Policy;
use proofline_schemas::reach::Reachability;
use proofline_schemas::report::{Finding, Reason, Report, Verdict};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Threshold {
    Score(Score),
    Severity(Severity),
    Verdict(Verdict),
}

impl std::str::FromStr for Threshold {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let text = text.to_ascii_lowercase();
        if let Ok(score) = text.parse()
            && (Score::ZERO..=Score::ONE).contains(&score)
        {
            return Ok(Self::Score(score));
        }
        if let Ok(severity) = text.parse::<Severity>()
            && severity != Severity::Unknown
        {
            return Ok(Self::Severity(severity));
        }
        if let Ok(verdict) = text.parse::<Verdict>()
            && verdict != Verdict::Pass
        {
            return Ok(Self::Verdict(verdict));
        }
        Err("expected a score from 0 to 1, a severity (low, medium, high, critical), warn or block")
    }
}

impl Threshold {
    fn is_reached_by(self, finding: &Finding, policy: &Policy) -> bool {
        match self {
            Self::Score(score) => finding.score >= score,
            // An unrated finding counts as the figure that it was scored with.
            Self::Severity(severity) => Severity::of_cvss(finding.cvss) >= severity,
            Self::Verdict(verdict) => {
                let limit = if verdict == Verdict::Block { policy.verdict.block } else { policy.verdict.warn };
                finding.score >= limit || (finding.kev && finding.reachability != Reachability::NotProvenReachable)
            }
        }
    }
}

pub enum Decision {
    Passed,
    Failed {
        reason: String,
    },
    /// Part of the image was not checked (U4).
    Undecided {
        reason: Option<String>,
    },
}

/// Only the findings that are still in `report` count. A known failure outranks incomplete evidence.
pub fn decide(report: &Report, threshold: Threshold, policy: &Policy) -> Decision {
    let open = report.findings.iter().filter(|finding| finding.is_open());
    let failing: Vec<_> = open.filter(|finding| threshold.is_reached_by(finding, policy)).collect();
    if let Some(first) = failing.first() {
        return Decision::Failed {
            reason: format!("{} open, such as {} in {}", failing.len(), first.id, first.package),
        };
    }

    let unchecked = report.uncertainty.states.iter().find(|state| state.code == StateCode::U4);
    if let Threshold::Verdict(verdict) = threshold {
        let fails_by_itself = |reason: &&Reason| match reason.rule.as_str() {
            // Findings were judged above, with the user's filters.
            "finding-score" | "known-exploited" => false,
            // U4 alone decides nothing.
            "uncertainty" if unchecked.is_some() => false,
            _ => reason.level >= verdict,
        };
        if let Some(reason) = report.reasons.iter().find(fails_by_itself) {
            return Decision::Failed { reason: reason.message.clone() };
        }
    }
    match unchecked {
        Some(state) => Decision::Undecided { reason: state.evidence.first().map(|evidence| evidence.detail.clone()) },
        None => Decision::Passed,
    }
}

/// Leaves the gate only the findings and the reasons that the baseline does not have.
pub fn keep_new(report: &mut Report, baseline: &Report) {
    report.findings = proofline_formats::diff::new_findings(baseline, report).into_iter().cloned().collect();
    report.reasons.retain(|reason| !baseline.reasons.contains(reason));
}
