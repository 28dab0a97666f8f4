//! What changed between two scans, by layer.

use proofline_advisories::version;
use proofline_schemas::inventory::{Component, Coverage, Ecosystem};
use proofline_schemas::report::{Finding, Report, Verdict};
use proofline_schemas::{Digest, ScanId, Score};
use schemars::JsonSchema;
use serde::Serialize;
use std::cmp::Ordering;
use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};

#[derive(Debug, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Diff<'a> {
    pub schema: &'static str,
    pub old: Side<'a>,
    pub new: Side<'a>,
    /// How many changes there are of each kind.
    pub summary: BTreeMap<Kind, usize>,
    /// The new image's layers, lowest first, then the old one's. Those with no change are left out.
    pub layers: Vec<LayerChanges<'a>>,
    pub findings_gained: Vec<&'a Finding>,
    pub findings_lost: Vec<&'a Finding>,
}

#[derive(Debug, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Side<'a> {
    pub scan_id: ScanId,
    pub image: &'a str,
    pub image_digest: Digest,
    pub score: Score,
    pub verdict: Verdict,
    /// A finding may be missing from this side only because of these.
    pub not_covered: Vec<&'a Coverage>,
}

#[derive(Debug, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct LayerChanges<'a> {
    pub digest: Digest,
    pub in_new_image: bool,
    pub changes: Vec<Change<'a>>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub enum Kind {
    Added,
    Removed,
    Upgraded,
    Downgraded,
    /// Neither version is the higher one.
    VersionChanged,
    Metadata,
}

impl Kind {
    pub const ALL: [Self; 6] =
        [Self::Added, Self::Removed, Self::Upgraded, Self::Downgraded, Self::VersionChanged, Self::Metadata];

    pub fn as_str(self) -> &'static str {
        match self {
            Self::Added => "added",
            Self::Removed => "removed",
            Self::Upgraded => "upgraded",
            Self::Downgraded => "downgraded",
            Self::VersionChanged => "version-changed",
            Self::Metadata => "metadata",
        }
    }
}

#[derive(Debug, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Change<'a> {
    pub kind: Kind,
    /// This and the next three describe the new component, or the old one if it was removed.
    pub id: &'a str,
    pub name: &'a str,
    pub used_by_entrypoint: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub build_id: Option<&'a str>,
    pub old_version: Option<&'a str>,
    pub new_version: Option<&'a str>,
    /// What differs, for a change of metadata.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub fields: Vec<&'static str>,
}

/// A component apart from its version. One with no purl is only itself.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
struct Identity<'a> {
    ecosystem: Ecosystem,
    name: &'a str,
    group: Option<&'a str>,
    architecture: Option<&'a str>,
}

fn identity(component: &Component) -> Identity<'_> {
    let package = &component.package;
    // A purl spells a name the one way that its ecosystem compares it.
    let name = component.purl.as_deref().and_then(|purl| purl.split(['@', '?']).next()).unwrap_or(&component.id);
    let name = if package.ecosystem.is_operating_system() { &package.name } else { name };
    Identity {
        ecosystem: package.ecosystem,
        name,
        group: package.group.as_deref(),
        architecture: package.architecture.as_deref(),
    }
}

/// One name of a flaw in one package, whatever the package's version.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct FlawName<'a> {
    package: Option<Identity<'a>>,
    name: &'a str,
}

struct OpenFinding<'a> {
    finding: &'a Finding,
    id: FlawName<'a>,
    aliases: Vec<FlawName<'a>>,
}

fn open_findings(report: &Report) -> Vec<OpenFinding<'_>> {
    let identities: HashMap<_, _> =
        report.components.iter().map(|component| (&component.id, identity(component))).collect();
    let mut open = Vec::new();
    for finding in report.findings.iter().filter(|finding| finding.is_open()) {
        let package = identities.get(&finding.component).copied();
        // An advisory may have been given its CVE since. Two CVEs are two flaws, even if one advisory names both.
        let aliases = finding.aliases.iter().filter(|alias| !alias.starts_with("CVE-"));
        open.push(OpenFinding {
            finding,
            id: FlawName { package, name: &finding.id },
            aliases: aliases.map(|alias| FlawName { package, name: alias.as_str() }).collect(),
        });
    }
    open
}

/// The open findings of `report` that `baseline` does not have open in any version of the same package.
pub fn new_findings<'a>(baseline: &Report, report: &'a Report) -> Vec<&'a Finding> {
    let mut known_ids = HashSet::new();
    let mut known_aliases = HashSet::new();
    for open in open_findings(baseline) {
        known_ids.insert(open.id);
        known_aliases.extend(open.aliases);
    }
    let mut new = Vec::new();
    for open in open_findings(report) {
        let is_known = known_ids.contains(&open.id)
            || known_aliases.contains(&open.id)
            || open.aliases.iter().any(|alias| known_ids.contains(alias));
        if !is_known {
            new.push(open.finding);
        }
    }
    new
}

fn changed_fields(old: &Component, new: &Component) -> Vec<&'static str> {
    fn origins(component: &Component) -> BTreeSet<&String> {
        component.evidence.iter().map(|evidence| &evidence.analyzer).collect()
    }
    let a = &old.package;
    let b = &new.package;
    let mut fields = Vec::new();
    if a.licenses != b.licenses {
        fields.push("licenses");
    }
    if a.source_name != b.source_name || a.source_version != b.source_version || a.module_stream != b.module_stream {
        fields.push("source");
    }
    if origins(old) != origins(new) {
        fields.push("origin");
    }
    if !crate::locations(old).eq(crate::locations(new)) {
        fields.push("locations");
    }
    // A module has the build id of the program that holds it, which any rebuild changes.
    if old.build_id.is_some() != new.build_id.is_some() {
        fields.push("buildId");
    }
    if old.used_by_entrypoint != new.used_by_entrypoint {
        fields.push("usedByEntrypoint");
    }
    fields
}

/// Every version of one package in each image.
#[derive(Default)]
struct Versions<'a> {
    old: Vec<&'a Component>,
    new: Vec<&'a Component>,
}

/// A component of the old image, and the one that took its place.
struct Pair<'a> {
    old: Option<&'a Component>,
    new: Option<&'a Component>,
}

/// `None` where nothing changed.
fn change<'a>(old: Option<&'a Component>, new: Option<&'a Component>) -> Option<Change<'a>> {
    let mut fields = Vec::new();
    let kind = match (old, new) {
        (Some(old), Some(new)) if old.package.version == new.package.version => {
            fields = changed_fields(old, new);
            if fields.is_empty() {
                return None;
            }
            Kind::Metadata
        }
        (Some(old), Some(new)) => {
            match version::compare(new.package.ecosystem, &old.package.version, &new.package.version) {
                Some(Ordering::Less) => Kind::Upgraded,
                Some(Ordering::Greater) => Kind::Downgraded,
                _ => Kind::VersionChanged,
            }
        }
        (None, _) => Kind::Added,
        (_, None) => Kind::Removed,
    };
    let Component { id, package, used_by_entrypoint, build_id, .. } = new.or(old)?;
    let version = |side: &'a Component| side.package.version.as_str();
    Some(Change {
        kind,
        id,
        name: &package.name,
        used_by_entrypoint: *used_by_entrypoint,
        build_id: build_id.as_deref(),
        old_version: old.map(version),
        new_version: new.map(version),
        fields,
    })
}

/// Pairs the versions of one package: equal ones first, then the rest from the highest down.
fn pairs(Versions { old, mut new }: Versions<'_>) -> Vec<Pair<'_>> {
    let mut pairs = Vec::new();
    let mut unpaired = Vec::new();
    for was in old {
        match new.iter().position(|is| is.package.version == was.package.version) {
            Some(index) => pairs.push(Pair { old: Some(was), new: Some(new.remove(index)) }),
            None => unpaired.push(was),
        }
    }
    while !unpaired.is_empty() || !new.is_empty() {
        pairs.push(Pair { old: take_highest(&mut unpaired), new: take_highest(&mut new) });
    }
    pairs
}

/// Some versions have no order, which a sort would not survive, so they are picked one at a time.
fn take_highest<'a>(components: &mut Vec<&'a Component>) -> Option<&'a Component> {
    let highest = (0..components.len()).max_by(|&a, &b| {
        let a = &components[a].package;
        let b = &components[b].package;
        version::compare(a.ecosystem, &a.version, &b.version).unwrap_or(Ordering::Equal)
    })?;
    Some(components.remove(highest))
}

fn layers_of(report: &Report) -> Vec<Digest> {
    report.entropy.layers.iter().map(|layer| layer.digest).collect()
}

/// The layer to blame for a component that is gone. Where its own layer is still there, a later one deleted it, and
/// that one is known if only one is new.
fn removing_layer(own: Digest, old_layers: &[Digest], new_layers: &[Digest]) -> Digest {
    let later = new_layers.iter().skip_while(|layer| **layer != own);
    let mut added = later.filter(|layer| !old_layers.contains(layer));
    match (added.next(), added.next()) {
        (Some(only), None) => *only,
        _ => own,
    }
}

pub fn diff<'a>(old: &'a Report, new: &'a Report) -> Diff<'a> {
    let mut packages = BTreeMap::<Identity, Versions>::new();
    for component in &old.components {
        packages.entry(identity(component)).or_default().old.push(component);
    }
    for component in &new.components {
        packages.entry(identity(component)).or_default().new.push(component);
    }
    let old_layers = layers_of(old);
    let new_layers = layers_of(new);
    let mut by_layer = BTreeMap::<_, Vec<_>>::new();
    let mut summary = BTreeMap::from(Kind::ALL.map(|kind| (kind, 0)));
    for pair in packages.into_values().flat_map(pairs) {
        let Some(change) = change(pair.old, pair.new) else { continue };
        let layer = match (pair.old, pair.new) {
            (_, Some(is)) => is.layer,
            (Some(was), None) => removing_layer(was.layer, &old_layers, &new_layers),
            (None, None) => continue,
        };
        *summary.entry(change.kind).or_default() += 1;
        by_layer.entry(layer).or_default().push(change);
    }
    let mut layers: Vec<_> = by_layer
        .into_iter()
        .map(|(digest, changes)| LayerChanges {
            digest,
            in_new_image: new_layers.contains(&digest) || digest == new.image_digest,
            changes,
        })
        .collect();
    layers.sort_by_key(|layer| {
        (!layer.in_new_image, new_layers.iter().chain(&old_layers).position(|digest| *digest == layer.digest))
    });
    for layer in &mut layers {
        layer.changes.sort_by_key(|change| change.kind);
    }
    let side = |report: &'a Report| {
        let not_covered = report.coverage.iter().filter(|line| !line.covered).collect();
        Side {
            scan_id: report.scan_id,
            image: &report.image,
            image_digest: report.image_digest,
            score: report.score,
            verdict: report.verdict,
            not_covered,
        }
    };
    Diff {
        schema: "proofline/diff@1",
        old: side(old),
        new: side(new),
        summary,
        layers,
        findings_gained: new_findings(old, new),
        findings_lost: new_findings(new, old),
    }
}
