//! Documents attached to an image: SBOMs, attestations and signatures.

use super::Remote;
use crate::manifest::{self, Descriptor, Listing};
use crate::{ImageError, limits};
use proofline_schemas::Digest;
use reqwest::blocking::Response;
use reqwest::header::{CONTENT_TYPE, LOCATION};
use reqwest::{Method, Url};
use serde_json::{Value, json};
use std::collections::{BTreeMap, BTreeSet};

const MANIFEST: &str = "application/vnd.oci.image.manifest.v1+json";
const INDEX: &str = "application/vnd.oci.image.index.v1+json";
/// What the media type of an SBOM, or of an envelope around one, contains.
const SBOM_WORDS: [&str; 5] = ["cyclonedx", "spdx", "in-toto", "dsse", "sigstore.bundle"];
const MAX_ATTACHMENTS: usize = 64;

/// Where a registry with no Referrers API keeps the list.
fn fallback_tag(subject: Digest) -> String {
    format!("sha256-{}", subject.hex())
}

impl Remote {
    fn listing(&self, version: &str) -> Result<Option<Listing>, ImageError> {
        let Some((_, json)) = self.manifest(version)? else { return Ok(None) };
        manifest::parse(version, &json).map(Some)
    }

    /// The manifests whose subject is this one.
    pub fn referrers(&self, subject: Digest) -> Result<Vec<Descriptor>, ImageError> {
        let pages = match self.pages::<Listing>(&format!("referrers/{subject}")) {
            // An older registry may answer 400 or 405 for a route that it does not know.
            Ok(None) | Err(ImageError::Invalid(_)) => self.listing(&fallback_tag(subject))?.into_iter().collect(),
            pages => pages?.unwrap_or_default(),
        };
        Ok(pages.into_iter().flat_map(|page| page.manifests).flatten().collect())
    }

    /// Shows `visit` each attached document that may be an SBOM, in the order of their digests. Beside referrers, it
    /// looks at cosign's tags, and at the attestations that BuildKit files in the index that `version` names.
    pub fn attached_sboms(
        &self,
        version: &str,
        subject: Digest,
        visit: &mut dyn FnMut(&[u8]),
    ) -> Result<(), ImageError> {
        let is_about = |entry: &Descriptor| {
            entry.annotations.iter().any(|notes| notes.get("vnd.docker.reference.digest") == Some(&subject.to_string()))
        };
        let in_index = self.listing(version)?.and_then(|index| index.manifests).into_iter().flatten().filter(is_about);
        let listed = self.referrers(subject)?.into_iter().chain(in_index).map(|entry| entry.digest.to_string());
        let mut documents = BTreeSet::new();
        let cosign_tags = ["att", "sbom"].map(|kind| format!("{}.{kind}", fallback_tag(subject)));
        for version in cosign_tags.into_iter().chain(listed).take(MAX_ATTACHMENTS) {
            let layers = self.listing(&version)?.and_then(|listing| listing.layers).into_iter().flatten();
            let wanted = layers.filter(|layer| {
                layer.size <= limits::SBOM_BYTES && SBOM_WORDS.iter().any(|word| layer.media_type.contains(word))
            });
            documents.extend(wanted.map(|layer| layer.digest));
        }
        for digest in documents.into_iter().take(MAX_ATTACHMENTS) {
            let document = self.get(&format!("blobs/{digest}"), limits::SBOM_BYTES)?;
            if let Some(bytes) = document
                && Digest::of(&bytes) == digest
            {
                visit(&bytes);
            }
        }
        Ok(())
    }

    /// Attaches a document to the manifest `subject`, and returns the referrer's digest. Doing it twice changes nothing.
    pub fn push_referrer(&self, subject: Digest, media_type: &str, document: &[u8]) -> Result<Digest, ImageError> {
        self.push_annotated_referrer(subject, media_type, document, &[])
    }

    /// The annotations let a client pick from the list of referrers, and fetch only those.
    pub fn push_annotated_referrer(
        &self,
        subject: Digest,
        media_type: &str,
        document: &[u8],
        annotations: &[(&str, &str)],
    ) -> Result<Digest, ImageError> {
        let annotations = BTreeMap::from_iter(annotations.iter().copied());
        let absent = || ImageError::Invalid(format!("{} has no manifest {subject} to attach to", self.session.name()));
        let (described, json) = self.manifest(&subject.to_string())?.ok_or_else(absent)?;
        let subject_type =
            manifest::parse::<Value>("the manifest", &json)?["mediaType"].as_str().unwrap_or(MANIFEST).to_owned();
        let manifest = json!({
            "schemaVersion": 2,
            "mediaType": MANIFEST,
            "artifactType": media_type,
            "config": self.push_blob("application/vnd.oci.empty.v1+json", b"{}")?,
            "layers": [self.push_blob(media_type, document)?],
            "subject": {"mediaType": subject_type, "digest": subject, "size": described.size},
            "annotations": annotations,
        });
        let manifest = manifest.to_string().into_bytes();
        let digest = Digest::of(&manifest);
        let url = self.session.url(&format!("manifests/{digest}"))?;
        let has_referrers_api =
            self.write(Method::PUT, url, MANIFEST, &manifest)?.headers().contains_key("oci-subject");
        if !has_referrers_api {
            let entry = json!({
                "mediaType": MANIFEST,
                "artifactType": media_type,
                "digest": digest,
                "size": manifest.len(),
                "annotations": annotations,
            });
            self.add_to_fallback_index(subject, entry)?;
        }
        Ok(digest)
    }

    /// Lists a referrer under the subject's fallback tag, in place of any entry with the same digest.
    fn add_to_fallback_index(&self, subject: Digest, entry: Value) -> Result<(), ImageError> {
        let tag = fallback_tag(subject);
        let mut entries: Vec<Value> = Vec::new();
        if let Some((_, json)) = self.manifest(&tag)? {
            let index: Value = manifest::parse(&tag, &json)?;
            entries = index["manifests"].as_array().cloned().unwrap_or_default();
        }
        entries.retain(|listed| listed["digest"] != entry["digest"]);
        entries.push(entry);
        let index = json!({"schemaVersion": 2, "mediaType": INDEX, "manifests": entries}).to_string();
        self.write(Method::PUT, self.session.url(&format!("manifests/{tag}"))?, INDEX, index.as_bytes())?;
        Ok(())
    }

    fn push_blob(&self, media_type: &str, bytes: &[u8]) -> Result<Value, ImageError> {
        const BYTES: &str = "application/octet-stream";
        let digest = Digest::of(bytes);
        let begun = self.write(Method::POST, self.session.url("blobs/uploads/")?, BYTES, b"")?;
        let place = begun.headers().get(LOCATION).and_then(|location| begun.url().join(location.to_str().ok()?).ok());
        let mut place =
            place.ok_or_else(|| ImageError::Invalid(format!("{} did not say where to upload", self.session.name())))?;
        place.query_pairs_mut().append_pair("digest", &digest.to_string());
        self.write(Method::PUT, place, BYTES, bytes)?;
        Ok(json!({"mediaType": media_type, "digest": digest, "size": bytes.len()}))
    }

    fn write(&self, method: Method, url: Url, media_type: &str, bytes: &[u8]) -> Result<Response, ImageError> {
        let _slot = self.session.host.slot();
        let response =
            self.session.send(method, url, &|request| request.header(CONTENT_TYPE, media_type).body(bytes.to_vec()))?;
        response.ok_or_else(|| ImageError::Invalid(format!("{} does not take uploads", self.session.name())))
    }
}
