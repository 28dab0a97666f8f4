//! The facts that are missing from a scan, each with the command that would supply it. The score processor ranks them.

use proofline_schemas::advisory::Severity;
use proofline_schemas::assessment::{FindingFacts, ImageFacts, MissingFact};
use proofline_schemas::evidence::{EvidenceKind, EvidenceRef};
use proofline_schemas::graph::AssembledImage;
use proofline_schemas::inventory::{Component, Coverage, CoverageKind, Ecosystem};
use proofline_schemas::reach::{Closure, ReachReason, Reachability};
use proofline_schemas::report::UnknownKind;
use proofline_schemas::{ScanId, Score};
use std::collections::BTreeMap;

/// No more components are listed for one kind of unknown. Those that the entrypoint uses come first.
const MAX_OF_A_KIND: usize = 100;
/// The rank counts no more dependents than this.
const MOST_DEPENDENTS: usize = 50;
const RESCAN: &str = "proofline scan IMAGE";

/// How many components need each one, directly or through others.
fn dependents(components: &[Component], id: &str) -> u32 {
    let mut found = vec![id];
    let mut pending = vec![id];
    while let Some(needed) = pending.pop() {
        if found.len() > MOST_DEPENDENTS {
            break;
        }
        for component in components.iter().filter(|component| component.depends_on.iter().any(|id| id == needed)) {
            if !found.contains(&component.id.as_str()) {
                found.push(&component.id);
                pending.push(&component.id);
            }
        }
    }
    (found.len() - 1).min(MOST_DEPENDENTS) as u32
}

/// `hidden` are the findings that the missing fact would settle.
fn missing(
    kind: UnknownKind,
    subject: &str,
    cause: String,
    remedy: String,
    scarcity: Score,
    hidden: &[&FindingFacts],
) -> MissingFact {
    MissingFact {
        kind,
        subject: subject.to_owned(),
        purl: None,
        cause,
        remedy,
        dependents: 0,
        scarcity,
        epss: hidden.iter().filter_map(|finding| finding.vulnerability.epss).max(),
        kev: hidden.iter().any(|finding| finding.vulnerability.kev),
    }
}

/// `evidence` is what had a bearing on the facts.
pub fn collect(scan: ScanId, image: &AssembledImage, facts: &ImageFacts, evidence: &[EvidenceRef]) -> Vec<MissingFact> {
    let undecided: Vec<_> = facts.findings.iter().filter(|finding| is_undecided(finding)).collect();
    let mut all = about_components(&image.components, &facts.coverage, &undecided);
    for file in facts.opaque_files.iter().filter(|file| file.is_packed() && file.waiver.is_none()) {
        let cause = format!("{} is packed, so its code cannot be read", file.path);
        let remedy = "unpack it, or: proofline evidence add waivers FILE";
        all.push(missing(UnknownKind::PackedBinary, &file.path, cause, remedy.into(), Score::ONE, &undecided));
    }
    let was_seen_running = evidence.iter().any(|piece| piece.kind == EvidenceKind::Runtime);
    if !was_seen_running {
        all.extend(ambiguous_call(scan, &image.closure, &facts.findings));
    }
    all
}

fn about_components(components: &[Component], coverage: &[Coverage], undecided: &[&FindingFacts]) -> Vec<MissingFact> {
    let mut by_component: BTreeMap<&str, Vec<&FindingFacts>> = BTreeMap::new();
    for &finding in undecided {
        by_component.entry(&finding.component).or_default().push(finding);
    }
    let mut used_first: Vec<_> = components.iter().collect();
    used_first.sort_by_key(|component| !component.used_by_entrypoint);
    let mut by_kind: BTreeMap<UnknownKind, Vec<MissingFact>> = BTreeMap::new();
    for component in used_first {
        let fact = if let Some(fact) = about_identity(component, coverage) {
            fact
        } else if let Some(hidden) = by_component.get(component.id.as_str()) {
            missing_vex(&component.package.name, hidden)
        } else {
            continue;
        };
        let of_its_kind = by_kind.entry(fact.kind).or_default();
        if of_its_kind.len() < MAX_OF_A_KIND {
            let dependents = dependents(components, &component.id);
            of_its_kind.push(MissingFact { purl: component.purl.clone(), dependents, ..fact });
        }
    }
    by_kind.into_values().flatten().collect()
}

/// `None` for a component whose package and version are known exactly.
fn about_identity(component: &Component, coverage: &[Coverage]) -> Option<MissingFact> {
    let name = &component.package.name;
    let path = component.evidence.first().map_or("", |evidence| &evidence.path);
    if component.package.ecosystem == Ecosystem::Generic && component.purl.is_none() {
        let cause = format!("no package owns {path}, so no advisory can be matched to it");
        let remedy = format!("install it from a package, or attach an SBOM that gives its hash, then: {RESCAN}");
        return Some(missing(UnknownKind::UnownedBinary, path, cause, remedy, Score::hundredths(75), &[]));
    }
    let is_doubtful = coverage.iter().any(|line| line.kind == CoverageKind::Component && line.name == component.id);
    if !component.is_identified() || is_doubtful {
        let cause = format!("the identity or version of {name} in {path} is not exact");
        let remedy = format!("rebuild it with its version recorded, then: {RESCAN}");
        return Some(missing(UnknownKind::UnclearVersion, name, cause, remedy, Score::hundredths(50), &[]));
    }
    None
}

fn missing_vex(package: &str, hidden: &[&FindingFacts]) -> MissingFact {
    let any_has = |reason| hidden.iter().any(|finding| finding.reach.reason == reason);
    let remedy = if any_has(ReachReason::SinkNotLocated) {
        "proofline evidence add symbols DEBUG_FILE"
    } else {
        "proofline evidence add vex FILE"
    };
    let example = &hidden[0].vulnerability.id;
    let cause = format!("no VEX statement and no proof settles {} of its findings, such as {example}", hidden.len());
    // Each thing that is lacking counts a quarter. A statement and a path always are.
    let mut quarters = 2;
    if any_has(ReachReason::NoSinkData) {
        quarters += 1;
    }
    if hidden.iter().any(|finding| finding.vulnerability.epss.is_none()) {
        quarters += 1;
    }
    missing(UnknownKind::MissingVex, package, cause, remedy.into(), Score::hundredths(25 * quarters), hidden)
}

fn ambiguous_call(scan: ScanId, closure: &Closure, findings: &[FindingFacts]) -> Option<MissingFact> {
    let cause = if let Some(door) = closure.open_doors.first() {
        door.clone()
    } else if closure.unresolved_call_sites > 0 {
        format!("{} call sites in live code have no known target", closure.unresolved_call_sites)
    } else {
        return None;
    };
    let is_hidden =
        |finding: &&FindingFacts| finding.reach.unless_started || finding.reach.reason == ReachReason::PossiblePath;
    let hidden: Vec<_> = findings.iter().filter(is_hidden).collect();
    let program = closure.entry.terminals.first().map_or("the entrypoint", String::as_str);
    let remedy = format!("proofline evidence add runtime MAPS --scan {}", &scan.to_string()[..12]);
    Some(missing(UnknownKind::AmbiguousCall, program, cause, remedy, Score::hundredths(25), &hidden))
}

fn is_undecided(finding: &FindingFacts) -> bool {
    let is_dismissed =
        finding.kernel_headers || finding.vulnerability.distribution_rating == Some(Severity::Negligible);
    finding.reach.reason.class() == Reachability::Unknown
        && finding.claims.is_empty()
        && finding.waiver.is_none()
        && !is_dismissed
}
