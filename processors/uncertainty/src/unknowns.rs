//! The facts that are missing from a scan, each with the command that would supply it. The score processor ranks them.

use proofline_schemas::advisory::Severity;
use proofline_schemas::assessment::{FindingFacts, ImageFacts, MissingFact};
use proofline_schemas::graph::ImageGraph;
use proofline_schemas::inventory::{Component, CoverageKind, Ecosystem};
use proofline_schemas::reach::{ReachReason, Reachability};
use proofline_schemas::report::UnknownKind;
use proofline_schemas::{ScanId, Score};
use std::collections::BTreeMap;

/// Of each kind, those that the entrypoint uses first.
const MAX_OF_A_KIND: usize = 100;

/// How many components need each one, directly or through others.
fn dependents(components: &[Component], id: &str) -> u32 {
    let (mut found, mut pending) = (vec![id], vec![id]);
    // The rank counts no more than fifty.
    while let Some(needed) = pending.pop().filter(|_| found.len() <= 50) {
        for component in components.iter().filter(|component| component.depends_on.iter().any(|id| id == needed)) {
            if !found.contains(&component.id.as_str()) {
                found.push(&component.id);
                pending.push(&component.id);
            }
        }
    }
    (found.len() as u32 - 1).min(50)
}

fn missing(
    kind: UnknownKind,
    subject: &str,
    cause: String,
    remedy: String,
    hundredths: i64,
    hidden: &[&FindingFacts],
) -> MissingFact {
    MissingFact {
        kind,
        subject: subject.to_owned(),
        purl: None,
        cause,
        remedy,
        dependents: 0,
        scarcity: Score::hundredths(hundredths),
        epss: hidden.iter().filter_map(|finding| finding.vulnerability.epss).max(),
        kev: hidden.iter().any(|finding| finding.vulnerability.kev),
    }
}

/// `was_observed` says that there is a memory map of the image running.
pub fn collect(scan: ScanId, graph: &ImageGraph, facts: &ImageFacts, was_observed: bool) -> Vec<MissingFact> {
    let scan = &scan.to_string()[..12];
    let undecided: Vec<_> = facts.findings.iter().filter(|finding| is_undecided(finding)).collect();
    let mut by_component = BTreeMap::<_, Vec<_>>::new();
    undecided.iter().for_each(|&finding| by_component.entry(finding.component.as_str()).or_default().push(finding));
    let rescan = "proofline scan IMAGE";

    let mut components: Vec<_> = graph.components.iter().collect();
    components.sort_by_key(|component| !component.used_by_entrypoint);
    let mut found = BTreeMap::<_, Vec<_>>::new();
    for component in components {
        let (name, place) = (&component.package.name, component.evidence.first().map_or("", |evidence| &evidence.path));
        let is_doubtful =
            facts.coverage.iter().any(|line| line.kind == CoverageKind::Component && line.name == component.id);
        let fact = match by_component.get(component.id.as_str()) {
            _ if component.package.ecosystem == Ecosystem::Generic && component.purl.is_none() => {
                let remedy =
                    format!("install it from a package, or attach an SBOM that gives its hash, then: {rescan}");
                missing(
                    UnknownKind::UnownedBinary,
                    place,
                    format!("no package owns {place}, so no advisory can be matched to it"),
                    remedy,
                    75,
                    &[],
                )
            }
            _ if !component.is_identified() || is_doubtful => {
                let cause = format!("the identity or version of {name} in {place} is not exact");
                missing(
                    UnknownKind::UnclearVersion,
                    name,
                    cause,
                    format!("rebuild it with its version recorded, then: {rescan}"),
                    50,
                    &[],
                )
            }
            Some(hidden) => {
                let lacks = |reason| hidden.iter().any(|finding| finding.reach.reason == reason);
                let remedy = if lacks(ReachReason::SinkNotLocated) {
                    "proofline evidence add symbols DEBUG_FILE"
                } else {
                    "proofline evidence add vex FILE"
                };
                let cause = format!(
                    "no VEX statement and no proof settles {} of its findings, such as {}",
                    hidden.len(),
                    hidden[0].vulnerability.id
                );
                // A quarter for each of: a statement, a path, the vulnerable function, an EPSS row.
                let quarters = 2
                    + i64::from(lacks(ReachReason::NoSinkData))
                    + i64::from(hidden.iter().any(|finding| finding.vulnerability.epss.is_none()));
                missing(UnknownKind::MissingVex, name, cause, remedy.into(), 25 * quarters, hidden)
            }
            None => continue,
        };
        let of_its_kind = found.entry(fact.kind).or_default();
        if of_its_kind.len() < MAX_OF_A_KIND {
            of_its_kind.push(MissingFact {
                purl: component.purl.clone(),
                dependents: dependents(&graph.components, &component.id),
                ..fact
            });
        }
    }

    let mut all: Vec<_> = found.into_values().flatten().collect();
    for file in facts.opaque_files.iter().filter(|file| file.is_packed() && file.waiver.is_none()) {
        let (cause, remedy) = (
            format!("{} is packed, so its code cannot be read", file.path),
            "unpack it, or: proofline evidence add waivers FILE",
        );
        all.push(missing(UnknownKind::PackedBinary, &file.path, cause, remedy.into(), 100, &undecided));
    }
    let closure = &graph.closure;
    let sites = (closure.unresolved_call_sites > 0)
        .then(|| format!("{} call sites in live code have no known target", closure.unresolved_call_sites));
    if let Some(cause) = closure.open_doors.first().cloned().or(sites).filter(|_| !was_observed) {
        let hidden: Vec<_> = facts
            .findings
            .iter()
            .filter(|finding| finding.reach.unless_started || finding.reach.reason == ReachReason::PossiblePath)
            .collect();
        let (program, remedy) = (
            closure.entry.terminals.first().map_or("the entrypoint", |path| path),
            format!("proofline evidence add runtime MAPS --scan {scan}"),
        );
        all.push(missing(UnknownKind::AmbiguousCall, program, cause, remedy, 25, &hidden));
    }
    all
}

fn is_undecided(finding: &FindingFacts) -> bool {
    let is_dismissed =
        finding.kernel_headers || finding.vulnerability.distribution_rating == Some(Severity::Negligible);
    finding.reach.reason.class() == Reachability::Unknown
        && finding.claims.is_empty()
        && finding.waiver.is_none()
        && !is_dismissed
}
