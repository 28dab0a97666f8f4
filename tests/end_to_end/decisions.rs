//! Entropy, VEX, policy, waivers, containment, provenance and unknowns, from a file to a verdict.

use crate::harness::*;
use proofline_image::testing::Layer;
use proofline_proof::keys::{Algorithm, SigningKey};
use proofline_schemas::{Payload, Timestamp};
use serde_json::{Value, json};

const ATTIC: &str = "pkg:deb/debian/libattic";

fn validate(sandbox: &Sandbox, schema: &str, document: &str) {
    oracle("validate_json.py", &[schema, &sandbox.write("validated.json", document)]);
}

fn own_schema(name: &str) -> String {
    text(repository().join(format!("schemas/json/{name}.schema.json")))
}

/// A sandbox with the sample advisories, and the sample image scanned.
fn scanned() -> (Sandbox, String) {
    let sandbox = Sandbox::with_samples();
    let image = sandbox.sample_image();
    sandbox.scan(&image);
    (sandbox, image)
}

fn finding(sandbox: &Sandbox, image: &str, id: &str) -> Value {
    find(&sandbox.json(&["score", "show", image])["findings"], "id", id).clone()
}

fn openvex(status: &str, time: &str, product: &str) -> String {
    let statement = json!({"vulnerability": {"name": "SAMPLE-0002"}, "products": [{"@id": product}], "status": status});
    json!({"@context": "https://openvex.dev/ns/v0.2.0", "author": "vendor", "timestamp": time, "statements": [statement]}).to_string()
}

/// The sample image with a packed entrypoint on top.
fn packed_image(sandbox: &mut Sandbox) -> String {
    let sample = sandbox.sample_image();
    let packed = text(sandbox.path("packed"));
    tool(repository().join("fixtures/packed/build"), &["/bin/echo", &packed]);
    assert_eq!(tool(&packed, &["unpacked"]), "unpacked\n");
    let blob = |digest: &Value| std::fs::read(format!("{sample}/blobs/sha256/{}", &string(digest)[7..])).unwrap();
    let index: Value = serde_json::from_slice(&std::fs::read(format!("{sample}/index.json")).unwrap()).unwrap();
    let manifest: Value = serde_json::from_slice(&blob(&index["manifests"][0]["digest"])).unwrap();
    let base = blob(&manifest["layers"][0]["digest"]);
    let app = blob(&manifest["layers"][1]["digest"]);
    let top = Layer::default().executable("app", std::fs::read(packed).unwrap()).gzip();
    sandbox.layout.image("packed", &[&base, &app, &top], json!({"Entrypoint": ["/app"]}))
}

#[test]
fn windows_agree_with_floating_point_and_both_reports_fit_their_schemas() {
    let (sandbox, image) = scanned();
    for name in ["libm.so.6", "libcrypto.so"] {
        let library = tool("cc", &[&format!("-print-file-name={name}")]);
        let report = sandbox.run(&["entropy", library.trim(), "--format", "json"]).ok().stdout;
        validate(&sandbox, &own_schema("entropy-report"), &report);
        let worst: f64 = oracle("window_entropy.py", &[&text(sandbox.path("validated.json"))]).trim().parse().unwrap();
        assert!(worst < 0.001, "{worst}");
        eprintln!("{}: at most {worst} bits apart", library.trim());
    }
    let summary = sandbox.run(&["entropy", &image, "--summary", "--format", "json"]).ok().stdout;
    validate(&sandbox, &own_schema("layer-summary"), &summary);
}

#[test]
fn a_packed_program_blocks_and_a_waiver_lifts_that_until_it_expires() {
    let mut sandbox = Sandbox::with_samples();
    let image = packed_image(&mut sandbox);
    let report = sandbox.run(&["scan", &image, "--fail-on", "block", "--format", "json"]).exits(1).json();
    assert!(items(&report["findings"]).iter().all(|finding| finding["reachabilityReason"] == "packed"), "{report}");
    assert!(string(&find(&report["reasons"], "rule", "packed-executable")["message"]).contains("/app ("));
    assert_eq!(sandbox.json(&["unknowns", "list"])[0]["kind"], "packed_binary");
    assert!(sandbox.run(&["entropy", &image, "--threshold", "0.001"]).exits(1).stdout.contains("packed, stripped"));

    let expires = Timestamp(Timestamp::now().0 + 12);
    let waiver =
        format!("waivers:\n- {{file: /app, author: platform team, reason: a licensed tool, expires: {expires}}}\n");
    sandbox.run(&["evidence", "add", "waivers", &sandbox.write("waivers.yaml", waiver)]).ok();
    assert_eq!(sandbox.json(&["score", "show", &image, "--revision", "2"])["verdict"], "warn");
    eventually("the waiver to expire", 30, || {
        let report = sandbox.json(&["score", "show", &image]);
        (report["verdict"] == "block").then_some(())
    });
    assert!(Timestamp::now() >= expires);
    for revision in ["1", "2", "3"] {
        sandbox.run(&["score", "replay", &image, "--revision", revision]).ok();
    }
}

#[test]
fn each_vex_format_suppresses_a_finding_visibly() {
    let (sandbox, image) = scanned();
    let product = json!({"name": "attic", "product_id": "A", "product_identification_helper": {"purl": ATTIC}});
    let csaf = json!({
        "document": {"csaf_version": "2.0", "publisher": {"name": "vendor"}}, "product_tree": {"full_product_names": [product]},
        "vulnerabilities": [{"ids": [{"text": "SAMPLE-0002"}], "product_status": {"known_not_affected": ["A"]}}],
    });
    let analysis = json!({"id": "sample-0002", "analysis": {"state": "not_affected"}, "affects": [{"ref": "a"}]});
    let cyclonedx = json!({"bomFormat": "CycloneDX", "components": [{"bom-ref": "a", "purl": ATTIC}], "vulnerabilities": [analysis]});
    for document in [openvex("not_affected", "2020-01-01", ATTIC), csaf.to_string(), cyclonedx.to_string()] {
        let report = sandbox.json(&["scan", &image, "--vex", &sandbox.write("vex.json", &document)]);
        let found = find(&report["findings"], "id", "SAMPLE-0002");
        assert_eq!(found["status"], "suppressed", "{document}: {found}");
        assert!(string(&found["reason"]).contains("states not_affected"), "{document}: {found}");
        sandbox.run(&["score", "replay", string(&report["scanId"])]).ok();
    }
    let stray = sandbox.write("vex.json", openvex("not_affected", "2020-01-01", "pkg:deb/debian/libattic@9"));
    assert_eq!(
        sandbox.json(&["scan", &image, "--vex", &stray])["unmatchedVex"],
        json!(["SAMPLE-0002 in pkg:deb/debian/libattic@9 (not_affected)"])
    );
    assert_eq!(finding(&sandbox, &image, "SAMPLE-0002")["status"], "open", "the fleet's scan is untouched");
}

#[test]
fn conflicting_statements_merge_by_trust_and_then_by_time() {
    let (sandbox, image) = scanned();
    let steps: [(&[&str], _, _, _); 4] = [
        (&["feeds", "import"], "fixed", "2021-01-01", "suppressed"),
        (&["feeds", "import"], "affected", "2020-01-01", "suppressed"),
        (&["feeds", "import"], "affected", "2022-01-01", "open"),
        (&["evidence", "add", "vex"], "not_affected", "2019-01-01", "suppressed"),
    ];
    for (command, status, time, outcome) in steps {
        sandbox.run(&[command, &[&sandbox.write("vex.json", openvex(status, time, ATTIC))]].concat()).ok();
        assert_eq!(finding(&sandbox, &image, "SAMPLE-0002")["status"], outcome, "{status} of {time}");
    }
    let nodes = sandbox.json(&["score", "explain", &image, "SAMPLE-0002"])[0]["nodes"].clone();
    let is_merge = |node: &&Value| node["ruleId"] == "vex.merge.v1" && node["kind"] == "Transform";
    assert_eq!(items(&nodes).iter().filter(is_merge).count(), 4);
}

#[test]
fn a_new_policy_rescores_and_a_mistaken_one_changes_nothing() {
    let (sandbox, image) = scanned();
    let policy = "tenants:\r\n  default:\r\n    weights: {cvss: 0.1}\r\nrules:\r\n  - name: fixable\r\n    when: finding.fixable && finding.cvss >= 9\r\n    then: block\r\n    because: a fix exists\r\n";
    let utf16: Vec<_> = format!("\u{feff}{policy}").encode_utf16().flat_map(u16::to_le_bytes).collect();
    std::fs::remove_dir_all(sandbox.path("data/cache")).unwrap();
    let set = sandbox.json(&["policy", "set", &sandbox.write("policy.yaml", utf16)]);
    let report = sandbox.json(&["score", "show", &image]);
    assert_eq!(find(&report["findings"], "id", "SAMPLE-0002")["score"], json!(0.098));
    assert_eq!(report["reasons"][0]["rule"], json!("rule:fixable"));
    assert_eq!(sandbox.json(&["score", "explain", &image])["manifest"]["policyHash"], set["policyHash"]);
    sandbox.run(&["score", "show", &image, "--fail-on", "block"]).exits(1);
    validate(&sandbox, &own_schema("policy"), &set["policy"].to_string());

    let mistaken = sandbox.write("policy.yaml", "weights:\n  cvs: 0.2\n");
    sandbox.run(&["policy", "set", &mistaken]).refuses("policy.yaml: line 2: cvs");
    assert_eq!(sandbox.json(&["policy", "show"]), set);
    let shown = sandbox.write("shown.yaml", sandbox.run(&["policy", "show"]).stdout);
    assert_eq!(sandbox.json(&["policy", "check", &shown]), set);
    let own = sandbox.json(&["scan", &image, "--policy", &sandbox.write("own.yaml", "{}")]);
    assert_eq!(find(&own["findings"], "id", "SAMPLE-0002")["score"], 0.539);
}

#[test]
fn a_trivyignore_in_the_working_directory_is_used_as_it_is() {
    let (sandbox, image) = scanned();
    sandbox.write(".trivyignore", "\u{feff}# in the attic\r\nSAMPLE-0002\r\nSAMPLE-0003 exp:2001-01-01\r\n");
    let report = sandbox.json(&["scan", &image]);
    assert!(string(&find(&report["findings"], "id", "SAMPLE-0002")["reason"]).contains("in the attic"));
    assert_eq!(find(&report["findings"], "id", "SAMPLE-0003")["status"], "open");
}

#[test]
fn the_least_contained_workload_counts() {
    let (sandbox, image) = scanned();
    let pod = |name: &str, context: &str| {
        format!(
            "kind: Pod\nmetadata: {{name: {name}}}\nspec:\n  containers:\n  - {{name: c, image: '{image}', securityContext: {{{context}}}}}\n"
        )
    };
    let confined = "seccompProfile: {type: RuntimeDefault}, readOnlyRootFilesystem: true";
    let read_only = "readOnlyRootFilesystem: true";
    for (manifest, score) in [(pod("a", confined), 0.459), (pod("b", read_only), 0.509), (pod("b", confined), 0.459)] {
        sandbox.run(&["evidence", "add", "containment", &sandbox.write("pod.yaml", manifest)]).ok();
        assert_eq!(finding(&sandbox, &image, "SAMPLE-0002")["score"], score);
    }
    sandbox.run(&["evidence", "add", "containment", "--scan", &image, "--seccomp", "--user", "7", "--port", "80"]).ok();
    assert_eq!(finding(&sandbox, &image, "SAMPLE-0002")["score"], 0.489);
    assert_eq!(sandbox.json(&["unknowns", "list"])[0]["blastRadius"]["netFacing"], true);
}

#[test]
fn only_a_trusted_key_s_signature_of_this_image_makes_it_attested() {
    let (sandbox, image) = scanned();
    let trusted = SigningKey::generate(Algorithm::EcdsaP256).unwrap();
    let other = SigningKey::generate(Algorithm::EcdsaP256).unwrap();
    let policy = json!({"provenance": {"required": true, "trustedKeys": [trusted.public().to_pem()]}});
    sandbox.run(&["policy", "set", &sandbox.write("policy.json", policy.to_string())]).ok();
    let digest = string(&sandbox.json(&["score", "show", &image])["imageDigest"]).to_owned();
    let signature = |key: &SigningKey, digest: &str| {
        let payload = json!({"critical": {"image": {"docker-manifest-digest": digest}, "type": "cosign container image signature"}}).to_string();
        json!({"Base64Signature": Payload::from(key.sign(payload.as_bytes())), "Payload": Payload::from(payload.into_bytes())})
    };
    let statement =
        json!({"predicateType": "https://slsa.dev/provenance/v1", "subject": [{"digest": {"sha256": digest[7..]}}]});
    let slsa = |key| json!({"dsseEnvelope": proofline_proof::dsse::sign(key, proofline_proof::dsse::IN_TOTO_TYPE, statement.to_string().into())});
    let elsewhere = format!("sha256:{}", "1".repeat(64));
    let cases = [
        (signature(&other, &digest), "default", 1),
        (signature(&trusted, &elsewhere), "default", 1),
        (slsa(&other), "default", 1),
        (slsa(&trusted), "default", 0),
        (signature(&trusted, &digest), "second", 0),
    ];
    for (evidence, tenant, code) in cases {
        let file = sandbox.write("signed.json", evidence.to_string());
        sandbox.run(&["evidence", "add", "provenance", &file, "--tenant", tenant]).ok();
        sandbox.run(&["scan", &image, "--fail-on", "block", "--tenant", tenant]).exits(code);
    }
}

#[test]
fn evidence_lowers_the_tier_and_opens_the_gate_and_the_history_says_why() {
    let (sandbox, image) = scanned();
    sandbox.run(&["policy", "set", &sandbox.write("policy.yaml", "gates: {notAffected: {T2: block}}")]).ok();
    let statement =
        openvex("not_affected", "2020-01-01", "pkg:deb/debian/libgreet").replace("SAMPLE-0002", "SAMPLE-0003");
    let statement =
        statement.replace("\"status\"", "\"justification\":\"vulnerable_code_not_in_execute_path\",\"status\"");
    sandbox.run(&["feeds", "import", &sandbox.write("vex.json", statement)]).ok();
    let state = || {
        let found = finding(&sandbox, &image, "SAMPLE-0003");
        [&found["vex"]["tier"], &found["vex"]["gate"], &found["vex"]["status"], &found["status"]].map(string).join(" ")
    };
    assert_eq!(state(), "T2 block under_investigation open");

    let sinks = sandbox.write("sinks.json", r#"{"SAMPLE-0003": ["greet_parse_template"]}"#);
    sandbox.run(&["evidence", "add", "sinks", &sinks]).ok();
    assert_eq!(state(), "T3 note not_affected suppressed");
    let history = sandbox.run(&["score", "history", &image]).ok().stdout;
    let phrases = [
        "after sinks evidence was added",
        "no-sink-data to function-dead",
        "the tier went from T2 to T3",
        "the gate went from block to note",
    ];
    for phrase in phrases {
        assert!(history.contains(phrase), "{history}");
    }
}

#[cfg(feature = "shared-data")]
mod real {
    use super::*;
    use crate::real_images::{real_image, shared};

    #[test]
    fn every_published_vex_document_imports_and_ours_fits_its_schema() {
        let (sandbox, image) = scanned();
        let files = tool("find", &[&shared("vex"), "-name", "*.json"]);
        assert!(files.lines().count() > 80);
        let mut import = vec!["feeds", "import"];
        import.extend(files.lines());
        sandbox.run(&import).ok();
        let ours = sandbox.run(&["score", "show", &image, "--format", "openvex"]).ok();
        validate(&sandbox, &shared("schemas/openvex/openvex_json_schema.json"), &ours.stdout);
        assert_eq!(items(&ours.json()["statements"]).len(), 4);

        // A peer's statement about a real package, in a document as it was published.
        let mut sandbox = Sandbox::new();
        sandbox
            .run(&["feeds", "import", &sandbox.write("osv.json", advisory("CVE-2022-3715", "bash").to_string())])
            .ok();
        let image = sandbox.layout.image("debian", &[&debian(&[("bash", "5.1-2")]).gzip()], json!({}));
        for (name, status) in [("openvex-oci", "suppressed"), ("openvex-oci-mismatch", "open")] {
            let report =
                sandbox.json(&["scan", &image, "--vex", &shared(&format!("vex/peer-fixtures/trivy/{name}.json"))]);
            assert_eq!(report["findings"][0]["status"], status);
        }
    }

    #[test]
    fn stock_images_are_under_one_percent_opaque_and_raise_no_warning() {
        let sandbox = Sandbox::new();
        for name in ["base", "curl", "nginx", "redis", "apps"] {
            let report = sandbox.json(&["scan", &real_image(name)]);
            let entropy = &report["entropy"];
            let is_quiet = |reason: &Value| reason["level"] == "pass" || reason["rule"] == "uncertainty";
            eprintln!("{name}: {}", entropy["imageOpaqueRatio"]);
            assert!(entropy["imageOpaqueRatio"].as_f64() < Some(0.01), "{}", report["reasons"]);
            assert!(items(&report["reasons"]).iter().all(is_quiet), "{}", report["reasons"]);
            for layer in items(&entropy["layers"]) {
                assert!(!items(&layer["indicators"]).contains(&json!("packed")));
            }
        }
    }
}
