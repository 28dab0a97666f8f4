//! The `[serve]` table of the config file.

use proofline_image::registry::ImageName;
use serde::Deserialize;
use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::num::NonZeroU32;
use std::path::PathBuf;
use std::time::Duration;

#[derive(Debug, Clone, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct ServeSettings {
    pub listen: SocketAddr,
    /// How callers reach the server, if not by its own address.
    pub public_url: Option<String>,
    /// What any tenant may have the server pull.
    pub registries: Vec<AllowedRegistry>,
    /// What one tenant may have it pull besides.
    pub tenant_registries: BTreeMap<String, Vec<AllowedRegistry>>,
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

impl Default for ServeSettings {
    fn default() -> Self {
        Self {
            listen: ([127, 0, 0, 1], 8480).into(),
            public_url: None,
            registries: Vec::new(),
            tenant_registries: BTreeMap::new(),
            refresh_feeds: Period::Lasting(Duration::from_hours(6)),
            drop_audit_after: Period::Never,
            drop_exports_after: Period::Never,
            max_body_mib: const { NonZeroU32::new(16).unwrap() },
            max_upload_mib: const { NonZeroU32::new(4096).unwrap() },
            requests_per_second: const { NonZeroU32::new(100).unwrap() },
            tls: None,
            oidc: None,
        }
    }
}

impl ServeSettings {
    pub fn registries_of(&self, tenant: &str) -> impl Iterator<Item = &AllowedRegistry> {
        self.registries.iter().chain(self.tenant_registries.get(tenant).into_iter().flatten())
    }

    /// Where callers find a server that listens at this address. It has no slash at its end.
    pub fn url(&self, address: impl std::fmt::Display) -> String {
        match &self.public_url {
            Some(url) => url.trim_end_matches('/').to_owned(),
            None if self.tls.is_some() => format!("https://{address}"),
            None => format!("http://{address}"),
        }
    }
}

/// An entry of the allow-list: `HOST`, or `HOST/PREFIX`.
#[derive(Debug, Clone, Deserialize)]
#[serde(try_from = "String")]
pub struct AllowedRegistry {
    host: String,
    /// Empty, or whole parts of a path with a slash after each.
    prefix: String,
}

impl AllowedRegistry {
    pub fn allows(&self, image: &ImageName) -> bool {
        image.host == self.host && format!("{}/", image.repository).starts_with(&self.prefix)
    }

    fn parse(entry: &str) -> Option<Self> {
        let host = entry.split('/').next()?;
        if !host.contains(['.', ':']) && host != "localhost" {
            return None;
        }
        // An image under the entry is parsed as any other is, so that both spell the host alike.
        const SOME_IMAGE: &str = "any/image";
        let name: ImageName = format!("{entry}/{SOME_IMAGE}").parse().ok()?;
        let prefix = name.repository.strip_suffix(SOME_IMAGE)?.to_owned();
        Some(Self { host: name.host, prefix })
    }
}

impl std::str::FromStr for AllowedRegistry {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        Self::parse(text.trim().trim_end_matches('/'))
            .ok_or_else(|| format!("{text:?} is not HOST or HOST/PREFIX, such as docker.io or ghcr.io/team"))
    }
}

impl TryFrom<String> for AllowedRegistry {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

impl std::fmt::Display for AllowedRegistry {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        write!(f, "{}/{}", self.host, self.prefix)
    }
}

/// A length of time such as `90d`, or `never`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(try_from = "String")]
pub enum Period {
    Lasting(Duration),
    Never,
}

impl std::str::FromStr for Period {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let word = text.trim().to_ascii_lowercase();
        if word == "never" {
            return Ok(Self::Never);
        }
        for (unit, seconds) in [('s', 1), ('m', 60), ('h', 3600), ('d', 86_400)] {
            if let Some(digits) = word.strip_suffix(unit)
                && let Ok(count) = digits.trim_end().parse::<NonZeroU32>()
            {
                return Ok(Self::Lasting(Duration::from_secs(u64::from(count.get()) * seconds)));
            }
        }
        Err(format!("{text:?} is not a time such as 30s, 15m, 6h or 90d, or never"))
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
    fn an_entry_allows_whole_hosts_and_whole_parts_of_a_path() {
        for (entry, image, is_allowed) in [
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
            let entry: AllowedRegistry = entry.parse().unwrap();
            assert_eq!(entry.allows(&image.parse().unwrap()), is_allowed, "{entry} {image}");
        }
        for entry in ["", "*", "team", "https://registry.example", "registry.example/app:1", "registry.example/.."] {
            assert!(entry.parse::<AllowedRegistry>().is_err(), "{entry}");
        }
    }

    #[test]
    fn periods_have_a_unit() {
        assert_eq!(" 2 H".parse(), Ok(Period::Lasting(Duration::from_secs(7200))));
        assert_eq!("Never".parse(), Ok(Period::Never));
        for text in ["", "6", "0s", "-1d", "1w", "99999999999d"] {
            assert!(text.parse::<Period>().is_err(), "{text}");
        }
    }
}
