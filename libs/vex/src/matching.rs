//! Whether a statement is about a component. Purls are compared parsed; no version means any; stated qualifiers must agree.

use proofline_advisories::Purl;
use proofline_schemas::Digest;
use proofline_schemas::inventory::{Component, Distribution};
use proofline_schemas::vex::{Statement, Target};
use std::collections::BTreeSet;

/// Stands for whichever image the statement was given with.
const THIS_IMAGE: &str = "this-image";
/// These say where a package came from, which an installed one does not record.
const IGNORED_QUALIFIERS: [&str; 3] = ["epoch", "repository_id", "repository_url"];

pub struct Inventory<'a> {
    pub image: Digest,
    pub distribution: Option<&'a Distribution>,
    /// Sorted by id.
    pub components: &'a [Component],
}

/// No proof covers an image's name, so a statement that names one without a digest is settled against the reference
/// when the scan is asked for.
pub fn pin_to_image(statements: &mut [Statement], reference: &str) {
    let repository = reference.split('@').next().unwrap_or_default().rsplit('/').next().unwrap_or_default();
    let is_this = |product: &str| {
        Purl::parse_lenient(product).is_ok_and(|purl| {
            purl.kind == "oci" && purl.version.is_none() && repository.split(':').any(|part| part == purl.name)
        })
    };
    for target in statements.iter_mut().flat_map(|statement| &mut statement.targets) {
        if is_this(&target.component) {
            target.component = THIS_IMAGE.into();
        }
        if target.within.as_deref().is_some_and(is_this) {
            target.within = Some(THIS_IMAGE.into());
        }
    }
}

fn full_version(purl: &Purl) -> Option<String> {
    let epoch = purl.qualifiers.get("epoch").map(|epoch| format!("{epoch}:")).unwrap_or_default();
    purl.version.as_ref().map(|version| format!("{epoch}{version}"))
}

/// Whether a purl pattern names a component.
pub fn names(pattern: &Purl, component: &Component) -> bool {
    let Some(own) = component.purl.as_deref().and_then(|purl| Purl::parse_lenient(purl).ok()) else { return false };
    let package = &component.package;
    let is_source = pattern.qualifiers.get("arch").is_some_and(|arch| arch == "src" || arch == "source");
    let mut name = &own.name;
    let mut version = &package.version;
    if is_source {
        name = package.source_name.as_ref().unwrap_or(name);
        version = package.source_version.as_ref().unwrap_or(version);
    }
    let bare = |version: &str| version.trim_start_matches("0:").trim_start_matches('v').to_owned();
    let same_version = full_version(pattern).is_none_or(|wanted| bare(&wanted) == bare(version));
    let mut stated = pattern
        .qualifiers
        .iter()
        .filter(|(key, _)| !(IGNORED_QUALIFIERS.contains(&key.as_str()) || (is_source && *key == "arch")));
    pattern.kind == own.kind
        && pattern.namespace == own.namespace
        && pattern.name == *name
        && same_version
        && stated.all(|(key, value)| own.qualifiers.get(key) == Some(value))
}

impl Inventory<'_> {
    pub fn is_about(&self, statement: &Statement, component: &Component) -> bool {
        statement.targets.iter().any(|target| self.is_target(target, component))
    }

    fn is_image(&self, product: &str) -> bool {
        product == THIS_IMAGE
            || Purl::parse_lenient(product)
                .is_ok_and(|purl| purl.kind == "oci" && purl.version == Some(self.image.to_string()))
    }

    fn is_target(&self, Target { component: named, within }: &Target, component: &Component) -> bool {
        if within.is_none() && self.is_image(named) {
            return true;
        }
        // Most targets are about other packages, and parsing them all would dominate a rescore.
        let hint = |name: &str| {
            name.split(|c: char| !c.is_ascii_alphanumeric())
                .next_back()
                .is_some_and(|tail| named.to_ascii_lowercase().contains(&tail.to_ascii_lowercase()))
        };
        let may_name = hint(&component.package.name) || component.package.source_name.as_deref().is_some_and(hint);
        if !may_name {
            return false;
        }
        let Ok(pattern) = Purl::parse_lenient(named) else { return false };
        if !names(&pattern, component) {
            return false;
        }
        let Some(product) = within.as_deref() else { return true };
        if self.is_image(product) {
            return true;
        }
        match Purl::parse_lenient(product) {
            Ok(product) => {
                self.components.iter().any(|holder| names(&product, holder) && self.holds(holder, component))
            }
            // An exact build is the same in every product. Anything less must be for this release.
            Err(_) => pattern.version.is_some() || self.is_release(product),
        }
    }

    /// Whether a CPE such as `cpe:/o:redhat:enterprise_linux:9` names the image's system.
    fn is_release(&self, product: &str) -> bool {
        let Some(Distribution { id, version: Some(version), .. }) = self.distribution else { return false };
        let release =
            product.split_once(":redhat:enterprise_linux:").and_then(|(_, rest)| rest.split([':', '.']).next());
        id == "rhel" && release.is_some() && release == version.split('.').next()
    }

    /// `part` is only in the files that `holder` is in, or is among the dependencies of a holder that is its own file.
    fn holds(&self, holder: &Component, part: &Component) -> bool {
        let is_shared = |path: &String| holder.evidence.iter().any(|evidence| evidence.path == *path);
        if part.evidence.iter().any(|evidence| is_shared(&evidence.path))
            && !part.package.ecosystem.is_operating_system()
        {
            return part.evidence.iter().all(|evidence| is_shared(&evidence.path));
        }
        let mut pending = vec![holder];
        let mut seen = BTreeSet::new();
        while let Some(next) = pending.pop() {
            for id in &next.depends_on {
                if seen.insert(id)
                    && let Ok(index) = self.components.binary_search_by(|known| known.id.cmp(id))
                {
                    pending.push(&self.components[index]);
                }
            }
        }
        seen.contains(&part.id)
    }
}
