//! The feeds that can be downloaded.

use crate::settings::FeedSettings;
use anyhow::{Result, bail};

/// As OSV spells them.
const OSV_ECOSYSTEMS: [&str; 17] = [
    "AlmaLinux",
    "Alpine",
    "Chainguard",
    "crates.io",
    "Debian",
    "Go",
    "Maven",
    "npm",
    "NuGet",
    "openSUSE",
    "PyPI",
    "Red Hat",
    "Rocky Linux",
    "RubyGems",
    "SUSE",
    "Ubuntu",
    "Wolfi",
];

/// The feeds that rate vulnerabilities of every ecosystem. Each is published as one file.
const RATINGS: &[FileFeed] = &[
    FileFeed { name: "epss", file_name: "epss.csv.gz", url: |settings| &settings.epss_url },
    FileFeed { name: "kev", file_name: "kev.json", url: |settings| &settings.kev_url },
];

pub struct FileFeed {
    name: &'static str,
    pub(crate) file_name: &'static str,
    pub(crate) url: fn(&FeedSettings) -> &str,
}

#[derive(Clone, Copy)]
pub enum Feed {
    Osv { ecosystem: &'static str },
    File(&'static FileFeed),
}

impl Feed {
    /// EPSS and KEV, which every image needs.
    pub fn ratings() -> impl Iterator<Item = Self> {
        RATINGS.iter().map(Self::File)
    }

    /// Finds a feed by its name in any letter case. An ecosystem may have `osv/` before it.
    pub fn named(typed: &str) -> Result<Self> {
        let bare = typed.strip_prefix("osv/").unwrap_or(typed);
        if let Some(ecosystem) = OSV_ECOSYSTEMS.into_iter().find(|name| name.eq_ignore_ascii_case(bare)) {
            return Ok(Self::Osv { ecosystem });
        }
        if let Some(feed) = RATINGS.iter().find(|feed| feed.name.eq_ignore_ascii_case(bare)) {
            return Ok(Self::File(feed));
        }
        let names: Vec<_> = RATINGS.iter().map(|feed| feed.name).chain(OSV_ECOSYSTEMS).collect();
        bail!("there is no feed {typed:?}; choose from {}", names.join(", "))
    }

    /// As `feeds list` shows it.
    pub fn name(self) -> String {
        match self {
            Self::Osv { ecosystem } => format!("osv/{ecosystem}"),
            Self::File(feed) => feed.name.to_owned(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::Feed;

    #[test]
    fn a_feed_is_found_however_its_name_is_typed() {
        for (typed, name) in [("debian", "osv/Debian"), ("osv/RED HAT", "osv/Red Hat"), ("EPSS", "epss")] {
            assert_eq!(Feed::named(typed).unwrap().name(), name);
        }
        let refusal = Feed::named("nvd").err().unwrap().to_string();
        assert!(refusal.starts_with("there is no feed \"nvd\"; choose from epss, kev, AlmaLinux, "), "{refusal}");
    }
}
