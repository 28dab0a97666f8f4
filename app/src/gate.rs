//! `--fail-on`: whether a report fails a build.

use crate::Exit;
use proofline_schemas::Score;
use proofline_schemas::advisory::Severity;
use proofline_schemas::assessment::StateCode;
use proofline_schemas::reach::Reachability;
use proofline_schemas::report::{Finding, Report, Verdict};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Threshold {
    Score(Score),
    Severity(Severity),
    Verdict(Verdict),
}

impl std::str::FromStr for Threshold {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let text = text.to_ascii_lowercase();
        let score = text.parse().ok().filter(|score| (Score::ZERO..=Score::ONE).contains(score)).map(Self::Score);
        let severity = text.parse().ok().filter(|&severity| severity != Severity::Unknown).map(Self::Severity);
        let verdict = text.parse().ok().filter(|&verdict| verdict != Verdict::Pass).map(Self::Verdict);
        let expected = "expected a score from 0 to 1, a severity (low, medium, high, critical), warn or block";
        score.or(severity).or(verdict).ok_or(expected.into())
    }
}

/// Which findings a user wants left out of the table and the gate. They stay in the score and its proof.
#[derive(Debug, Clone, Copy, Default, clap::Args)]
pub struct Ignore {
    /// Leave out findings that have no fixed version
    #[arg(long = "ignore-unfixed")]
    pub unfixed: bool,
    /// Leave out findings that are not-proven-reachable
    #[arg(long = "ignore-unreachable")]
    pub unreachable: bool,
}

impl Ignore {
    pub fn keeps(self, finding: &Finding) -> bool {
        let unfixed = self.unfixed && finding.fixed_version.is_none();
        !(unfixed || (self.unreachable && finding.reachability == Reachability::NotProvenReachable))
    }
}

/// The exit code, and the reason for any but `Done`. Only the findings still in `report` count. A known failure
/// outranks incomplete evidence.
pub fn judge(
    report: &Report,
    threshold: Threshold,
    policy: &proofline_schemas::policy::Policy,
) -> (Exit, Option<String>) {
    let open = || report.findings.iter().filter(|finding| finding.is_open());
    let fails = |finding: &&Finding| match threshold {
        Threshold::Score(score) => finding.score >= score,
        // An unrated finding counts as the figure that it was scored with.
        Threshold::Severity(severity) => Severity::of_cvss(finding.cvss) >= severity,
        Threshold::Verdict(verdict) => {
            let limit = if verdict == Verdict::Block { policy.verdict.block } else { policy.verdict.warn };
            finding.score >= limit || (finding.kev && finding.reachability != Reachability::NotProvenReachable)
        }
    };
    let count = open().filter(fails).count();
    if let Some(first) = open().find(fails) {
        return (Exit::Failed, Some(format!("{count} open, such as {} in {}", first.id, first.package)));
    }
    let gap = report.uncertainty.states.iter().find(|state| state.code == StateCode::U4);
    if let Threshold::Verdict(verdict) = threshold {
        // Findings were judged above, with the user's filters, and U4 alone decides nothing.
        let is_judged = |rule: &str| {
            matches!(rule, "finding-score" | "known-exploited") || (rule == "uncertainty" && gap.is_some())
        };
        if let Some(reason) = report.reasons.iter().find(|reason| reason.level >= verdict && !is_judged(&reason.rule)) {
            return (Exit::Failed, Some(reason.message.clone()));
        }
    }
    gap.map_or((Exit::Done, None), |gap| {
        (Exit::Undecided, gap.evidence.first().map(|evidence| evidence.detail.clone()))
    })
}
