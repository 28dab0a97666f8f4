//! From another tool's purl back to a package and its distribution.

use crate::Purl;
use proofline_schemas::inventory::{Distribution, Ecosystem, Package};

/// The name and the version in `openssl-1.1.1k-15.el8.src.rpm`.
pub fn split_source_rpm(file_name: &str) -> Option<(&str, &str)> {
    let stem = file_name.strip_suffix(".src.rpm").or(file_name.strip_suffix(".nosrc.rpm"))?;
    let (dash, _) = stem.rmatch_indices('-').nth(1)?;
    Some((&stem[..dash], &stem[dash + 1..]))
}

impl Purl {
    /// A type that Proofline cannot match gives a generic package.
    pub fn package(&self) -> Package {
        let ecosystem = match self.kind.as_str() {
            // What Syft wrote before the type was registered.
            "alpine" => Ecosystem::Apk,
            kind => kind.parse().unwrap_or(Ecosystem::Generic),
        };
        let qualifier = |key: &str| self.qualifiers.get(key).cloned();
        let mut package = Package::new(ecosystem, &self.name, self.version.clone().unwrap_or_default());
        match (ecosystem, &self.namespace) {
            (Ecosystem::Maven, group) => package.group = group.clone(),
            (Ecosystem::Npm | Ecosystem::Go, Some(path)) => package.name = format!("{path}/{}", self.name),
            _ => {}
        }
        if ecosystem == Ecosystem::Go {
            // Syft moves the fourth part of a module's path, and all after it, to the subpath.
            if let Some(subpath) = &self.subpath {
                package.name.push('/');
                package.name.push_str(subpath);
            }
            package.version = match package.version.as_str() {
                "(devel)" => String::new(),
                release if package.name == "stdlib" => release.trim_start_matches("go").trim_start_matches('v').into(),
                version => version.into(),
            };
        }
        if !ecosystem.is_operating_system() {
            return package;
        }
        package.architecture = qualifier("arch");
        package.module_stream = qualifier("rpmmod");
        let stated = package.version.clone();
        if let Some(epoch) = qualifier("epoch")
            && epoch != "0"
            && !stated.contains(':')
            && !stated.is_empty()
        {
            package.version = format!("{epoch}:{stated}");
        }
        if let Some(upstream) = qualifier("upstream") {
            let (name, version) =
                split_source_rpm(&upstream).or(upstream.split_once('@')).unwrap_or((&upstream, &stated));
            if name != package.name {
                package.source_name = Some(name.into());
            }
            if version != stated && version != package.version {
                package.source_version = Some(version.into());
            }
        }
        package
    }

    /// From `distro=debian-12`, `distro=bookworm` or `distro=3.20.1`, with the namespace.
    pub fn distribution(&self) -> Option<Distribution> {
        let distro = self.qualifiers.get("distro")?;
        if !self.package().ecosystem.is_operating_system() {
            return None;
        }
        let is_number = |text: &str| text.starts_with(|first: char| first.is_ascii_digit());
        let vendor = self.namespace.as_deref().unwrap_or(&self.kind);
        let (id, release) = match distro.rsplit_once('-') {
            Some((id, release)) if is_number(release) || id == vendor => (id, release),
            _ => (vendor, distro.as_str()),
        };
        let mut distribution = Distribution { id: id.to_lowercase(), ..Distribution::default() };
        if is_number(release) {
            distribution.version = Some(release.into());
        } else if release != id {
            distribution.codename = Some(release.into());
        }
        Some(distribution)
    }
}
