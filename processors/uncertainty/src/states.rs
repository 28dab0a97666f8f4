//! The uncertainty states U1 to U4, their tiers, and the risk score that they give.

use proofline_schemas::Score;
use proofline_schemas::advisory::AdvisoryTrust;
use proofline_schemas::assessment::{StateCode, StateEvidence, Tier, Uncertainty, UncertaintyState};
use proofline_schemas::inventory::Coverage;
use proofline_schemas::policy::UncertaintyPolicy;
use proofline_schemas::reach::{Closure, ReachReason, Reachability, TraceOutcome};

/// A point on the curve of U1's entropy against the share of call sites that are unresolved.
struct Point {
    share: Score,
    entropy: Score,
}

const U1_CURVE: [Point; 4] = [
    Point { share: Score::ZERO, entropy: Score::ZERO },
    Point { share: Score::hundredths(15), entropy: Score::hundredths(40) },
    Point { share: Score::hundredths(30), entropy: Score::hundredths(70) },
    Point { share: Score::ONE, entropy: Score::ONE },
];
const U1_WITH_OPEN_DOOR: Score = Score::hundredths(40);
const U1_WHEN_BLIND: Score = Score::hundredths(70);
const U3_UNCORROBORATED: Score = Score::hundredths(60);
const U3_PARTLY_CORROBORATED: Score = Score::hundredths(30);
const LISTED_EVIDENCE: usize = 20;

fn tier(code: StateCode, entropy: Score, limits: &UncertaintyPolicy) -> Tier {
    match code {
        StateCode::U1 if entropy >= limits.u1_t1 => Tier::T1,
        StateCode::U1 if entropy >= limits.u1_t2 => Tier::T2,
        StateCode::U2 if entropy >= limits.u2_t2 => Tier::T2,
        StateCode::U1 | StateCode::U2 => Tier::T3,
        StateCode::U3 if entropy >= limits.u3_t3 => Tier::T3,
        StateCode::U3 => Tier::T4,
        StateCode::U4 => Tier::T1,
    }
}

/// A state with no entropy is absent.
fn state(
    code: StateCode,
    entropy: Score,
    mut evidence: Vec<StateEvidence>,
    limits: &UncertaintyPolicy,
) -> Option<UncertaintyState> {
    if entropy <= Score::ZERO {
        return None;
    }
    evidence.truncate(LISTED_EVIDENCE);
    Some(UncertaintyState { code, name: code.name().into(), entropy, tier: tier(code, entropy, limits), evidence })
}

fn evidence(kind: &str, source: &str, detail: impl Into<String>) -> StateEvidence {
    StateEvidence { kind: kind.into(), source_id: source.into(), detail: detail.into() }
}

/// The image's state as a finding holds it. The evidence is listed only once, with the image.
pub fn without_evidence(state: &UncertaintyState) -> UncertaintyState {
    UncertaintyState { name: state.name.clone(), evidence: Vec::new(), ..*state }
}

fn u1_entropy(unresolved_share: Score) -> Score {
    let Some([from, to]) = U1_CURVE.array_windows().find(|[_, to]| unresolved_share <= to.share) else {
        return Score::ONE;
    };
    let along = (unresolved_share - from.share).millionths() as u64;
    let width = (to.share - from.share).millionths() as u64;
    from.entropy + (to.entropy - from.entropy).scaled(along, width)
}

/// One reason for U1, with the entropy that it alone would give.
struct Cause {
    entropy: Score,
    evidence: StateEvidence,
}

/// U1: code whose callers are not known.
pub fn unresolved_code(closure: &Closure, limits: &UncertaintyPolicy) -> Option<UncertaintyState> {
    let mut causes = Vec::new();
    let mut add =
        |entropy, kind, detail: &str| causes.push(Cause { entropy, evidence: evidence(kind, "graph", detail) });
    if closure.entry.outcome == TraceOutcome::Unresolved {
        add(U1_WHEN_BLIND, "EntryTrace", "the entrypoint could not be traced to a program");
    }
    for file in &closure.unanalysed {
        let floor = if file.reason == ReachReason::Packed { U1_WHEN_BLIND } else { U1_WITH_OPEN_DOOR };
        add(floor, "Unanalysed", &format!("{}: {}", file.path, file.detail));
    }
    if closure.entry.interactive_shell {
        add(U1_WITH_OPEN_DOOR, "EntryTrace", "the entrypoint is a shell, which can run anything");
    }
    for door in &closure.open_doors {
        add(U1_WITH_OPEN_DOOR, "OpenDoor", door);
    }
    let unresolved = closure.unresolved_call_sites;
    if unresolved > 0 {
        let all = closure.call_sites;
        let detail = format!("{unresolved} of {all} call sites in live code have no known target");
        add(u1_entropy(Score::ratio(unresolved, all)), "CallGraph", &detail);
    }
    causes.sort_by_key(|cause| std::cmp::Reverse(cause.entropy));
    let highest = causes.first()?.entropy;
    state(StateCode::U1, highest, causes.into_iter().map(|cause| cause.evidence).collect(), limits)
}

/// U2: components whose identity is not exact.
pub fn unidentified(doubtful: u64, all: u64, limits: &UncertaintyPolicy) -> Option<UncertaintyState> {
    let detail = format!("{doubtful} of {all} components have no exact purl and version");
    state(StateCode::U2, Score::ratio(doubtful, all), vec![evidence("Inventory", "graph", detail)], limits)
}

/// U3: an advisory that nobody has reviewed.
pub fn untrusted_advisory(trust: AdvisoryTrust, limits: &UncertaintyPolicy) -> Option<UncertaintyState> {
    let (entropy, detail) = match trust {
        AdvisoryTrust::Uncorroborated => (U3_UNCORROBORATED, "an advisory is unreviewed and has one source"),
        AdvisoryTrust::PartlyCorroborated => {
            (U3_PARTLY_CORROBORATED, "an advisory is unreviewed and only partly corroborated")
        }
        AdvisoryTrust::Reviewed => return None,
    };
    state(StateCode::U3, entropy, vec![evidence("Advisory", "feeds", detail)], limits)
}

/// U4: something that was not analysed at all. It is present if any of these lines is not covered.
pub fn not_analysed<'a>(
    lines: impl Iterator<Item = &'a Coverage>,
    limits: &UncertaintyPolicy,
) -> Option<UncertaintyState> {
    let gap = |line: &Coverage| evidence("NoAnalysis", "coverage", format!("{}: {}", line.name, line.detail));
    let gaps: Vec<_> = lines.filter(|line| !line.covered).map(gap).collect();
    state(StateCode::U4, if gaps.is_empty() { Score::ZERO } else { Score::ONE }, gaps, limits)
}

fn mean(scores: impl ExactSizeIterator<Item = Score>) -> Score {
    let count = scores.len() as u64;
    scores.sum::<Score>().scaled(1, count)
}

/// `riskScore = clamp(base × (1 + tierModifier + entropyBoost))`, where the base is the mean over `classes`.
pub fn combine(mut states: Vec<UncertaintyState>, classes: &[Reachability], limits: &UncertaintyPolicy) -> Uncertainty {
    states.sort_by_key(|state| state.code);
    let base = mean(classes.iter().map(|class| match class {
        Reachability::Reachable => limits.base_reachable,
        Reachability::Unknown => limits.base_unknown,
        Reachability::NotProvenReachable => limits.base_not_proven,
    }));
    let aggregate_tier = states.iter().map(|state| state.tier).max().unwrap_or(Tier::T4);
    let boost = (mean(states.iter().map(|state| state.entropy)) * limits.entropy_multiplier).min(limits.boost_ceiling);
    let risk_score = (base * (Score::ONE + limits.modifier(aggregate_tier) + boost)).clamp_unit();
    Uncertainty { states, aggregate_tier, risk_score, computed_at: None }
}

#[cfg(test)]
mod tests {
    use super::*;
    use StateCode::*;

    fn number(text: &str) -> Score {
        text.parse().unwrap()
    }

    #[test]
    fn the_worked_example_gives_0_717() {
        let limits = UncertaintyPolicy::default();
        let states =
            [(U1, "0.72"), (U3, "0.45")].map(|(code, entropy)| state(code, number(entropy), vec![], &limits).unwrap());
        let result = combine(states.into(), &[Reachability::Unknown], &limits);
        assert_eq!(result.aggregate_tier, Tier::T1);
        assert_eq!(result.risk_score, number("0.717"));
    }

    #[test]
    fn each_tier_starts_at_its_boundary() {
        let boundaries = [
            (U1, "0.7", Tier::T2, Tier::T1),
            (U1, "0.4", Tier::T3, Tier::T2),
            (U2, "0.5", Tier::T3, Tier::T2),
            (U3, "0.6", Tier::T4, Tier::T3),
            (U4, "0.5", Tier::T1, Tier::T1),
        ];
        for (code, boundary, below, from) in boundaries {
            let at = |entropy| tier(code, entropy, &UncertaintyPolicy::default());
            assert_eq!(at(number(boundary) - number("0.000001")), below, "{code} below {boundary}");
            assert_eq!(at(number(boundary)), from, "{code} at {boundary}");
        }
    }

    #[test]
    fn u1_is_linear_between_its_points() {
        for (share, entropy) in
            [("0", "0"), ("0.075", "0.2"), ("0.15", "0.4"), ("0.3", "0.7"), ("0.65", "0.85"), ("1", "1")]
        {
            assert_eq!(u1_entropy(number(share)), number(entropy));
        }
    }

    #[test]
    fn an_open_door_and_an_untraced_entrypoint_set_floors() {
        let entropy =
            |closure: &Closure| unresolved_code(closure, &UncertaintyPolicy::default()).map(|state| state.entropy);
        let mut closure = Closure::default();
        assert_eq!(entropy(&closure), Some(number("0.7")));
        closure.entry.outcome = TraceOutcome::Resolved;
        assert_eq!(entropy(&closure), None);
        closure.open_doors.push("calls execve".into());
        assert_eq!(entropy(&closure), Some(number("0.4")));
        closure.unresolved_call_sites = 65;
        closure.call_sites = 100;
        assert_eq!(entropy(&closure), Some(number("0.85")));
    }
}
