//! Reads the evidence in which people decide something: VEX, waivers, containment and signatures.

use super::{read_file, store};
use crate::config::read_text;
use crate::output::{self, counted};
use crate::site::Site;
use anyhow::{Context, Result, bail, ensure};
use proofline_proof::{canonical, dsse};
use proofline_schemas::evidence::{EvidenceKind, EvidenceRef, SignedClaim, Workload};
use proofline_schemas::proof::DsseEnvelope;
use proofline_schemas::vex::{VexDocument, VexTrust};
use proofline_schemas::{Digest, Payload, Timestamp};
use serde_json::Value;
use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

const MAX_VEX_BYTES: u64 = 256 << 20;

/// `None` if the file is not VEX at all. With a `reference` the document is for that scan alone.
pub fn vex(site: &Site, path: &Path, trust: VexTrust, reference: Option<&str>) -> Result<Option<Vec<EvidenceRef>>> {
    let bytes = read_file(path, MAX_VEX_BYTES)?;
    let text = proofline_advisories::decode_text(&bytes).with_context(|| format!("cannot read {}", path.display()))?;
    let mut statements = match proofline_vex::read(&text) {
        Err(proofline_vex::VexError::NotVex) => return Ok(None),
        read => read.with_context(|| path.display().to_string())?,
    };
    if statements.is_empty() {
        output::note("warning:", &format!("{} holds no VEX statement", path.display()));
    }
    reference.inspect(|reference| proofline_vex::pin_to_image(&mut statements, reference));
    let named = statements.iter().flat_map(|statement| &statement.vulnerabilities).map(|id| id.to_ascii_uppercase());
    let subjects: BTreeSet<_> =
        if reference.is_some() { [String::new()].into() } else { named.filter(|id| id.len() < 100).collect() };
    // The same statements give the same proof, however the file was saved.
    let original = site
        .blobs()
        .put(&canonical::try_to_vec(&serde_json::from_str::<Value>(&text)?).unwrap_or(text.as_bytes().into()))?;
    let whole = store(
        site,
        EvidenceKind::Vex,
        String::new(),
        &canonical::to_vec(&VexDocument { trust, original, statements }),
    )?;
    Ok(Some(subjects.into_iter().map(|subject| EvidenceRef { subject, ..whole.clone() }).collect()))
}

pub fn required_vex(site: &Site, path: &Path, trust: VexTrust, reference: Option<&str>) -> Result<Vec<EvidenceRef>> {
    vex(site, path, trust, reference)?.with_context(|| format!("{} is not OpenVEX, CSAF or CycloneDX", path.display()))
}

/// One piece for each expiry, which is its subject. Waivers that have expired already are left out.
pub fn waivers(site: &Site, path: &Path) -> Result<Vec<EvidenceRef>> {
    let all = proofline_policy::read_waivers(&read_text(path)?).with_context(|| path.display().to_string())?;
    let (expired, current): (Vec<_>, Vec<_>) =
        all.into_iter().partition(|waiver| waiver.expires.is_some_and(|end| end <= Timestamp::now()));
    if !expired.is_empty() {
        output::note(
            "warning:",
            &format!("{} in {} expired already", counted(expired.len(), "waiver"), path.display()),
        );
    }
    let mut by_expiry = BTreeMap::<_, BTreeSet<_>>::new();
    for waiver in current {
        by_expiry.entry(waiver.expires.map(|end| end.to_string()).unwrap_or_default()).or_default().insert(waiver);
    }
    by_expiry
        .into_iter()
        .map(|(expiry, waivers)| store(site, EvidenceKind::Waivers, expiry, &canonical::to_vec(&waivers)))
        .collect()
}

/// How a container is run, as flags.
#[derive(clap::Args, Default)]
#[command(next_help_heading = "Containment")]
pub struct ContainmentFlags {
    /// It runs under a seccomp profile
    #[arg(long)]
    pub seccomp: bool,
    /// Its root file system is read-only
    #[arg(long)]
    pub read_only: bool,
    /// The user that it runs as [default: the image's]
    #[arg(long, value_name = "NAME|UID")]
    pub user: Option<String>,
    /// A port that it listens on [default: the image's]
    #[arg(long = "port", value_name = "PORT")]
    pub ports: Vec<u16>,
}

impl ContainmentFlags {
    fn workload(&self) -> Option<Workload> {
        let root = self.user.as_ref().map(|user| matches!(user.split(':').next(), Some("root" | "0")));
        let stated = Workload {
            seccomp: self.seccomp,
            read_only: self.read_only,
            root,
            net_facing: (!self.ports.is_empty()).then_some(true),
            ..Workload::default()
        };
        (stated != Workload::default()).then_some(stated)
    }
}

/// A manifest's containers are matched to scans by their image. `scan` overrides that for a manifest with one image.
pub fn containment(
    site: &Site,
    manifest: Option<&Path>,
    flags: &ContainmentFlags,
    scan: Option<&str>,
    find: super::Finder,
) -> Result<Vec<EvidenceRef>> {
    let workloads = match (manifest, flags.workload()) {
        (Some(path), None) => {
            proofline_policy::read_workloads(&read_text(path)?).with_context(|| path.display().to_string())?
        }
        (None, Some(workload)) => {
            vec![(scan.context("name the image that the flags describe, with --scan")?.to_owned(), workload)]
        }
        _ => bail!("give either a Kubernetes manifest, or flags such as --seccomp and --read-only"),
    };
    let images = BTreeSet::from_iter(workloads.iter().map(|(image, _)| image.clone()));
    let mut pieces = Vec::new();
    for (image, workload) in workloads {
        let pinned = image.rsplit_once('@').map(|(_, digest)| digest);
        let found = match scan.filter(|_| images.len() == 1) {
            Some(scan) => Some(find(scan)?),
            None => [Some(&image[..]), pinned].into_iter().flatten().find_map(|name| find(name).ok()),
        };
        let Some(found) = found else {
            output::note(
                "Passed over:",
                &format!("{}, because its image {image} has not been scanned under that name", workload.name),
            );
            continue;
        };
        let workload = Workload { stated_at_millis: proofline_core::now_millis(), ..workload };
        pieces.push(store(
            site,
            EvidenceKind::Containment,
            found.image_digest.to_string(),
            &canonical::to_vec(&workload),
        )?);
    }
    ensure!(
        !pieces.is_empty(),
        "none of the manifest's images has been scanned; scan one, or name its scan with --scan"
    );
    Ok(pieces)
}

/// What `cosign download signature` or `cosign download attestation` prints, a DSSE envelope, or a Sigstore bundle.
pub fn provenance(site: &Site, path: &Path) -> Result<Vec<EvidenceRef>> {
    let (text, mut pieces) = (read_text(path)?, Vec::new());
    for value in serde_json::Deserializer::from_str(&text).into_iter::<Value>() {
        let Some((claim, images)) = signed_claim(&value.with_context(|| path.display().to_string())?) else { continue };
        for image in images {
            pieces.push(store(site, EvidenceKind::Provenance, image.to_string(), &canonical::to_vec(&claim))?);
        }
    }
    ensure!(!pieces.is_empty(), "{} holds no cosign signature or SLSA attestation of an image", path.display());
    Ok(pieces)
}

/// The images are read from the signed bytes, never from beside them.
fn signed_claim(value: &Value) -> Option<(SignedClaim, Vec<Digest>)> {
    let bytes = |value: &Value| serde_json::from_value::<Payload>(value.clone()).ok();
    if let (Some(message), Some(signature)) = (bytes(&value["Payload"]), bytes(&value["Base64Signature"])) {
        let image = serde_json::from_slice::<Value>(&message.0).ok()?["critical"]["image"]["docker-manifest-digest"]
            .as_str()?
            .parse()
            .ok()?;
        return Some((
            SignedClaim { kind: "cosign signature".into(), message, signatures: vec![signature] },
            vec![image],
        ));
    }
    let envelope: DsseEnvelope = serde_json::from_value(value.get("dsseEnvelope").unwrap_or(value).clone()).ok()?;
    let statement: Value =
        serde_json::from_slice(&envelope.payload.0).ok().filter(|_| envelope.payload_type == dsse::IN_TOTO_TYPE)?;
    let is_provenance = |kind: &&str| {
        kind.starts_with("https://slsa.dev/provenance/") || *kind == "https://sigstore.dev/cosign/sign/v1"
    };
    let kind = statement["predicateType"].as_str().filter(is_provenance)?.to_owned();
    let images = statement["subject"]
        .as_array()?
        .iter()
        .filter_map(|subject| format!("sha256:{}", subject["digest"]["sha256"].as_str()?).parse().ok());
    let message = dsse::pre_authentication_encoding(&envelope.payload_type, &envelope.payload.0).into();
    Some((
        SignedClaim {
            kind,
            message,
            signatures: envelope.signatures.into_iter().map(|signature| signature.sig).collect(),
        },
        images.collect(),
    ))
}
