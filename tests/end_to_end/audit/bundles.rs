//! `export`, `proof verify`, `score replay --bundle` and `attest`.

use super::*;
use proofline_audit::{Bundle, Members};
use proofline_proof::breakdown::{Mismatch, node_hash, root};
use proofline_proof::keys::SigningKey;
use proofline_proof::merkle::{Checkpoint, Inclusion, record_hash};
use proofline_proof::{canonical, dsse};
use proofline_schemas::Score;
use serde_json::json;

const VERIFY: [&str; 5] = ["proof", "verify", "edited.zip", "--key", "key.pem"];

fn members(sandbox: &Sandbox) -> Members {
    let directory = unpack(sandbox, "bundle.zip");
    let names = tool("unzip", &["-Z1", &text(sandbox.path("bundle.zip"))]);
    let mut members = Members::new();
    for name in names.lines() {
        let content = std::fs::read(format!("{directory}/{name}")).unwrap();
        members.insert(name.to_owned(), content.into());
    }
    members
}

fn write_edited(sandbox: &Sandbox, members: Members) {
    sandbox.write("edited.zip", Bundle { members, attestations: Vec::new() }.to_zip().unwrap());
}

fn signing_key(sandbox: &Sandbox) -> SigningKey {
    SigningKey::load(&sandbox.path("data/keys/signing.pem")).unwrap()
}

#[test]
fn independent_libraries_verify_every_envelope_and_node_hash_of_a_bundle() {
    for algorithm in ["ed25519", "p256"] {
        let mut sandbox = with_key(algorithm);
        scan_numbered(&mut sandbox, 0..2);
        let image = export_sample(&sandbox);
        let checked = oracle("check_bundle.py", &[&text(sandbox.path("bundle.zip")), &text(sandbox.path("key.pem"))]);
        let checked: Value = serde_json::from_str(&checked).unwrap();
        let replayed = sandbox.json(&["score", "replay", &image]);
        assert_eq!(checked["proofRoot"], replayed["proofRoot"]);
        assert_eq!(checked["nodes"], replayed["nodesCompared"]);
        let attestations =
            ["edges-001", "graph", "sbom", "score"].map(|name| format!("attestations/{name}.sigstore.json"));
        let envelopes = ["index", "manifest", "proof_root"].map(|name| format!("{name}.dsse.json"));
        assert_eq!(checked["envelopes"], json!([&attestations[..], &envelopes].concat()));
        assert_eq!(
            Vec::from_iter(checked["cited"].as_object().unwrap().keys()),
            ["assessment", "entropy", "graph", "path", "record"]
        );
    }
}

#[test]
fn a_bundle_has_the_same_bytes_later_and_is_checked_with_no_data_directory() {
    let mut sandbox = Sandbox::new();
    let image = export_sample(&sandbox);
    let first = std::fs::read(sandbox.path("bundle.zip")).unwrap();
    scan_numbered(&mut sandbox, 0..2);
    sandbox.scan(&format!("oci:{image}"));
    assert!(export(&sandbox, &image, "again.zip") == first);
    assert!(members(&sandbox).values().all(|member| !String::from_utf8_lossy(member).contains(&image)));

    let auditor = Sandbox::new();
    let utf16 = format!("\u{feff}{}", std::fs::read_to_string(sandbox.path("key.pem")).unwrap().replace('\n', "\r\n"));
    auditor.write("key.pem", utf16.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>());
    auditor.write("bundle.zip", first);
    let verified = auditor.json(&["proof", "verify", "bundle.zip", "--key", "key.pem"]);
    let replayed = auditor.json(&["score", "replay", "--bundle", "bundle.zip", "--key", "key.pem", "--image", &image]);
    let report = sandbox.json(&["score", "show", &image]);
    for checked in [&verified, &replayed] {
        assert_eq!(checked["proofRoot"], report["proofRoot"]);
        assert_eq!(checked["score"], report["score"]);
    }
    assert_eq!(replayed["reanalysed"], true);
    assert!(!auditor.path("data").exists());
}

#[test]
fn changing_removing_or_adding_any_one_member_fails_and_so_does_the_wrong_key() {
    let sandbox = Sandbox::new();
    export_sample(&sandbox);
    let original = members(&sandbox);
    let blames = |name: &str, edit: &dyn Fn(&mut Members)| {
        let mut members = original.clone();
        edit(&mut members);
        write_edited(&sandbox, members);
        let found = mismatches(&sandbox, &VERIFY);
        assert_eq!(column(&found, "ledger"), [name]);
        assert_ne!(found[0]["expected"], found[0]["actual"]);
    };
    assert!(original.len() > 30);
    for (name, content) in &original {
        blames(name, &|members| {
            members.insert(name.clone(), [content, &b" "[..]].concat().into());
        });
        blames(name, &|members| {
            members.remove(name);
        });
    }
    blames("extra.json", &|members| {
        members.insert("extra.json".into(), "{}".into());
    });

    let edited = text(sandbox.path("edited.zip"));
    let directory = unpack(&sandbox, "bundle.zip");
    let zip_again = "import shutil, sys; shutil.make_archive(sys.argv[1][:-4], 'zip', sys.argv[2])";
    tool("python3", &["-c", zip_again, &edited, &directory]);
    sandbox.run(&VERIFY).ok();
    let add_duplicate = "import zipfile, sys; zipfile.ZipFile(sys.argv[1], 'a').writestr('policy.json', '{}')";
    tool("python3", &["-c", add_duplicate, &edited]);
    assert_eq!(find(&mismatches(&sandbox, &VERIFY), "ledger", "policy.json")["actual"], "two");

    let stranger = sandbox.write("stranger.pem", Sandbox::new().run(&["keys", "public"]).ok().stdout);
    for command in [&["proof", "verify"][..], &["score", "replay", "--bundle"]] {
        let found = mismatches(&sandbox, &[command, &["bundle.zip", "--key", &stranger]].concat());
        assert_eq!(found[0]["ledger"], json!("index.dsse.json"));
        assert_eq!(found[0]["field"], json!("signature"));
    }
}

#[test]
fn a_new_index_cannot_leave_out_the_entropy_evidence_or_any_other_member() {
    let sandbox = Sandbox::new();
    export_sample(&sandbox);
    let original = members(&sandbox);
    let envelope: proofline_schemas::proof::DsseEnvelope =
        serde_json::from_slice(&original["index.dsse.json"]).unwrap();
    assert!(original.keys().any(|name| name.ends_with("/entropy.report.json")));
    for name in original.keys().filter(|name| *name != "index.dsse.json") {
        let mut members = original.clone();
        let mut index = serde_json::from_slice::<Value>(&envelope.payload.0).unwrap();
        members.remove(name);
        index["members"].as_object_mut().unwrap().remove(name);
        let signed = dsse::sign(&signing_key(&sandbox), dsse::BUNDLE_INDEX_TYPE, canonical::to_vec(&index));
        members.insert("index.dsse.json".into(), canonical::to_vec(&signed).into());
        write_edited(&sandbox, members);
        let blamed = if name.ends_with("/tree.json") { "score_proof.json" } else { name };
        assert_eq!(column(&mismatches(&sandbox, &VERIFY), "ledger"), [blamed]);
    }
}

#[test]
fn a_bundle_signed_again_with_a_wrong_total_verifies_but_fails_replay() {
    let sandbox = Sandbox::new();
    export_sample(&sandbox);
    let key = signing_key(&sandbox);
    let zip = std::fs::read(sandbox.path("bundle.zip")).unwrap();
    let mut contents = proofline_audit::verify(&zip, &[key.public()], &[]).unwrap().contents;
    let mut stated = contents.root().unwrap();
    let nodes = &mut contents.image.ledger;
    let worst = nodes.iter().position(|node| node.id == "d:worst").unwrap();
    let discount = Score::hundredths(10);
    let honest = nodes[worst].delta;
    nodes[worst].delta = honest - discount;
    for node in &mut nodes[worst..] {
        node.total = node.total - discount;
        node.node_hash = node_hash(node);
    }
    stated.score = stated.score - discount;
    stated.score_root = root(nodes);
    contents.root = dsse::sign(&key, dsse::PROOF_ROOT_TYPE, canonical::to_vec(&stated));
    let checkpoint = Checkpoint { size: 1, root: record_hash(&contents.leaf().unwrap().to_bytes()) }.sign(&key);
    contents.inclusion = Inclusion { index: 0, hashes: Vec::new(), checkpoint };
    let forged = proofline_audit::seal::<Mismatch>(contents, &mut |envelopes| {
        for envelope in envelopes {
            let signature = dsse::signature(&key, envelope);
            envelope.signatures.push(signature);
        }
        Ok(())
    });
    write_edited(&sandbox, forged.unwrap().members);

    assert_eq!(sandbox.json(&VERIFY)["score"], json!(stated.score));
    let expected = json!([{"ledger": "image", "node": "d:worst", "field": "delta", "expected": (honest - discount).to_string(), "actual": honest.to_string()}]);
    assert_eq!(mismatches(&sandbox, &["score", "replay", "--bundle", "edited.zip", "--key", "key.pem"]), expected);
}

#[test]
fn a_damaged_bundle_never_verifies_or_panics_and_a_wrong_file_is_named() {
    let sandbox = Sandbox::new();
    export_sample(&sandbox);
    let zip = std::fs::read(sandbox.path("bundle.zip")).unwrap();
    let keys = [signing_key(&sandbox).public()];
    let mut rng = Rng::new(8);
    let honest = proofline_audit::verify(&zip, &keys, &[]).unwrap();
    for _ in 0..150 {
        let mut damaged = zip.clone();
        damaged[rng.below(zip.len() as u64) as usize] ^= 1 << rng.below(8);
        // Some bytes of a zip, such as a member's time, are no part of any member.
        if let Ok(verified) = proofline_audit::verify(&damaged, &keys, &[]) {
            assert_eq!(verified.members, honest.members);
            assert_eq!(verified.contents.blobs, honest.contents.blobs);
        }
    }
    sandbox.write("edited.zip", &zip[..zip.len() / 2]);
    sandbox.run(&VERIFY).refuses("edited.zip cannot be read as a proof bundle: it is cut short");
    sandbox.run(&["proof", "verify", "bundle.zip", "--key", "data/keys/signing.pem"]).refuses("it is a private key");
    sandbox.run(&["proof", "verify", "bundle.zip"]).exits(2);
    sandbox.run(&["score", "replay", "--bundle", "bundle.zip", "--key", "key.pem", "--deep"]).refuses("--image");
}

#[test]
fn a_deep_replay_analyses_the_image_again_and_tells_another_one_apart() {
    let mut sandbox = Sandbox::with_samples();
    let image = sandbox.sample_image();
    let other = sandbox.numbered_image(1);
    let policy = sandbox.write("policy.yaml", "verdict: {block: 0.9}");
    sandbox.run(&["scan", &image, "--entrypoint", "/bin/sh", "--policy", &policy, "--seed", "7"]).ok();
    assert_eq!(sandbox.json(&["score", "replay", &image, "--deep"])["reanalysed"], true);
    assert_eq!(sandbox.json(&["score", "replay", "--from", "0", "--deep"])["imagesAnalysed"], 1);
    assert_eq!(mismatches(&sandbox, &["score", "replay", &image, "--image", &other])[0]["node"], "in:resolve");
    export(&sandbox, &image, "bundle.zip");
    sandbox.run(&["score", "replay", "--bundle", "bundle.zip", "--key", "key.pem", "--image", &image]).ok();
    std::fs::remove_dir_all(&image).unwrap();
    sandbox.run(&["score", "replay", &image, "--deep"]).refuses("--image names another copy");
}

#[test]
fn a_data_directory_of_the_first_release_exports_and_replays_from_zero() {
    let sandbox = Sandbox::new();
    tool("tar", &["-xzf", &text(repository().join("tests/releases/0.1.0.tar.gz")), "-C", &text(sandbox.path(""))]);
    // The archive has no private key, so a new one signs the bundles, and the old public one is on the log.
    let mut old_keys = String::new();
    for partition in 0..8 {
        let scores = records(&open_log(&sandbox, "data"), "score-ledger", partition);
        for record in scores {
            if let Ok(scored) = record.decode::<events::ImageScored>() {
                old_keys.push_str(&scored.body.public_key);
            }
        }
    }
    sandbox.write("key.pem", sandbox.run(&["keys", "public"]).ok().stdout + &old_keys);
    let replayed = sandbox.json(&["score", "replay", "--from", "0"]);
    assert!(items(&replayed["revisions"]).len() > 1);
    for revision in items(&replayed["revisions"]) {
        let scan = string(&revision["scanId"]);
        let number = revision["revision"].to_string();
        sandbox.run(&["export", scan, "--revision", &number, "--output", "bundle.zip"]).ok();
        let replayed = sandbox.json(&["score", "replay", "--bundle", "bundle.zip", "--key", "key.pem"]);
        assert_eq!(replayed["proofRoot"], revision["proofRoot"]);
    }
}

#[test]
fn attestations_are_pushed_once_as_referrers_and_a_scan_that_trusts_the_key_takes_the_sbom() {
    let sandbox = Sandbox::with_samples();
    let (_registry, image) = registry_with_sample(&sandbox);
    let digest = sandbox.scan(&image)["imageDigest"].clone();
    let pushed = sandbox.json(&["attest", &image, "--push"]);
    assert_eq!(sandbox.json(&["attest", &image, &format!("--push={image}")]), pushed);
    let fallback = format!("docker://{}:{}", image.strip_suffix(":1").unwrap(), string(&digest).replace(':', "-"));
    let listed: Value =
        serde_json::from_str(&tool("skopeo", &["inspect", "--raw", "--tls-verify=false", &fallback])).unwrap();
    assert_eq!(column(&pushed, "name"), ["sbom", "score", "graph", "edges-001"]);
    assert_eq!(column(&listed["manifests"], "digest"), column(&pushed, "referrer"));

    let policy = json!({"sboms": {"trustedKeys": [sandbox.run(&["keys", "public"]).ok().stdout]}});
    let trusting = sandbox.run(&["scan", &image, "--policy", &sandbox.write("policy.json", policy.to_string())]).ok();
    assert!(trusting.stderr.contains("Analysed 0 of"), "{}", trusting.stderr);
    sandbox.scan(&sandbox.sample_image());
    sandbox.run(&["attest", &sandbox.sample_image(), "--push"]).refuses("--push=REPOSITORY");
}

#[cfg(feature = "shared-data")]
#[test]
fn the_bundle_of_a_real_image_passes_the_independent_checks_and_a_deep_replay() {
    let sandbox = Sandbox::new();
    let image = format!("oci:{}:curl", std::env::var("PROOFLINE_IMAGES").unwrap());
    sandbox
        .run(&["feeds", "import", &sandbox.write("flaw.json", advisory("CVE-2001-0001", "openssl").to_string())])
        .ok();
    sandbox.scan(&image);
    export(&sandbox, &image, "bundle.zip");
    oracle("check_bundle.py", &[&text(sandbox.path("bundle.zip")), &text(sandbox.path("key.pem"))]);
    sandbox.run(&["score", "replay", "--bundle", "bundle.zip", "--key", "key.pem", "--image", &image]).ok();
}
