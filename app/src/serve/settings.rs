//! The `[serve]` section of the config file.

use proofline_image::registry::ImageName;
use serde::Deserialize;
use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::num::NonZeroU32;
use std::path::{Path, PathBuf};
use std::time::Duration;

#[derive(Debug, Clone, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Settings {
    pub listen: SocketAddr,
    /// How callers reach the server, if not by its own address.
    pub public_url: Option<String>,
    /// What any tenant may have the server pull.
    pub registries: Vec<Repositories>,
    /// What one tenant may have it pull besides.
    pub tenant_registries: BTreeMap<String, Vec<Repositories>>,
    pub refresh_feeds: Period,
    /// Counted from the last entry of a day.
    pub drop_audit_after: Period,
    pub drop_exports_after: Period,
    pub max_body_mib: NonZeroU32,
    pub max_upload_mib: NonZeroU32,
    /// For each caller, and for each address that is refused.
    pub requests_per_second: NonZeroU32,
    pub tls: Option<Tls>,
    pub oidc: Option<Oidc>,
}

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Tls {
    pub certificate: PathBuf,
    pub key: PathBuf,
    /// With it, every caller needs a certificate from this authority.
    pub client_ca: Option<PathBuf>,
}

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Oidc {
    pub issuer: String,
    pub audience: String,
    /// The issuer's key set: a URL or a file.
    pub jwks: String,
    /// The claim that names the caller's tenant. `tenant` by default.
    pub tenant_claim: Option<String>,
    /// Refuse tokens that are bound neither to a DPoP key nor to a client certificate.
    #[serde(default)]
    pub require_binding: bool,
}

impl Default for Settings {
    fn default() -> Self {
        let count = |count| NonZeroU32::new(count).unwrap_or(NonZeroU32::MIN);
        Self {
            listen: ([127, 0, 0, 1], 8480).into(),
            public_url: None,
            registries: Vec::new(),
            tenant_registries: BTreeMap::new(),
            refresh_feeds: Period(Some(Duration::from_secs(6 * 3600))),
            drop_audit_after: Period(None),
            drop_exports_after: Period(None),
            max_body_mib: count(16),
            max_upload_mib: count(4096),
            requests_per_second: count(100),
            tls: None,
            oidc: None,
        }
    }
}

impl Settings {
    /// Makes the section's paths relative to the config file's directory.
    pub fn anchor(&mut self, directory: &Path) {
        if let Some(Tls { certificate, key, client_ca }) = &mut self.tls {
            client_ca.iter_mut().chain([certificate, key]).for_each(|file| *file = directory.join(&file));
        }
        if let Some(Oidc { jwks, .. }) = self.oidc.as_mut().filter(|oidc| !oidc.jwks.contains("://")) {
            *jwks = directory.join(&jwks).to_string_lossy().into_owned();
        }
    }

    pub fn registries_of(&self, tenant: &str) -> impl Iterator<Item = &Repositories> {
        self.registries.iter().chain(self.tenant_registries.get(tenant).into_iter().flatten())
    }

    /// Where callers find a server that listens at this address. It has no slash at its end.
    pub fn url(&self, address: impl std::fmt::Display) -> String {
        let own = || format!("{}://{address}", if self.tls.is_some() { "https" } else { "http" });
        self.public_url.as_ref().map_or_else(own, |url| url.trim_end_matches('/').to_owned())
    }
}

/// An entry of the allow-list: `HOST`, or `HOST/PREFIX`.
#[derive(Debug, Clone, Deserialize)]
#[serde(try_from = "String")]
pub struct Repositories {
    host: String,
    /// Empty, or whole parts of a path with a slash after each.
    prefix: String,
}

impl Repositories {
    pub fn hold(&self, image: &ImageName) -> bool {
        image.host == self.host && format!("{}/", image.repository).starts_with(&self.prefix)
    }
}

impl std::str::FromStr for Repositories {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        // An image under it is read as any other is, so both spell the host alike.
        const BELOW: &str = "any/image";
        let entry = text.trim().trim_end_matches('/');
        let has_host = entry.split('/').next().is_some_and(|first| first.contains(['.', ':']) || first == "localhost");
        let name = format!("{entry}/{BELOW}").parse::<ImageName>().ok().filter(|_| has_host);
        name.and_then(|name| Some(Self { prefix: name.repository.strip_suffix(BELOW)?.into(), host: name.host }))
            .ok_or_else(|| format!("{text:?} is not HOST or HOST/PREFIX, such as docker.io or ghcr.io/team"))
    }
}

impl TryFrom<String> for Repositories {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

impl std::fmt::Display for Repositories {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        write!(f, "{}/{}", self.host, self.prefix)
    }
}

/// A length of time such as `90d`, or `never`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(try_from = "String")]
pub struct Period(pub Option<Duration>);

impl std::str::FromStr for Period {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let word = text.trim().to_ascii_lowercase();
        let seconds = [('s', 1), ('m', 60), ('h', 3600), ('d', 86_400)].into_iter().find_map(|(unit, size)| {
            Some(u64::from(word.strip_suffix(unit)?.trim_end().parse::<NonZeroU32>().ok()?.get()) * size)
        });
        match seconds {
            None if word != "never" => Err(format!("{text:?} is not a time such as 30s, 15m, 6h or 90d, or never")),
            seconds => Ok(Self(seconds.map(Duration::from_secs))),
        }
    }
}

impl TryFrom<String> for Period {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_entry_holds_whole_hosts_and_whole_parts_of_a_path() {
        for (entry, image, held) in [
            ("docker.io", "nginx:1.27", true),
            ("index.docker.io/library/", "nginx", true),
            ("docker.io/library/nginx", "nginx", true),
            ("Registry.Example/team", "registry.example/team/app:1", true),
            ("registry.example/team", "registry.example/team-b/app", false),
            ("registry.example", "registry.example:5000/app", false),
            ("registry.example", "registry.example.net/app", false),
            ("registry.example", "other.example/registry.example/app", false),
            ("registry.example", "registry.example", false),
        ] {
            let entry: Repositories = entry.parse().unwrap();
            assert_eq!(entry.hold(&image.parse().unwrap()), held, "{entry} {image}");
        }
        for entry in ["", "*", "team", "https://registry.example", "registry.example/app:1", "registry.example/.."] {
            assert!(entry.parse::<Repositories>().is_err(), "{entry}");
        }
    }

    #[test]
    fn periods_have_a_unit() {
        assert_eq!(" 2 H".parse(), Ok(Period(Some(Duration::from_secs(7200)))));
        assert_eq!("Never".parse(), Ok(Period(None)));
        ["", "6", "0s", "-1d", "1w", "99999999999d"].iter().for_each(|text| assert!(text.parse::<Period>().is_err()));
    }
}
