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
        ["added", "removed", "upgraded", "downgraded", "version-changed", "metadata"][self as usize]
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

/// A component apart from its version: ecosystem, name, group and architecture. One with no purl is only itself.
type Identity<'a> = (Ecosystem, &'a str, Option<&'a str>, Option<&'a str>);

fn identity(component: &Component) -> Identity<'_> {
    let package = &component.package;
    // A purl spells a name the one way that its ecosystem compares it.
    let name = component.purl.as_deref().and_then(|purl| purl.split(['@', '?']).next()).unwrap_or(&component.id);
    let name = if package.ecosystem.is_operating_system() { &package.name } else { name };
    (package.ecosystem, name, package.group.as_deref(), package.architecture.as_deref())
}

/// The open findings of `report` that `baseline` does not have open in any version of the same package.
pub fn new_findings<'a>(baseline: &Report, report: &'a Report) -> Vec<&'a Finding> {
    fn open(report: &Report) -> impl Iterator<Item = (&Finding, Vec<(Option<Identity<'_>>, &String)>)> {
        let identities: HashMap<_, _> =
            report.components.iter().map(|component| (&component.id, identity(component))).collect();
        report.findings.iter().filter(|finding| finding.is_open()).map(move |finding| {
            // An advisory may have been given its CVE since. Two CVEs are two flaws, even if one advisory names both.
            let aliases = finding.aliases.iter().filter(|alias| !alias.starts_with("CVE-"));
            (
                finding,
                [&finding.id]
                    .into_iter()
                    .chain(aliases)
                    .map(|id| (identities.get(&finding.component).copied(), id))
                    .collect(),
            )
        })
    }
    let (mut ids, mut aliases) = (HashSet::new(), HashSet::new());
    for (_, keys) in open(baseline) {
        ids.extend(keys.first().copied());
        aliases.extend(keys);
    }
    let is_known = |keys: &[_]| {
        keys.first().is_some_and(|id| aliases.contains(id)) || keys.iter().any(|alias| ids.contains(alias))
    };
    open(report).filter(|(_, keys)| !is_known(keys)).map(|(finding, _)| finding).collect()
}

fn changed_fields(old: &Component, new: &Component) -> Vec<&'static str> {
    fn origins(component: &Component) -> BTreeSet<&String> {
        component.evidence.iter().map(|evidence| &evidence.analyzer).collect()
    }
    let (a, b) = (&old.package, &new.package);
    let differences = [
        ("licenses", a.licenses != b.licenses),
        (
            "source",
            (&a.source_name, &a.source_version, &a.module_stream)
                != (&b.source_name, &b.source_version, &b.module_stream),
        ),
        ("origin", origins(old) != origins(new)),
        ("locations", !crate::locations(old).eq(crate::locations(new))),
        // A module has the build id of the program that holds it, which any rebuild changes.
        ("buildId", old.build_id.is_some() != new.build_id.is_some()),
        ("usedByEntrypoint", old.used_by_entrypoint != new.used_by_entrypoint),
    ];
    differences.into_iter().filter_map(|(field, differs)| differs.then_some(field)).collect()
}

fn change<'a>(old: Option<&'a Component>, new: Option<&'a Component>) -> Option<Change<'a>> {
    let (kind, fields) = match (old, new) {
        (Some(old), Some(new)) if old.package.version == new.package.version => {
            (Kind::Metadata, Some(changed_fields(old, new)).filter(|fields| !fields.is_empty())?)
        }
        (Some(old), Some(new)) => {
            match version::compare(new.package.ecosystem, &old.package.version, &new.package.version) {
                Some(Ordering::Less) => (Kind::Upgraded, Vec::new()),
                Some(Ordering::Greater) => (Kind::Downgraded, Vec::new()),
                _ => (Kind::VersionChanged, Vec::new()),
            }
        }
        (None, _) => (Kind::Added, Vec::new()),
        (_, None) => (Kind::Removed, Vec::new()),
    };
    let (Component { id, package, used_by_entrypoint, build_id, .. }, version) =
        (new.or(old)?, |side: &'a Component| side.package.version.as_str());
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
fn pairs<'a>([mut old, mut new]: [Vec<&'a Component>; 2]) -> Vec<(Option<&'a Component>, Option<&'a Component>)> {
    let mut pairs = Vec::new();
    old.retain(|&was| {
        let same = new.iter().position(|is| is.package.version == was.package.version);
        same.map(|index| pairs.push((Some(was), Some(new.remove(index))))).is_none()
    });
    // Some versions have no order, which a sort would not survive.
    let take_highest = |side: &mut Vec<&'a Component>| {
        let order = |&a: &usize, &b: &usize| {
            version::compare(side[a].package.ecosystem, &side[a].package.version, &side[b].package.version)
                .unwrap_or(Ordering::Equal)
        };
        (0..side.len()).max_by(order).map(|index| side.remove(index))
    };
    while !old.is_empty() || !new.is_empty() {
        pairs.push((take_highest(&mut old), take_highest(&mut new)));
    }
    pairs
}

pub fn diff<'a>(old: &'a Report, new: &'a Report) -> Diff<'a> {
    let mut packages = BTreeMap::<_, [Vec<_>; 2]>::new();
    for (side, report) in [old, new].into_iter().enumerate() {
        report
            .components
            .iter()
            .for_each(|component| packages.entry(identity(component)).or_default()[side].push(component));
    }
    let [old_layers, new_layers] =
        [old, new].map(|report| report.entropy.layers.iter().map(|layer| layer.digest).collect::<Vec<_>>());
    // Where a component's layer is still there, a later one deleted it. That one is known if only one is new.
    let remover = |layer: Digest| {
        let mut later =
            new_layers.iter().skip_while(|other| **other != layer).filter(|other| !old_layers.contains(other));
        later.next().filter(|_| later.next().is_none()).copied().unwrap_or(layer)
    };
    let (mut by_layer, mut summary) = (BTreeMap::<_, Vec<_>>::new(), BTreeMap::from(Kind::ALL.map(|kind| (kind, 0))));
    for (was, is) in packages.into_values().flat_map(pairs) {
        let Some((change, layer)) =
            change(was, is).zip(is.map(|is| is.layer).or_else(|| was.map(|was| remover(was.layer))))
        else {
            continue;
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
    layers.iter_mut().for_each(|layer| layer.changes.sort_by_key(|change| change.kind));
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
