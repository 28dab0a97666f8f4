//! Joins what an SBOM declares to what the analyzers saw.

use super::{Inventory, binary_id};
use proofline_schemas::Digest;
use proofline_schemas::inventory::*;
use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};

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
    let mut gaps = Vec::new();
    for declared in sbom.packages.iter().filter(|declared| declared.package.ecosystem == Ecosystem::Generic) {
        let purl_type = declared.purl.as_ref().and_then(|purl| purl.strip_prefix("pkg:")?.split('/').next());
        if let Some(purl_type) = purl_type
            && purl_type != "generic"
        {
            gaps.push(gap(purl_type, "Proofline cannot match packages of this kind"));
        }
    }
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

/// How a declared package is named in the inventory.
struct Identity {
    id: String,
    purl: Option<String>,
}

impl Inventory {
    /// An SBOM that is only attached to the image can name files that no analyzer identified. Any other SBOM replaces
    /// the packages that the analyzers found.
    pub(super) fn apply(&mut self, sbom: &DeclaredInventory) {
        let is_only_attached = sbom.trust == SbomTrust::Attached;
        let sbom_evidence =
            Evidence { analyzer: sbom.trust.to_string(), path: sbom.format.clone(), sha256: sbom.sha256, member: None };
        let mut replaced = BTreeMap::new();
        if !is_only_attached {
            if self.distribution.is_none() {
                self.distribution = sbom.distribution.clone();
            }
            replaced = self.components.extract_if(.., |_, found| found.purl.is_some()).collect();
            self.gaps.extend(gaps(sbom));
        }
        let identities: Vec<_> = sbom.packages.iter().map(|declared| self.identify(declared)).collect();
        let mut renamed = HashMap::new();
        for (declared, identity) in sbom.packages.iter().zip(&identities) {
            let id = &identity.id;
            let files = self.unidentified_files_of(declared, identity);
            let seen: Vec<&Component> = replaced.get(id).into_iter().chain(&files).collect();
            if seen.is_empty() {
                if is_only_attached {
                    continue;
                }
                if !self.components.contains_key(id) {
                    self.unlisted.insert(id.clone());
                }
            }
            let layer = seen.first().map(|seen| seen.layer).or(declared.layer).unwrap_or(sbom.sha256);
            let new = || Component::new(id.clone(), declared.package.clone(), identity.purl.clone(), layer);
            let component = self.components.entry(id.clone()).or_insert_with(new);
            add_evidence(component, &sbom_evidence, &seen);
            let needed = declared.depends_on.iter().filter_map(|&index| identities.get(index));
            component.depends_on.extend(needed.map(|needed| needed.id.clone()));
            for file in files {
                self.owners.add(id, file.evidence.iter().map(|evidence| evidence.sha256));
                // A jar inside another file is loaded with that file.
                if file.evidence.iter().any(|evidence| evidence.member.is_some()) {
                    self.unlisted.insert(id.clone());
                }
                renamed.insert(file.id, id.clone());
            }
        }
        self.rename(&renamed);
    }

    /// The components that are known only by a hash which the declared package lists.
    fn unidentified_files_of(&self, declared: &DeclaredPackage, identity: &Identity) -> Vec<Component> {
        if identity.purl.is_none() {
            return Vec::new();
        }
        let ids = declared.hashes.iter().map(|&hash| binary_id(hash)).filter(|id| *id != identity.id);
        ids.filter_map(|id| self.components.get(&id).cloned()).collect()
    }

    /// Drops the components that have a new id, and points every dependency at a component that is still there.
    fn rename(&mut self, new_ids: &HashMap<String, String>) {
        self.components.retain(|id, _| !new_ids.contains_key(id));
        let present: HashSet<_> = self.components.keys().cloned().collect();
        for (id, component) in &mut self.components {
            let needed = component.depends_on.iter().map(|needed| new_ids.get(needed).unwrap_or(needed));
            let needed: BTreeSet<_> =
                needed.filter(|needed| *needed != id && present.contains(*needed)).cloned().collect();
            component.depends_on = needed.into_iter().collect();
        }
    }

    /// It is spelled as for a package that was seen, so that two tools' SBOMs of one image compare equal.
    fn identify(&self, declared: &DeclaredPackage) -> Identity {
        let package = &declared.package;
        let purl = proofline_advisories::purl(self.distribution.as_ref(), package).or(declared.purl.clone());
        let id = if let Some(purl) = &purl {
            purl.clone()
        } else if let Some(&hash) = declared.hashes.first() {
            binary_id(hash)
        } else {
            let of_name = Digest::of(format!("{}\n{}", package.name, package.version).as_bytes());
            format!("unidentified:{}", of_name.hex())
        };
        Identity { id, purl }
    }
}

/// Gives a declared component the SBOM as evidence, and all that the analyzers saw of it.
fn add_evidence(component: &mut Component, sbom: &Evidence, seen: &[&Component]) {
    for evidence in std::iter::once(sbom).chain(seen.iter().flat_map(|seen| &seen.evidence)) {
        if !component.evidence.contains(evidence) {
            component.evidence.push(evidence.clone());
        }
    }
    if let Some(build_id) = seen.iter().find_map(|seen| seen.build_id.clone()) {
        component.build_id = Some(build_id);
    }
}
