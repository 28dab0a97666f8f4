//! An unknown's breakdown: `0.6 × blast radius + 0.3 × scarcity + 0.3 × exploit pressure − containment`, clamped to
//! 0..1.

use super::ACTOR;
use proofline_proof::{breakdown::Breakdown, canonical};
use proofline_schemas::Score;
use proofline_schemas::assessment::{Containment, MissingFact};
use proofline_schemas::events::ScoredUnknown;
use proofline_schemas::policy::UnknownWeights;
use proofline_schemas::proof::Stamp;
use proofline_schemas::report::{BlastRadius, ContainmentSignals, ExploitPressure, Unknown};

const FULL_BLAST_DEPENDENTS: u64 = 50;
const HALF: Score = Score::hundredths(50);

pub fn rank(fact: &MissingFact, contained: Containment, weights: &UnknownWeights, stamp: Stamp) -> ScoredUnknown {
    let mut breakdown = Breakdown::new(ACTOR, stamp);
    breakdown.input(
        "in:unknown",
        "inputs.v1",
        vec![format!("kind:{}", fact.kind), format!("facts:{}", canonical::digest(&(fact, contained)))],
    );

    let privilege = if contained.root { "root" } else { "user" };
    let dependents = Score::ratio(fact.dependents.into(), FULL_BLAST_DEPENDENTS).clamp_unit();
    let for_network = if contained.net_facing { HALF } else { Score::ZERO };
    let for_root = if contained.root { HALF } else { Score::ZERO };
    let blast = (dependents + for_network + for_root).scaled(1, 2).clamp_unit();
    let grounds = vec![
        format!("dependents:{}", fact.dependents),
        format!("netFacing:{}", contained.net_facing),
        format!("privilege:{privilege}"),
    ];
    breakdown.delta("d:blast", "unknown.blast.v1", weights.blast * blast, grounds);
    breakdown.delta(
        "d:scarcity",
        "unknown.scarcity.v1",
        weights.scarcity * fact.scarcity,
        vec![format!("scarcity:{}", fact.scarcity)],
    );

    let for_kev = if fact.kev { weights.kev } else { Score::ZERO };
    let pressure = (fact.epss.unwrap_or(weights.assumed_epss) + for_kev).clamp_unit();
    let epss = fact.epss.map_or("none".to_owned(), |epss| epss.to_string());
    breakdown.delta(
        "d:pressure",
        "unknown.pressure.v1",
        weights.pressure * pressure,
        vec![format!("epss:{epss}"), format!("kev:{}", fact.kev)],
    );

    let seccomp = if contained.seccomp { "enforced" } else { "none" };
    let fs = if contained.read_only { "ro" } else { "rw" };
    let for_seccomp = if contained.seccomp { weights.seccomp } else { Score::ZERO };
    let for_read_only = if contained.read_only { weights.read_only } else { Score::ZERO };
    let taken = for_seccomp + for_read_only;
    breakdown.delta(
        "d:contain",
        "unknown.containment.v1",
        -taken,
        vec![format!("seccomp:{seccomp}"), format!("fs:{fs}")],
    );
    let closed = breakdown.close("score.unknown.v1", Vec::new());

    let exposure = if contained.net_facing { "listens on the network" } else { "declares no port" };
    let reach = format!("it runs as {privilege}, {exposure}, and {} other components depend on this", fact.dependents);
    let threat = match (fact.kev, fact.epss) {
        (true, _) => "a flaw that it hides is known to be exploited".to_owned(),
        (false, Some(epss)) => format!("the highest EPSS among the flaws that it hides is {epss}"),
        (false, None) => "nothing tells how likely an exploit is".to_owned(),
    };
    let unknown = Unknown {
        id: format!("unk_{}", &canonical::digest(&(fact.kind, &fact.subject, &fact.purl, &fact.cause)).hex()[..16]),
        kind: fact.kind,
        subject: fact.subject.clone(),
        artifact_purl: fact.purl.clone(),
        reasons: vec![fact.cause.clone(), reach, threat],
        remedy: fact.remedy.clone(),
        blast_radius: BlastRadius {
            dependents: fact.dependents as i32,
            net_facing: contained.net_facing,
            privilege: privilege.into(),
        },
        evidence_scarcity: fact.scarcity,
        exploit_pressure: ExploitPressure { epss: fact.epss, kev: fact.kev },
        containment: ContainmentSignals { seccomp: seccomp.into(), fs: fs.into() },
        score: closed.total,
        proof_ref: closed.root,
    };
    ScoredUnknown { unknown, ledger: closed.nodes }
}
