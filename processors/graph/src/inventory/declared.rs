//! Joins what an SBOM declares to what the analyzers saw.

use super::{Inventory, binary_id};
use proofline_schemas::Digest;
use proofline_schemas::inventory::*;
use std::collections::{BTreeMap, HashMap};

/// Among this many system packages, some always have a source package of another name.
const PACKAGES_WITH_A_SOURCE: usize = 10;

/// What an SBOM declares in a way that no advisory can be matched with.
fn gaps(sbom: &DeclaredInventory) -> Vec<Coverage> {
    let gap = |name: &str, detail: &str| Coverage {
        kind: CoverageKind::Ecosystem,
        name: name.into(),
        covered: false,
        detail: detail.into(),
    };
    let foreign = sbom.packages.iter().filter(|declared| declared.package.ecosystem == Ecosystem::Generic);
    let kinds = foreign.filter_map(|declared| declared.purl.as_ref()?.strip_prefix("pkg:")?.split('/').next());
    let mut gaps: Vec<_> = kinds
        .filter(|kind| *kind != "generic")
        .map(|kind| gap(kind, "Proofline cannot match packages of this kind"))
        .collect();
    let system: Vec<_> =
        sbom.packages.iter().filter(|declared| declared.package.ecosystem.is_operating_system()).collect();
    if system.len() >= PACKAGES_WITH_A_SOURCE && system.iter().all(|declared| declared.package.source_name.is_none()) {
        gaps.push(gap(
            "source packages",
            "the SBOM names none, and distributions file their advisories under them; scan the image itself",
        ));
    }
    gaps
}

impl Inventory {
    pub(super) fn apply(&mut self, sbom: &DeclaredInventory) {
        let evidence = Evidence {
            analyzer: sbom.standing.to_string(),
            path: sbom.format.clone(),
            sha256: sbom.sha256,
            member: None,
        };
        self.distribution =
            self.distribution.take().or(sbom.distribution.clone().filter(|_| sbom.standing != Standing::Attached));
        let ids: Vec<_> = sbom.packages.iter().map(|declared| self.identify(declared)).collect();
        let mut observed = BTreeMap::new();
        if sbom.standing != Standing::Attached {
            (observed, self.components) =
                std::mem::take(&mut self.components).into_iter().partition(|(_, found)| found.purl.is_some());
        }
        self.gaps.extend((sbom.standing != Standing::Attached).then(|| gaps(sbom)).into_iter().flatten());
        let mut renamed = HashMap::new();
        for (declared, (id, purl)) in sbom.packages.iter().zip(&ids) {
            let holders =
                declared.hashes.iter().map(|&hash| binary_id(hash)).filter(|holder| holder != id && purl.is_some());
            let holders: Vec<_> = holders.filter_map(|holder| self.components.get(&holder).cloned()).collect();
            let seen = observed.get(id).into_iter().chain(&holders).collect::<Vec<_>>();
            if seen.is_empty() && !self.components.contains_key(id) {
                if sbom.standing == Standing::Attached {
                    continue;
                }
                self.unlisted.insert(id.clone());
            } else if seen.is_empty() && sbom.standing == Standing::Attached {
                continue;
            }
            let layer = seen.first().map(|seen| seen.layer).or(declared.layer).unwrap_or(sbom.sha256);
            let component = (self.components.entry(id.clone()))
                .or_insert_with(|| Component::new(id.clone(), declared.package.clone(), purl.clone(), layer));
            for evidence in [&evidence].into_iter().chain(seen.iter().flat_map(|seen| &seen.evidence)) {
                if !component.evidence.contains(evidence) {
                    component.evidence.push(evidence.clone());
                }
            }
            component.build_id = seen.iter().find_map(|seen| seen.build_id.clone()).or(component.build_id.take());
            component
                .depends_on
                .extend(declared.depends_on.iter().filter_map(|&index| Some(ids.get(index)?.0.clone())));
            for holder in holders {
                self.owners.add(id, holder.evidence.iter().map(|file| file.sha256));
                // A jar inside another file is loaded with that file.
                if holder.evidence.iter().any(|file| file.member.is_some()) {
                    self.unlisted.insert(id.clone());
                }
                renamed.insert(holder.id, id.clone());
            }
        }
        self.components.retain(|id, _| !renamed.contains_key(id));
        let present: std::collections::HashSet<_> = self.components.keys().cloned().collect();
        for (id, component) in &mut self.components {
            let needed = component.depends_on.iter().map(|needed| renamed.get(needed).unwrap_or(needed));
            let needed: std::collections::BTreeSet<_> =
                needed.filter(|needed| *needed != id && present.contains(*needed)).cloned().collect();
            component.depends_on = needed.into_iter().collect();
        }
    }

    /// The id and the purl, spelled as for a package that was seen, so that two tools' SBOMs of one image compare equal.
    fn identify(&self, declared: &DeclaredPackage) -> (String, Option<String>) {
        let package = &declared.package;
        let purl = proofline_advisories::purl(self.distribution.as_ref(), package).or(declared.purl.clone());
        let of_name = || Digest::of(format!("{}\n{}", package.name, package.version).as_bytes());
        let fallback = || {
            declared.hashes.first().map_or_else(|| format!("unidentified:{}", of_name().hex()), |&hash| binary_id(hash))
        };
        (purl.clone().unwrap_or_else(fallback), purl)
    }
}
