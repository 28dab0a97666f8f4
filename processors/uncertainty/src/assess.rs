//! From an assembled image and a basis to facts. It is a pure function, which replay calls too.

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
use proofline_schemas::advisory::Vulnerability;
use proofline_schemas::assessment::*;
use proofline_schemas::evidence::EvidenceRef;
use proofline_schemas::graph::AssembledImage;
use proofline_schemas::inventory::{Component, Coverage, CoverageKind, Ecosystem};
use proofline_schemas::policy::UncertaintyPolicy;
use proofline_schemas::{BlobHash, Digest};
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
        let image: AssembledImage = self.blobs.get_json(analysis.graph)?;
        let image_digest = analysis.subject.image_digest;
        let feeds = self.sources.feeds(&basis.feeds)?;
        let limits = &basis.policy.uncertainty;
        let mut classifier = Classifier::new(&image, image_digest, &basis.evidence, &self.blobs, self.languages)?;
        classifier.judgements = Some(&self.judgements);
        let mut decisions = Decisions::new(&image, image_digest, basis, &self.blobs)?;
        let containment = decisions.containment()?;
        let coverage = coverage(&image, &feeds);
        let layer_lines = coverage.iter().filter(|line| line.kind == CoverageKind::Layer);
        let mut run = ImageAssessment {
            image: &image,
            feeds: &feeds,
            limits,
            matches: &self.matches,
            feeds_and_distribution: cache::key(&(&basis.feeds, image.distribution.as_ref())),
            classifier,
            decisions,
            containment,
            unresolved_code: states::unresolved_code(&image.closure, limits),
            unread_layers: states::not_analysed(layer_lines, limits),
            coverage,
            findings: Vec::new(),
            watched: Watched::default(),
            doubtful_components: 0,
        };
        run.watched.packages.insert(image_digest.to_string());
        for component in &image.components {
            run.add_component(component)?;
        }
        run.finish(analysis)
    }
}

/// One image's assessment while it is being made.
struct ImageAssessment<'a> {
    image: &'a AssembledImage,
    feeds: &'a Feeds,
    limits: &'a UncertaintyPolicy,
    matches: &'a ResultCache<Matches>,
    /// A hash of all that a package's matches depend on, apart from the package.
    feeds_and_distribution: BlobHash,
    classifier: Classifier<'a>,
    decisions: Decisions<'a>,
    containment: Containment,
    /// This state and the next are the image's, and every finding has them too.
    unresolved_code: Option<UncertaintyState>,
    unread_layers: Option<UncertaintyState>,
    coverage: Vec<Coverage>,
    findings: Vec<FindingFacts>,
    watched: Watched,
    /// How many components have no exact identity, or advisories that could not be evaluated.
    doubtful_components: u64,
}

impl<'a> ImageAssessment<'a> {
    fn add_component(&mut self, component: &Component) -> Result<(), Fault> {
        let distribution = self.image.distribution.as_ref();
        let package = &component.package;
        self.watched.packages.extend(package_key(distribution, package));
        let check = || self.feeds.check(distribution, package).map_err(damaged);
        let matches = self.matches.get_or_compute(&(self.feeds_and_distribution, package), check)?;
        if !component.is_identified() || !matches.undecided.is_empty() {
            self.doubtful_components += 1;
        }
        if let Some(first) = matches.undecided.first() {
            let count = matches.undecided.len();
            self.coverage.push(Coverage {
                kind: CoverageKind::Component,
                name: component.id.clone(),
                covered: false,
                detail: format!("{count} advisories could not be evaluated, such as {}: {}", first.id, first.reason),
            });
        }
        let owner = self.owner_of(component);
        for mut vulnerability in matches.vulnerabilities {
            self.classifier.add_sinks(&mut vulnerability);
            self.watched.vulnerabilities.insert(vulnerability.id.clone());
            self.watched.vulnerabilities.extend(vulnerability.aliases.iter().cloned());
            // The distribution's ruling on the package that installed the component stands for the component too.
            if let Some(owner) = owner
                && self.feeds.has_ruling(distribution, &owner.package, &vulnerability).map_err(damaged)?
            {
                continue;
            }
            self.add_finding(component, vulnerability)?;
        }
        Ok(())
    }

    fn owner_of(&self, component: &Component) -> Option<&'a Component> {
        let owner = component.owned_by.as_ref()?;
        let components = &self.image.components;
        let index = components.binary_search_by_key(&owner, |other| &other.id).ok()?;
        Some(&components[index])
    }

    fn add_finding(&mut self, component: &Component, vulnerability: Vulnerability) -> Result<(), Fault> {
        let reach = self.classifier.classify(component, &vulnerability)?;
        let own_states = [
            self.unresolved_code.as_ref().map(states::without_evidence),
            self.unread_layers.as_ref().map(states::without_evidence),
            states::untrusted_advisory(vulnerability.trust, self.limits),
        ];
        let own_states = own_states.into_iter().flatten().collect();
        let pair = Digest::of(format!("{}\n{}", component.id, vulnerability.id).as_bytes());
        self.findings.push(FindingFacts {
            key: pair.hex()[..16].to_owned(),
            component: component.id.clone(),
            package: component.package.name.clone(),
            version: component.package.version.clone(),
            purl: component.purl.clone(),
            uncertainty: states::combine(own_states, &[reach.reason.class()], self.limits),
            claims: self.decisions.claims(component, &vulnerability)?,
            waiver: self.decisions.finding_waiver(component, &vulnerability),
            vulnerability,
            reach,
            containment: self.containment,
            kernel_headers: is_kernel_headers(&component.package),
        });
        Ok(())
    }

    fn image_uncertainty(&self) -> Uncertainty {
        let least_trust = self.findings.iter().map(|finding| finding.vulnerability.trust).min();
        let lines =
            self.coverage.iter().filter(|line| matches!(line.kind, CoverageKind::Layer | CoverageKind::Ecosystem));
        let image_states = [
            self.unresolved_code.clone(),
            states::unidentified(self.doubtful_components, self.image.components.len() as u64, self.limits),
            least_trust.and_then(|trust| states::untrusted_advisory(trust, self.limits)),
            states::not_analysed(lines, self.limits),
        ];
        let classes: Vec<_> = self.findings.iter().map(|finding| finding.reach.reason.class()).collect();
        states::combine(image_states.into_iter().flatten().collect(), &classes, self.limits)
    }

    fn finish(mut self, analysis: &Analysis) -> Result<AssessorOutput, Fault> {
        self.findings.sort_by(|a, b| a.key.cmp(&b.key));
        let mut uncertainty = self.image_uncertainty();
        uncertainty.computed_at = Some(analysis.subject.created_at);
        let mut opaque_files = self.image.opaque_files.clone();
        for file in &mut opaque_files {
            file.waiver = self.decisions.file_waiver(file);
        }
        let mut facts = ImageFacts {
            findings: self.findings,
            uncertainty,
            coverage: self.coverage,
            layers: self.image.layers.iter().map(|layer| layer.opacity.clone()).collect(),
            opaque_files,
            containment: self.containment,
            attestation: self.decisions.attestation()?,
            unmatched_vex: self.decisions.unmatched_statements()?,
            missing: Vec::new(),
        };
        let used: BTreeSet<_> = self.classifier.used().into_iter().chain(self.decisions.used()).collect();
        let used_evidence: Vec<_> = used.into_iter().collect();
        facts.missing = crate::unknowns::collect(analysis.subject.scan_id, self.image, &facts, &used_evidence);
        Ok(AssessorOutput { facts, watched: self.watched, used_evidence })
    }
}

/// Each ecosystem in the image and whether a feed covers it, then what analysis could not read.
fn coverage(image: &AssembledImage, feeds: &Feeds) -> Vec<Coverage> {
    // A distribution that tracks unfixed flaws covers the libraries that its packages install, but not those
    // compiled into their programs.
    let tracks_all = lists_unfixed(image.distribution.as_ref());
    let unowned = image.components.iter().filter(|component| {
        !tracks_all
            || component.owned_by.is_none()
            || matches!(component.package.ecosystem, Ecosystem::Go | Ecosystem::Cargo)
    });
    let mut ecosystems: BTreeSet<_> = unowned.map(|component| component.package.ecosystem).collect();
    ecosystems.remove(&Ecosystem::Generic);
    let mut lines: Vec<_> =
        ecosystems.iter().map(|&ecosystem| feeds.coverage(image.distribution.as_ref(), ecosystem)).collect();
    let mut uncovered = |name: &str, detail: &str| {
        lines.push(Coverage {
            kind: CoverageKind::Ecosystem,
            name: name.into(),
            covered: false,
            detail: detail.into(),
        });
    };
    match &image.distribution {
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
    lines.extend(image.gaps.iter().cloned());
    lines
}
