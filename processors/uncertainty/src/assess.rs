//! From a stored graph and a basis to facts: a pure function, which replay calls too.

use crate::cache::{self, ResultCache};
use crate::decisions::Decisions;
use crate::reachability::Classifier;
use crate::sources::{Sources, damaged};
use crate::state::Watched;
use crate::states;
use proofline_advisories::{Feeds, Matches, is_kernel_headers, lists_unfixed, package_key};
use proofline_blobs::Blobs;
use proofline_callgraph::{Judgement, Languages};
use proofline_core::Fault;
use proofline_schemas::Digest;
use proofline_schemas::assessment::*;
use proofline_schemas::evidence::{EvidenceKind, EvidenceRef};
use proofline_schemas::graph::ImageGraph;
use proofline_schemas::inventory::{Coverage, CoverageKind, Ecosystem};
use std::collections::BTreeSet;

pub struct Assessor {
    pub(crate) blobs: Blobs,
    pub(crate) sources: Sources,
    languages: Languages,
    matches: ResultCache<Matches>,
    judgements: ResultCache<Judgement>,
}

pub(crate) struct AssessorOutput {
    pub facts: ImageFacts,
    pub watched: Watched,
    /// The evidence that had a bearing on the facts. The same facts follow from it alone.
    pub used_evidence: Vec<EvidenceRef>,
}
impl Assessor {
    pub fn new(blobs: Blobs, languages: Languages) -> Self {
        Self {
            sources: Sources::new(blobs.clone()),
            blobs,
            languages,
            matches: ResultCache::new(|matches| matches.vulnerabilities.len()),
            judgements: ResultCache::new(|judgement| {
                judgement.witness.as_ref().map_or(0, |witness| witness.frames.len())
            }),
        }
    }

    pub fn assess(&self, analysis: &Analysis, basis: &Basis) -> Result<ImageFacts, Fault> {
        Ok(self.assess_and_watch(analysis, basis)?.facts)
    }

    pub(crate) fn assess_and_watch(&self, analysis: &Analysis, basis: &Basis) -> Result<AssessorOutput, Fault> {
        let graph: ImageGraph = self.blobs.get_json(analysis.graph)?;
        let (feeds, distribution) = (self.sources.feeds(&basis.feeds)?, graph.distribution.as_ref());
        let mut classifier =
            Classifier::new(&graph, analysis.subject.image_digest, &basis.evidence, &self.blobs, self.languages)?;
        classifier.judgements = Some(&self.judgements);
        let setting = cache::key(&(&basis.feeds, distribution));
        let mut decisions = Decisions::new(&graph, analysis.subject.image_digest, basis, &self.blobs)?;
        let (containment, limits) = (decisions.containment()?, &basis.policy.uncertainty);
        let unresolved_code = states::unresolved_code(&graph.closure, limits);
        let mut coverage = coverage(&graph, &feeds);
        let unread_layers =
            states::not_analysed(coverage.iter().filter(|line| line.kind == CoverageKind::Layer), limits);

        let (mut findings, mut watched, mut doubtful) = (Vec::new(), Watched::default(), 0);
        watched.packages.insert(analysis.subject.image_digest.to_string());
        for component in &graph.components {
            let package = &component.package;
            watched.packages.extend(package_key(distribution, package));
            let check = || feeds.check(distribution, package).map_err(damaged);
            let matches = self.matches.get_or_compute(&(setting, package), check)?;
            doubtful += u64::from(!component.is_identified() || !matches.undecided.is_empty());
            if let Some(first) = matches.undecided.first() {
                let count = matches.undecided.len();
                let detail =
                    format!("{count} advisories could not be evaluated, such as {}: {}", first.id, first.reason);
                coverage.push(Coverage {
                    kind: CoverageKind::Component,
                    name: component.id.clone(),
                    covered: false,
                    detail,
                });
            }
            let owner =
                component.owned_by.as_ref().and_then(|id| graph.components.binary_search_by_key(&id, |it| &it.id).ok());
            let owner = owner.map(|index| &graph.components[index]);
            for mut vulnerability in matches.vulnerabilities {
                classifier.add_sinks(&mut vulnerability);
                watched.vulnerabilities.extend([&vulnerability.id].into_iter().chain(&vulnerability.aliases).cloned());
                if let Some(owner) = owner
                    && feeds.has_ruling(distribution, &owner.package, &vulnerability).map_err(damaged)?
                {
                    continue;
                }
                let reach = classifier.classify(component, &vulnerability)?;
                let shared =
                    [&unresolved_code, &unread_layers].map(|state| state.as_ref().map(states::without_evidence));
                let own = shared.into_iter().chain([states::untrusted_advisory(vulnerability.trust, limits)]);
                findings.push(FindingFacts {
                    key: Digest::of(format!("{}\n{}", component.id, vulnerability.id).as_bytes()).hex()[..16]
                        .to_owned(),
                    component: component.id.clone(),
                    package: package.name.clone(),
                    version: package.version.clone(),
                    purl: component.purl.clone(),
                    uncertainty: states::combine(own.flatten().collect(), &[reach.reason.class()], limits),
                    claims: decisions.claims(component, &vulnerability)?,
                    waiver: decisions.finding_waiver(component, &vulnerability),
                    vulnerability,
                    reach,
                    containment,
                    kernel_headers: is_kernel_headers(package),
                });
            }
        }
        findings.sort_by(|a, b| a.key.cmp(&b.key));

        let least_trust = findings.iter().map(|finding| finding.vulnerability.trust).min();
        let unanalysed =
            coverage.iter().filter(|line| matches!(line.kind, CoverageKind::Layer | CoverageKind::Ecosystem));
        let image_states = [
            unresolved_code,
            states::unidentified(doubtful, graph.components.len() as u64, limits),
            least_trust.and_then(|trust| states::untrusted_advisory(trust, limits)),
            states::not_analysed(unanalysed, limits),
        ];
        let classes: Vec<_> = findings.iter().map(|finding| finding.reach.reason.class()).collect();
        let mut uncertainty = states::combine(image_states.into_iter().flatten().collect(), &classes, limits);
        uncertainty.computed_at = Some(analysis.subject.created_at);
        let layers = graph.layers.iter().map(|layer| layer.opacity.clone()).collect();
        let mut opaque_files = graph.opaque_files.clone();
        opaque_files.iter_mut().for_each(|file| file.waiver = decisions.file_waiver(file));
        let (attestation, unmatched_vex, missing) =
            (decisions.attestation()?, decisions.unmatched_statements()?, Vec::new());
        let mut facts = ImageFacts {
            findings,
            uncertainty,
            coverage,
            layers,
            opaque_files,
            containment,
            attestation,
            missing,
            unmatched_vex,
        };
        let used: BTreeSet<_> = classifier.used().into_iter().chain(decisions.used()).collect();
        let was_observed = used.iter().any(|piece| piece.kind == EvidenceKind::Runtime);
        facts.missing = crate::unknowns::collect(analysis.subject.scan_id, &graph, &facts, was_observed);
        Ok(AssessorOutput { facts, watched, used_evidence: used.into_iter().collect() })
    }
}

/// Each ecosystem in the image and whether a feed covers it, then what analysis could not read.
fn coverage(graph: &ImageGraph, feeds: &Feeds) -> Vec<Coverage> {
    // A distribution that tracks unfixed flaws covers the libraries that its packages install, but not those
    // compiled into their programs.
    let tracks_all = lists_unfixed(graph.distribution.as_ref());
    let unowned = graph.components.iter().filter(|component| {
        !tracks_all
            || component.owned_by.is_none()
            || matches!(component.package.ecosystem, Ecosystem::Go | Ecosystem::Cargo)
    });
    let mut ecosystems: BTreeSet<_> = unowned.map(|component| component.package.ecosystem).collect();
    ecosystems.remove(&Ecosystem::Generic);
    let mut lines: Vec<_> =
        ecosystems.iter().map(|&ecosystem| feeds.coverage(graph.distribution.as_ref(), ecosystem)).collect();
    let mut uncovered = |name: &str, detail: &str| {
        lines.push(Coverage {
            kind: CoverageKind::Ecosystem,
            name: name.into(),
            covered: false,
            detail: detail.into(),
        });
    };
    match &graph.distribution {
        Some(system) if !ecosystems.iter().any(|ecosystem| ecosystem.is_operating_system()) => {
            uncovered(
                &system.id,
                "the image has no package database that could be read, so its system packages are not known",
            );
        }
        _ if ecosystems.is_empty() && !feeds.sources().iter().any(|source| source.meta().name.starts_with("osv/")) => {
            uncovered("any", "no vulnerability feed is loaded; add one with `proofline feeds import`");
        }
        _ if ecosystems.is_empty() => uncovered("any", "no package was identified, so no feed could be consulted"),
        _ => {}
    }
    lines.extend(graph.gaps.iter().cloned());
    lines
}
