//! Proof bundles. First byte: 0 a zip; 1 a member's name, a line break and its new content, in a bundle that is signed again.
#![no_main]

use proofline_audit::{Members, verify};
use proofline_proof::keys::SigningKey;
use proofline_proof::{canonical, dsse};
use proofline_schemas::Digest;
use proofline_schemas::proof::DsseEnvelope;
use serde_json::{Value, json};
use std::io::Write;
use std::path::PathBuf;
use std::sync::LazyLock;

const INDEX: &str = "index.dsse.json";

/// A released bundle and the key that signed it, which `seed.py` unpacks.
struct Genuine {
    key: SigningKey,
    index: Value,
    members: Members,
}

static GENUINE: LazyLock<Genuine> = LazyLock::new(|| {
    let directory = PathBuf::from(concat!(env!("CARGO_MANIFEST_DIR"), "/work/genuine"));
    let read = |name: &str| std::fs::read(directory.join("members").join(name)).unwrap();
    let envelope: DsseEnvelope = serde_json::from_slice(&read(INDEX)).unwrap();
    let index: Value = serde_json::from_slice(&envelope.payload.0).unwrap();
    let members = index["members"].as_object().unwrap().keys().map(|name| (name.clone(), read(name).into())).collect();
    let key = SigningKey::load(&directory.join("key.pem")).unwrap();
    assert!(verify(&signed_zip(&key, index.clone(), Members::clone(&members)), &[key.public()], &[]).is_ok());
    Genuine { key, index, members }
});

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let Genuine { key, index, members: genuine } = &*GENUINE;
    let keys = [key.public()];
    let Some((kind, bytes)) = input.split_first() else { return };
    if kind % 2 == 0 {
        // Without the key, nothing else can be made to verify.
        if let Ok(verified) = verify(bytes, &keys, &[]) {
            assert_eq!(verified.members, genuine.len() + 1);
            assert_eq!(verified.contents.sbom, genuine["sbom.cdx.json"]);
        }
        return;
    }
    let Some(at) = bytes.iter().position(|&byte| byte == b'\n') else { return };
    let name = String::from_utf8_lossy(&bytes[..at]).into_owned();
    let content = bytes[at + 1..].to_vec();
    let content = match &*name {
        "manifest.dsse.json" => canonical::to_vec(&dsse::sign(key, dsse::MANIFEST_TYPE, content)),
        "proof_root.dsse.json" => canonical::to_vec(&dsse::sign(key, dsse::PROOF_ROOT_TYPE, content)),
        _ => content,
    };
    let mut index = index.clone();
    let mut members = genuine.clone();
    index["members"][&name] = json!({"sha256": Digest::of(&content), "size": content.len()});
    members.insert(name, content.into());
    drop(verify(&signed_zip(key, index, members), &keys, &keys));
});

fn signed_zip(key: &SigningKey, index: Value, mut members: Members) -> Vec<u8> {
    let envelope = dsse::sign(key, dsse::BUNDLE_INDEX_TYPE, canonical::to_vec(&index));
    members.insert(INDEX.into(), canonical::to_vec(&envelope).into());
    let mut bytes = Vec::new();
    let mut archive = rawzip::ZipArchiveWriter::new(&mut bytes);
    for (name, content) in &members {
        let Ok((mut entry, config)) = archive.new_file(name.as_str()).start() else { continue };
        let mut writer = config.wrap(&mut entry);
        writer.write_all(content).unwrap();
        let (_, descriptor) = writer.finish().unwrap();
        entry.finish(descriptor).unwrap();
    }
    archive.finish().unwrap();
    bytes
}
