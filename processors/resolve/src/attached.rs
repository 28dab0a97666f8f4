//! The SBOMs attached to an image, and how far each is believed.

use proofline_core::Fault;
use proofline_image::LayerStore;
use proofline_image::registry::ImageName;
use proofline_proof::dsse;
use proofline_proof::keys::PublicKey;
use proofline_schemas::Digest;
use proofline_schemas::inventory::{DeclaredInventory, SbomTrust};
use proofline_schemas::policy::SbomPolicy;
use proofline_schemas::proof::DsseEnvelope;
use serde_json::Value;

/// The SBOM that a trusted key signed, if there is one. Otherwise, if the policy wants them, those that name files by
/// their hashes.
pub fn find(
    store: &LayerStore,
    name: &ImageName,
    image: Digest,
    policy: &SbomPolicy,
) -> Result<Vec<DeclaredInventory>, Fault> {
    let mut keys = Vec::new();
    for pem in &policy.trusted_keys {
        let in_entry = PublicKey::all_in_pem(pem);
        if in_entry.is_empty() {
            let problem = "an entry of the policy's sboms.trustedKeys is not an Ed25519 or P-256 public key in PEM";
            return Err(Fault::Reject(problem.into()));
        }
        keys.extend(in_entry);
    }
    let mut found = Vec::new();
    let registry = store.remote(name)?;
    registry.attached_sboms(&name.version, image, &mut |document| found.extend(read(document, image, &keys)))?;
    if let Some(trusted) = found.iter().position(|sbom| sbom.trust == SbomTrust::Trusted) {
        return Ok(vec![found.swap_remove(trusted)]);
    }
    found.retain(|sbom| policy.bind_attached && sbom.packages.iter().any(|package| !package.hashes.is_empty()));
    Ok(found)
}

/// `None` for anything else that is attached, such as provenance, and for a statement about another image.
fn read(document: &[u8], image: Digest, keys: &[PublicKey]) -> Option<DeclaredInventory> {
    let mut json: Value = serde_json::from_slice(document).ok()?;
    let mut is_signed = false;
    let envelope = [&json["dsseEnvelope"], &json].into_iter().find(|value| value["payloadType"].is_string()).cloned();
    if let Some(mut envelope) = envelope {
        // A key id is optional, and only a hint.
        let signatures = envelope.get_mut("signatures")?.as_array_mut()?.iter_mut().filter_map(Value::as_object_mut);
        for signature in signatures {
            signature.insert("keyid".into(), "".into());
        }
        let envelope: DsseEnvelope = serde_json::from_value(envelope).ok()?;
        is_signed = keys.iter().any(|key| dsse::verify(&envelope, dsse::IN_TOTO_TYPE, key).is_some());
        json = serde_json::from_slice(&envelope.payload.0).ok()?;
    }
    let is_about_image =
        json["subject"].as_array().into_iter().flatten().any(|subject| subject["digest"]["sha256"] == image.hex());
    if !is_about_image && (is_signed || json.get("subject").is_some()) {
        return None;
    }
    let trust = if is_signed { SbomTrust::Trusted } else { SbomTrust::Attached };
    Some(DeclaredInventory { trust, ..proofline_formats::read_sbom_value(&json, Digest::of(document)).ok()? })
}

#[cfg(test)]
mod tests {
    use super::*;
    use proofline_proof::keys::{Algorithm, SigningKey};
    use serde_json::json;

    #[test]
    fn only_a_trusted_keys_statement_about_this_very_image_is_trusted() {
        let key = SigningKey::generate(Algorithm::EcdsaP256).unwrap();
        let stranger = SigningKey::generate(Algorithm::EcdsaP256).unwrap();
        let image = Digest::of(b"image");

        let statement = |about: Digest| json!({"subject": [{"digest": {"sha256": about.hex()}}], "predicate": {"bomFormat": "CycloneDX"}});
        let signed = |by, about| json!(dsse::sign(by, dsse::IN_TOTO_TYPE, statement(about).to_string().into()));
        let trust =
            |document: Value| read(document.to_string().as_bytes(), image, &[key.public()]).map(|sbom| sbom.trust);
        assert_eq!(trust(signed(&key, image)), Some(SbomTrust::Trusted));
        assert_eq!(trust(json!({"dsseEnvelope": signed(&key, image)})), Some(SbomTrust::Trusted));
        assert_eq!(trust(signed(&stranger, image)), Some(SbomTrust::Attached));
        assert_eq!(trust(statement(image)), Some(SbomTrust::Attached));
        assert_eq!(trust(signed(&key, Digest::of(b"other"))), None);
        assert_eq!(trust(json!([1])), None);
    }
}
