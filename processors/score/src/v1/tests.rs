use super::*;
use proofline_schemas::assessment::*;
use proofline_schemas::policy::Policy;
use proofline_schemas::proof::NodeKind;
use proofline_schemas::reach::ReachReason;
use proofline_schemas::report::{FindingStatus, Verdict};
use proofline_schemas::vex::{Claim, GateAction, Justification, VexStatus, VexTrust};
use proofline_schemas::{Digest, Score, Timestamp};
use proptest::prelude::*;
use serde_json::json;

fn number(text: &str) -> Score {
    text.parse().unwrap()
}

/// One finding with CVSS 9.0, EPSS 0.5, no KEV entry and unknown reachability.
fn assessment() -> Assessment {
    let calm = json!({"states": [], "aggregateTier": "T4", "riskScore": 0});
    let finding = json!({
        "key": "k", "component": "pkg:deb/debian/a@1", "package": "a", "version": "1", "purl": "pkg:deb/debian/a@1",
        "vulnerability": {"id": "CVE-1", "summary": "", "cvssBasis": "own-vector", "cvss": 9.0, "epss": 0.5, "kev": false, "trust": "reviewed", "records": []},
        "reach": {"reason": "no-sink-data", "detail": "it is loaded"}, "containment": {}, "uncertainty": calm,
    });
    let options = json!({"deterministic": true, "seed": "0".repeat(64), "evidence": []});
    let subject = json!({"scanId": "0".repeat(32), "tenant": "t", "imageDigest": Digest::default(), "options": options, "createdAt": "1970-01-01", "analyzers": {}});
    let layer =
        json!({"digest": Digest::default(), "opaqueBytes": 0, "totalBytes": 1000, "opaqueRatio": 0, "indicators": []});
    serde_json::from_value(json!({
        "schema": "proofline/assessment@1",
        "analysis": {"subject": subject, "graph": BlobHash::default(), "stages": []},
        "basis": {"assessor": 1, "matcher": 1, "feeds": [], "policy": {}},
        "facts": {"findings": [finding], "uncertainty": calm, "coverage": [], "layers": [layer], "opaqueFiles": []},
    }))
    .unwrap()
}

fn scored(change: impl FnOnce(&mut Assessment)) -> Scored {
    let mut assessment = assessment();
    change(&mut assessment);
    score(&assessment, BlobHash::default())
}

fn finding(change: impl FnOnce(&mut FindingFacts)) -> Finding {
    scored(|assessment| change(&mut assessment.facts.findings[0])).findings.remove(0).finding
}

fn claim(trust: VexTrust, status: VexStatus, justification: Option<Justification>) -> Claim {
    Claim {
        trust,
        time: Timestamp(0),
        status,
        original: BlobHash::default(),
        index: 0,
        justification,
        detail: String::new(),
        author: "vendor".into(),
    }
}

#[test]
fn the_worked_example_gives_0_62() {
    let contained = finding(|facts| {
        facts.containment.seccomp = true;
        facts.containment.read_only = true;
    });
    assert_eq!(contained.score, number("0.62"));
}

#[test]
fn with_no_vector_the_word_counts_and_the_distribution_s_low_caps_it() {
    use proofline_schemas::advisory::Severity::*;
    for (word, rating, cvss) in
        [(Some(Critical), None, "9.5"), (Some(Low), None, "2.5"), (None, None, "5.5"), (Some(High), Some(Low), "3.9")]
    {
        let found = finding(|facts| {
            facts.vulnerability.cvss = None;
            facts.vulnerability.severity_word = word;
            facts.vulnerability.distribution_rating = rating;
        });
        assert_eq!(found.cvss, number(cvss));
    }
}

#[test]
fn each_cell_of_the_gate_table_holds_by_tier_and_by_band() {
    use {GateAction::*, VexStatus::*};
    let rows = [
        (Tier::T1, "0.6", Block, Block),
        (Tier::T2, "0.599999", Warn, Allow),
        (Tier::T2, "0.4", Warn, Allow),
        (Tier::T3, "0.399999", Note, Allow),
        (Tier::T3, "0.2", Note, Allow),
        (Tier::T4, "0.199999", Allow, Allow),
    ];
    for (tier, risk, not_affected, affected) in rows {
        for (reason, status, action) in
            [(ReachReason::NotLoaded, NotAffected, not_affected), (ReachReason::Path, Affected, affected)]
        {
            let by_tier = finding(|facts| {
                facts.reach.reason = reason;
                facts.uncertainty.aggregate_tier = tier;
            });
            let by_band = finding(|facts| {
                facts.reach.reason = reason;
                facts.uncertainty.risk_score = number(risk);
            });
            let status = if action == Block { UnderInvestigation } else { status };
            for found in [by_tier, by_band] {
                assert_eq!(found.vex.gate, action, "{tier} {risk}");
                assert_eq!(found.vex.status, status, "{tier} {risk}");
                assert_eq!(found.status, FindingStatus::Open, "reachability never hides a finding");
            }
        }
    }
}

#[test]
fn an_open_door_withholds_not_affected() {
    let found = finding(|facts| {
        facts.reach.reason = ReachReason::NotLoaded;
        facts.reach.unless_started = true;
    });
    assert_eq!(found.vex.status, VexStatus::UnderInvestigation);
}

#[test]
fn the_gate_holds_only_a_feed_s_statement_that_rests_on_reachability() {
    use Justification::*;
    for (trust, why, open) in [
        (VexTrust::Feed, NotInExecutePath, true),
        (VexTrust::Feed, CodeNotPresent, false),
        (VexTrust::Scan, NotInExecutePath, false),
    ] {
        let found = finding(|facts| {
            facts.uncertainty.aggregate_tier = Tier::T1;
            facts.claims = vec![claim(trust, VexStatus::NotAffected, Some(why))];
        });
        assert_eq!(found.is_open(), open, "{trust} {why}");
    }
}

#[test]
fn a_proven_path_contests_a_statement_that_denies_it() {
    for (why, contested) in [(Justification::NotInExecutePath, true), (Justification::Mitigated, false)] {
        let found = finding(|facts| {
            facts.reach.reason = ReachReason::Path;
            facts.claims = vec![claim(VexTrust::Scan, VexStatus::NotAffected, Some(why))];
        });
        assert_eq!(found.vex.contested, contested);
        assert_eq!(found.is_open(), contested);
    }
}

#[test]
fn the_verdict_changes_at_its_thresholds() {
    let verdict = |cvss: &str| {
        let result = scored(|assessment| {
            assessment.facts.findings[0].vulnerability.cvss = Some(number(cvss));
            assessment.facts.findings[0].reach.reason = ReachReason::NotLoaded;
            assessment.basis.policy.weights.cvss = Score::ONE;
        });
        result.root.verdict
    };
    // EPSS adds 0.125.
    let verdicts = ["3.7499", "3.75", "6.7499", "6.75"].map(verdict);
    assert_eq!(verdicts, [Verdict::Pass, Verdict::Warn, Verdict::Warn, Verdict::Block]);
}

#[test]
fn a_known_exploited_finding_blocks_unless_it_is_ruled_out() {
    let verdict = |reason| {
        let result = scored(|assessment| {
            let facts = &mut assessment.facts.findings[0];
            facts.vulnerability.cvss = Some(Score::ZERO);
            facts.vulnerability.kev = true;
            facts.reach.reason = reason;
        });
        result.root.verdict
    };
    assert_eq!(verdict(ReachReason::NoSinkData), Verdict::Block);
    assert_eq!(verdict(ReachReason::NotLoaded), Verdict::Pass);
}

#[test]
fn attested_provenance_lifts_the_block_and_halves_a_layer_that_has_symbols() {
    let cases = [
        (150, None::<&str>, &[] as &[&str], "0.075", Verdict::Pass),
        (151, None, &[], "0.0755", Verdict::Block),
        (400, Some("signed"), &[], "0.1", Verdict::Pass),
        (400, Some("signed"), &["stripped"], "0.2", Verdict::Pass),
        (900, None, &[], "0.3", Verdict::Block),
    ];
    for (opaque_bytes, attestation, indicators, penalty, verdict) in cases {
        let result = scored(|assessment| {
            let facts = &mut assessment.facts;
            facts.findings.clear();
            facts.layers[0].opaque_bytes = opaque_bytes;
            facts.layers[0].indicators = indicators.iter().map(|&flag| flag.into()).collect();
            facts.attestation = attestation.map(Into::into);
        });
        assert_eq!(result.image.entropy.entropy_penalty, number(penalty), "{opaque_bytes}");
        assert_eq!(result.root.verdict, verdict, "{opaque_bytes}");
    }
}

#[test]
fn an_unknown_is_ranked_by_blast_radius_scarcity_and_pressure() {
    let fact = json!({"kind": "missing_vex", "subject": "a", "cause": "", "remedy": "", "dependents": 42, "scarcity": 0.7, "epss": 0.83, "kev": false});
    let contained = Containment { seccomp: true, read_only: true, root: true, net_facing: true };
    let ranked = unknown::rank(
        &serde_json::from_value(fact).unwrap(),
        contained,
        &Policy::default().unknowns,
        Default::default(),
    );
    // 0.6 × (0.84 + 0.5 + 0.5) / 2 + 0.3 × 0.7 + 0.3 × 0.83 − 0.2.
    assert_eq!(ranked.unknown.score, number("0.811"));
}

/// Each part is a step on a scale from the mildest evidence to the worst.
fn with_evidence([cvss, epss, kev, reach, seccomp, read_only, opaque, entropy, tier]: [i64; 9]) -> Scored {
    scored(|assessment| {
        let facts = &mut assessment.facts.findings[0];
        facts.vulnerability.cvss = Some(Score::hundredths(cvss * 10));
        facts.vulnerability.kev = kev >= 50;
        facts.vulnerability.epss = if epss > 0 { Some(Score::from_millionths(epss * 9973)) } else { None };
        facts.reach.reason =
            [ReachReason::NotLoaded, ReachReason::PossiblePath, ReachReason::Path][reach as usize / 34];
        facts.containment.seccomp = seccomp < 50;
        facts.containment.read_only = read_only < 50;
        assessment.facts.layers[0].opaque_bytes = opaque as u64 * 10;
        let tier = Tier::ALL[tier as usize / 26];
        assessment.facts.uncertainty.aggregate_tier = tier;
        let state =
            |entropy| UncertaintyState { code: StateCode::U1, name: String::new(), entropy, tier, evidence: vec![] };
        assessment.facts.uncertainty.states = vec![state(Score::hundredths(entropy))];
        // A mild state beside the others must not dilute them.
        if kev >= 50 {
            assessment.facts.uncertainty.states.push(state(Score::ZERO));
        }
    })
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: proptest::test_runner::RngSeed::Fixed(1), ..Default::default() })]

    #[test]
    fn deltas_add_up_to_the_total(evidence in prop::array::uniform9(0..=100i64)) {
        let result = with_evidence(evidence);
        for (nodes, total) in [(&result.findings[0].ledger, result.findings[0].finding.score), (&result.image.ledger, result.root.score)] {
            prop_assert_eq!(nodes.iter().filter(|node| node.kind == NodeKind::Delta).map(|node| node.delta).sum::<Score>(), total);
            prop_assert_eq!(total, total.clamp_unit());
        }
    }

    #[test]
    fn worse_evidence_never_lowers_a_score_or_a_verdict(before in prop::array::uniform9(0..=100i64), part in 0..9usize, step in 1..=100i64) {
        let mut after = before;
        after[part] = (after[part] + step).min(100);
        let before = with_evidence(before);
        let after = with_evidence(after);

        prop_assert!(after.findings[0].finding.score >= before.findings[0].finding.score);
        prop_assert!(after.root.score >= before.root.score && after.root.verdict >= before.root.verdict);
    }
}
