//! The name and version under which a feed knows an installed package.

use crate::range::{Verdict, Versions};
use crate::release::Release;
use crate::version::{compare, is_meaningful, without_epoch};
use proofline_schemas::inventory::{Distribution, Ecosystem, Package};

/// What a package is looked up under, such as `Debian:12/glibc`. `None` where no feed could cover it.
pub fn package_key(distribution: Option<&Distribution>, package: &Package) -> Option<String> {
    Lookup::new(distribution, package).map(|lookup| lookup.key)
}

/// Whether it is built from the kernel's source but holds no kernel: a container runs on its host's.
pub fn is_kernel_headers(package: &Package) -> bool {
    let name = package.name.as_str();
    let source = package.source_name.as_deref().unwrap_or(name);
    let has_part = |parts: &[&str]| name.split('-').any(|part| parts.contains(&part));
    let is_kernel_source = match package.ecosystem {
        // Ubuntu has a source for each flavour, but `linux-base` and `linux-atm` are other projects.
        Ecosystem::Deb | Ecosystem::Apk => {
            source == "linux"
                || (source.starts_with("linux-") && name.starts_with("linux-") && has_part(&["headers", "tools"]))
                || (source.starts_with("linux-") && name == "linux-libc-dev")
        }
        Ecosystem::Rpm => {
            ["kernel", "kernel-rt", "kernel-headers", "kernel-source", "kernel-default", "linux-glibc-devel"]
                .contains(&source)
        }
        _ => false,
    };
    let holds_kernel = has_part(&["image", "modules", "core", "uki"])
        || name == "linux"
        || (name.starts_with("kernel")
            && !has_part(&["headers", "devel", "tools", "doc", "source", "abi", "macros", "syms"]));
    is_kernel_source && !holds_kernel
}

pub(crate) struct Lookup<'a> {
    pub key: String,
    pub package: &'a Package,
    version: &'a str,
    is_meaningful: bool,
    /// An rpm names its source's version but not its source's epoch.
    ignores_epochs: bool,
}

impl<'a> Lookup<'a> {
    pub fn new(distribution: Option<&Distribution>, package: &'a Package) -> Option<Self> {
        let release = Release::of_image(distribution, package.ecosystem)?;
        let by_source = package.ecosystem.is_operating_system() && !matches!(release.download, "Red Hat" | "AlmaLinux");
        let name = match package.source_name.as_deref() {
            Some(source_name) if by_source => source_name,
            _ => package.name.as_str(),
        };
        let key = match package.ecosystem {
            Ecosystem::Maven if !name.contains(':') => key(&release, &format!("{}:{name}", package.group.as_ref()?)),
            _ => key(&release, name),
        };
        let is_rpm = package.ecosystem == Ecosystem::Rpm;
        let source_version = match package.source_version.as_deref() {
            // The package's own version says the same, and has the epoch too.
            Some(version) if is_rpm && version == without_epoch(&package.version) => None,
            Some(version) if by_source => Some(version),
            _ => None,
        };
        let version = source_version.unwrap_or(&package.version);
        let ignores_epochs = is_rpm && source_version.is_some_and(|version| !version.contains(':'));
        Some(Self { key, package, version, is_meaningful: is_meaningful(package.ecosystem, version), ignores_epochs })
    }

    pub fn judge(&self, versions: &Versions) -> Verdict {
        let place = |bound: &str| {
            let bound = if self.ignores_epochs { without_epoch(bound) } else { bound };
            compare(self.package.ecosystem, self.version, bound)
        };
        let place = if self.is_meaningful { Some(place) } else { None };
        versions.judge(self.version, place)
    }
}

/// Spells a name the one way that both sides of a match use.
pub(crate) fn key(release: &Release, name: &str) -> String {
    let name = match release.ecosystem {
        Ecosystem::PyPi => {
            let words: Vec<_> = name.split(['-', '_', '.']).filter(|word| !word.is_empty()).collect();
            words.join("-").to_lowercase()
        }
        Ecosystem::NuGet => name.to_lowercase(),
        Ecosystem::Cargo => name.to_lowercase().replace('_', "-"),
        _ => name.to_owned(),
    };
    format!("{}/{name}", release.name)
}
