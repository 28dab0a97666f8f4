//! OCI and Docker indexes, manifests and configs, wherever they are stored.
//!
//! Only the fields that Proofline uses are read. `oci-spec` is not used because it refuses documents that real tools
//! write, such as a config with `null` lists or no `history`.

use crate::{Image, ImageError, limits};
use proofline_schemas::Digest;
use proofline_schemas::events::LayerRef;
use proofline_schemas::graph::ImagePlan;
use proofline_schemas::inventory::{Coverage, CoverageKind};
use proofline_schemas::reach::Launch;
use serde::Deserialize;
use serde::de::{DeserializeOwned, IgnoredAny};
use std::collections::BTreeMap;

const PLAN_SCHEMA: &str = "proofline/plan@1";

/// Where an image's documents and layers are found by digest.
pub trait Repository {
    /// `None` if it is not there. The caller checks the digest.
    fn document(&self, descriptor: &Descriptor) -> Result<Option<Vec<u8>>, ImageError>;
    fn layer(&self, descriptor: &Descriptor) -> Result<Option<LayerRef>, ImageError>;
}

#[derive(Debug, Clone, Default, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Descriptor {
    #[serde(default)]
    pub media_type: String,
    pub artifact_type: Option<String>,
    pub digest: Digest,
    pub size: u64,
    pub platform: Option<Platform>,
    pub annotations: Option<BTreeMap<String, String>>,
}

impl Descriptor {
    /// A layer that may not be distributed with its image.
    pub(crate) fn is_foreign(&self) -> bool {
        ["foreign", "nondistributable"].iter().any(|word| self.media_type.contains(word))
    }
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Deserialize)]
#[serde(default)]
pub struct Platform {
    pub os: String,
    pub architecture: String,
    pub variant: Option<String>,
}

impl Platform {
    fn parse(text: &str) -> Self {
        let text = text.to_ascii_lowercase();
        let parts: Vec<_> = text.split('/').collect();
        let (os, rest) = match parts.len() {
            1 => ("linux", &parts[..]),
            _ => (parts[0], &parts[1..]),
        };
        let architecture = match rest[0] {
            "x86_64" => "amd64",
            "aarch64" => "arm64",
            other => other,
        };
        Self { os: os.to_owned(), architecture: architecture.to_owned(), variant: rest.get(1).map(|&v| v.to_owned()) }
    }

    fn satisfies(&self, wanted: &Self) -> bool {
        let variant = match self.variant.as_deref() {
            None if self.architecture == "arm64" => Some("v8"),
            stated => stated,
        };
        let same_variant = wanted.variant.is_none() || wanted.variant.as_deref() == variant;
        self.os == wanted.os && self.architecture == wanted.architecture && same_variant
    }
}

impl std::fmt::Display for Platform {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        write!(f, "{}/{}", self.os, self.architecture)?;
        if let Some(variant) = &self.variant {
            write!(f, "/{variant}")?;
        }
        Ok(())
    }
}

/// An index has `manifests`; an image manifest has `config` and `layers`.
#[derive(Deserialize)]
pub struct Listing {
    pub manifests: Option<Vec<Descriptor>>,
    pub config: Option<Descriptor>,
    pub layers: Option<Vec<Descriptor>>,
}

#[derive(Default, Deserialize)]
pub(crate) struct Config {
    #[serde(flatten)]
    platform: Platform,
    config: Option<RunConfig>,
    pub rootfs: Option<RootFs>,
}

#[derive(Deserialize)]
pub(crate) struct RootFs {
    pub diff_ids: Option<Vec<Digest>>,
}

#[derive(Default, Deserialize)]
#[serde(rename_all = "PascalCase")]
struct RunConfig {
    entrypoint: Option<Vec<String>>,
    cmd: Option<Vec<String>>,
    env: Option<Vec<String>>,
    working_dir: Option<String>,
    user: Option<String>,
    exposed_ports: Option<BTreeMap<String, IgnoredAny>>,
}

impl Config {
    /// `layers` is in the order that they apply, repeats included.
    pub fn into_image(
        self,
        digest: Digest,
        mut layers: Vec<LayerRef>,
        skipped: Vec<Coverage>,
        wanted: Option<&str>,
    ) -> Result<Image, ImageError> {
        if let Some(wanted) = wanted.map(Platform::parse)
            && !self.platform.satisfies(&wanted)
        {
            return Err(ImageError::Invalid(format!("the image has no platform {wanted}; it has {}", self.platform)));
        }
        if layers.len() + skipped.len() > limits::LAYERS {
            return Err(ImageError::Invalid(format!("the image has more than the limit of {} layers", limits::LAYERS)));
        }
        let run = self.config.unwrap_or_default();
        let launch = Launch {
            entrypoint: run.entrypoint.unwrap_or_default(),
            cmd: run.cmd.unwrap_or_default(),
            env: run.env.unwrap_or_default(),
            working_dir: run.working_dir.unwrap_or_default(),
            user: run.user.unwrap_or_default(),
            exposed_ports: run.exposed_ports.unwrap_or_default().into_keys().collect(),
        };
        let platform = if self.platform.os.is_empty() { "unknown".to_owned() } else { self.platform.to_string() };
        let order = layers.iter().map(|layer| layer.digest).collect();
        let mut seen = std::collections::BTreeSet::new();
        layers.retain(|layer| seen.insert(layer.digest));
        Ok(Image {
            digest,
            plan: ImagePlan {
                schema: PLAN_SCHEMA.into(),
                platform,
                launch,
                layers: order,
                skipped,
                declared: Vec::new(),
            },
            layers,
        })
    }
}

pub fn parse<T: DeserializeOwned>(name: &str, json: &[u8]) -> Result<T, ImageError> {
    let json = json.strip_prefix("\u{feff}".as_bytes()).unwrap_or(json);
    serde_json::from_slice(json).map_err(|error| ImageError::Invalid(format!("{name} is not valid: {error}")))
}

fn fetch<T: DeserializeOwned>(
    from: &dyn Repository,
    what: &str,
    descriptor: &Descriptor,
) -> Result<Option<T>, ImageError> {
    let name = format!("the {what} {}", descriptor.digest);
    if descriptor.size > limits::MANIFEST_BYTES {
        return Err(ImageError::Invalid(format!(
            "{name} is over the manifest size limit of {} bytes",
            limits::MANIFEST_BYTES
        )));
    }
    let Some(json) = from.document(descriptor)? else { return Ok(None) };
    let actual = Digest::of(&json);
    if actual != descriptor.digest {
        return Err(ImageError::Invalid(format!("{name} does not match its digest: its content hashes to {actual}")));
    }
    parse(&name, &json).map(Some)
}

/// Finds the one image for a platform among `roots` and the indexes nested in them. With no platform asked for, an
/// image that stands alone is taken whatever it is for, and otherwise the one for this machine's processor.
pub fn select(from: &dyn Repository, roots: Vec<Descriptor>, platform: Option<&str>) -> Result<Image, ImageError> {
    let wanted = Platform::parse(platform.unwrap_or(std::env::consts::ARCH));
    let mut level = roots;
    let mut others = Vec::new();
    let mut missing = None;
    for _ in 0..limits::INDEX_DEPTH {
        // Attestations are filed under the platform unknown/unknown.
        level.retain(|entry| entry.platform.as_ref().is_none_or(|platform| platform.os != "unknown"));
        let alone = level.len() == 1 && platform.is_none();
        let mut nested = Vec::new();
        for entry in level {
            if let Some(offered) = &entry.platform
                && !alone
                && !offered.satisfies(&wanted)
            {
                others.push(offered.to_string());
                continue;
            }
            match fetch::<Listing>(from, "manifest", &entry)? {
                Some(Listing { manifests: Some(children), .. }) => nested.extend(children),
                Some(Listing { config: Some(config), layers, .. }) => {
                    return describe(from, entry.digest, &config, &layers.unwrap_or_default(), platform);
                }
                Some(_) => {
                    return Err(ImageError::Invalid(format!("{} is not an OCI or Docker v2 manifest", entry.digest)));
                }
                None => missing = Some(entry.digest),
            }
        }
        nested.sort_by_key(|entry| entry.platform.is_none());
        nested.truncate(limits::LAYERS);
        level = nested;
    }
    Err(ImageError::Invalid(match missing {
        _ if !level.is_empty() => format!("its indexes nest deeper than the limit of {}", limits::INDEX_DEPTH),
        Some(digest) => format!("the manifest {digest} is missing from the image"),
        None if others.is_empty() => "the index lists no image".to_owned(),
        None => format!("the image has no platform {wanted}; choose with --platform from {}", others.join(", ")),
    }))
}

fn describe(
    from: &dyn Repository,
    digest: Digest,
    config: &Descriptor,
    layers: &[Descriptor],
    platform: Option<&str>,
) -> Result<Image, ImageError> {
    let absent = |what, digest| ImageError::Invalid(format!("the {what} {digest} is missing from the image"));
    let parsed: Config = fetch(from, "config", config)?.ok_or_else(|| absent("config", config.digest))?;
    if parsed.rootfs.is_none() {
        return Err(ImageError::Invalid(format!("{digest} is an artifact ({}), not an image", config.media_type)));
    }
    let mut found = Vec::new();
    let mut skipped = Vec::new();
    for layer in layers {
        let mut skip = |why: &str| {
            skipped.push(Coverage {
                kind: CoverageKind::Layer,
                name: layer.digest.to_string(),
                covered: false,
                detail: why.into(),
            })
        };
        match from.layer(layer)? {
            _ if layer.media_type.ends_with("+encrypted") => skip("the layer is encrypted"),
            Some(layer) => found.push(layer),
            None if layer.is_foreign() => skip("the layer is not distributed with the image"),
            None => return Err(absent("layer", layer.digest)),
        }
    }
    parsed.into_image(digest, found, skipped, platform)
}
