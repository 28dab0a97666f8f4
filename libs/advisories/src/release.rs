//! One name for a release, reached both from OSV's ecosystem strings and from an image's `os-release`.

use proofline_schemas::inventory::{Distribution, Ecosystem};

/// The OSV downloads that can be matched, by name.
const DOWNLOADS: &[(&str, Ecosystem)] = &[
    ("Debian", Ecosystem::Deb),
    ("Ubuntu", Ecosystem::Deb),
    ("Alpine", Ecosystem::Apk),
    ("Wolfi", Ecosystem::Apk),
    ("Chainguard", Ecosystem::Apk),
    ("Red Hat", Ecosystem::Rpm),
    ("Rocky Linux", Ecosystem::Rpm),
    ("AlmaLinux", Ecosystem::Rpm),
    ("SUSE", Ecosystem::Rpm),
    ("openSUSE", Ecosystem::Rpm),
    ("Maven", Ecosystem::Maven),
    ("npm", Ecosystem::Npm),
    ("PyPI", Ecosystem::PyPi),
    ("Go", Ecosystem::Go),
    ("NuGet", Ecosystem::NuGet),
    ("crates.io", Ecosystem::Cargo),
    ("RubyGems", Ecosystem::Gem),
];

/// Debian's testing images give a codename and no number, and so do some purls.
const DEBIAN_CODENAMES: &[(&str, &str)] = &[
    ("jessie", "8"),
    ("stretch", "9"),
    ("buster", "10"),
    ("bullseye", "11"),
    ("bookworm", "12"),
    ("trixie", "13"),
    ("forky", "14"),
    ("duke", "15"),
];

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Release {
    pub download: &'static str,
    pub ecosystem: Ecosystem,
    /// `Debian:12`, `Alpine:v3.20`, `SUSE:15.6`, `npm`.
    pub name: String,
}

/// The name of the OSV download that covers these packages, such as `Debian`.
pub fn osv_ecosystem(distribution: Option<&Distribution>, ecosystem: Ecosystem) -> Option<String> {
    download_for(distribution, ecosystem).map(str::to_owned)
}

/// Whether the distribution's feed lists flaws that have no fix yet, so that its silence is a verdict.
pub fn lists_unfixed(distribution: Option<&Distribution>) -> bool {
    download_for(distribution, Ecosystem::Deb).is_some()
}

pub(crate) fn ecosystem_of(download: &str) -> Option<Ecosystem> {
    DOWNLOADS.iter().find(|(name, _)| *name == download).map(|&(_, ecosystem)| ecosystem)
}

fn download_for(distribution: Option<&Distribution>, ecosystem: Ecosystem) -> Option<&'static str> {
    if !ecosystem.is_operating_system() {
        return DOWNLOADS.iter().find(|(_, known)| *known == ecosystem).map(|&(name, _)| name);
    }
    let download = match distribution?.id.to_ascii_lowercase().as_str() {
        "debian" => "Debian",
        "ubuntu" => "Ubuntu",
        "alpine" => "Alpine",
        "wolfi" => "Wolfi",
        "chainguard" => "Chainguard",
        "rhel" | "redhat" => "Red Hat",
        "rocky" => "Rocky Linux",
        "almalinux" | "alma" => "AlmaLinux",
        "sles" | "sles_sap" | "sle-micro" | "sl-micro" => "SUSE",
        "opensuse-leap" | "opensuse-leap-micro" | "opensuse-tumbleweed" => "openSUSE",
        _ => return None,
    };
    if ecosystem_of(download) == Some(ecosystem) { Some(download) } else { None }
}

impl Release {
    fn new(download: &str, version: Option<&str>) -> Option<Self> {
        let &(download, ecosystem) = DOWNLOADS.iter().find(|(name, _)| *name == download)?;
        let name = match version {
            Some(version) => format!("{download}:{version}"),
            None => download.to_owned(),
        };
        Some(Self { download, ecosystem, name })
    }

    pub fn of_image(distribution: Option<&Distribution>, ecosystem: Ecosystem) -> Option<Self> {
        let download = download_for(distribution, ecosystem)?;
        if is_rolling(download) {
            return Self::new(download, None);
        }
        let Some(distribution) = distribution else { return Self::new(download, None) };
        let version = match distribution.version.as_deref() {
            Some(version) if !version.is_empty() => Some(version),
            _ if download == "Debian" => distribution.codename.as_deref().and_then(debian_version),
            _ => None,
        };
        let version = match (download, distribution.id.to_ascii_lowercase().as_str()) {
            (_, "opensuse-tumbleweed") => "Tumbleweed".to_owned(),
            (_, "opensuse-leap") => format!("Leap {}", version?),
            (_, "opensuse-leap-micro") => format!("Leap Micro {}", version?),
            (_, "sle-micro" | "sl-micro") => format!("Micro {}", version?),
            // Edge calls itself an alpha of the next release.
            ("Alpine", _) if version?.contains("_alpha") => "edge".to_owned(),
            ("Alpine", _) => format!("v{}", leading_numbers(version?.trim_start_matches('v'), 2)),
            ("Ubuntu" | "SUSE", _) => leading_numbers(version?, 2).to_owned(),
            _ => leading_numbers(version?, 1).to_owned(),
        };
        Self::new(download, Some(&version))
    }

    /// Reads an OSV ecosystem string into a release and a channel. `None` for a product that no image maps to.
    pub fn of_osv(ecosystem: &str) -> Option<(Self, Option<&'static str>)> {
        let parts: Vec<&str> = ecosystem.split(':').collect();
        let (version, channel) = match *parts.as_slice() {
            [download] if is_rolling(download) => return Some((Self::new(download, None)?, None)),
            ["Debian" | "Rocky Linux" | "AlmaLinux", version] => (leading_numbers(version, 1).to_owned(), None),
            ["Alpine" | "openSUSE", version] => (version.trim_end_matches(" NonFree").to_owned(), None),
            ["Ubuntu", version] | ["Ubuntu", version, "LTS"] => (version.to_owned(), None),
            ["Ubuntu", "Pro", version, "LTS"] => (version.to_owned(), Some("esm")),
            ["Ubuntu", "Pro", fips, version, "LTS"] if fips.starts_with("FIPS") => (version.to_owned(), Some("fips")),
            // Extended-support and layered products have builds of their own, which must not judge the main stream's.
            ["Red Hat", "enterprise_linux", version, ..] => (leading_numbers(version, 1).to_owned(), None),
            ["SUSE", product] => (suse_version(product)?, None),
            _ => return None,
        };
        Some((Self::new(parts.first()?, Some(&version))?, channel))
    }
}

fn debian_version(codename: &str) -> Option<&'static str> {
    DEBIAN_CODENAMES.iter().find(|(known, _)| *known == codename).map(|&(_, number)| number)
}

fn is_rolling(download: &str) -> bool {
    matches!(download, "Wolfi" | "Chainguard") || ecosystem_of(download).is_some_and(|it| !it.is_operating_system())
}

/// The first `count` dotted numbers.
fn leading_numbers(version: &str, count: usize) -> &str {
    match version.match_indices(|character: char| !character.is_ascii_digit()).nth(count - 1) {
        Some((end, _)) => &version[..end],
        None => version,
    }
}

/// The server and its modules make up one system: `Linux Enterprise Module for Basesystem 15 SP6` is `15.6`.
fn suse_version(product: &str) -> Option<String> {
    let product = product.strip_prefix("Linux ")?;
    let product = product.strip_prefix("Enterprise ").unwrap_or(product);
    if product.starts_with("Micro ") {
        return Some(product.to_owned());
    }
    let product = product.strip_suffix("-LTSS").unwrap_or(product);
    let (product, service_pack) = match product.rsplit_once(" SP") {
        Some((product, service_pack)) => (product, Some(service_pack)),
        None => (product, None),
    };
    let (name, major) = product.rsplit_once(' ')?;
    let version = match service_pack {
        Some(service_pack) => format!("{major}.{service_pack}"),
        None => major.to_owned(),
    };
    let is_plain = version.bytes().all(|byte| byte.is_ascii_digit() || byte == b'.');
    let is_server = name == "Server" || name.starts_with("Module for ");
    if is_plain && is_server { Some(version) } else { None }
}
