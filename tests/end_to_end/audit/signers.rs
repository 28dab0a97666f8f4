//! Rotating the key, and going on while the key or Rekor is away.

use super::*;
use serde_json::json;

#[test]
fn after_a_rotation_old_and_new_proofs_verify_with_the_published_keys() {
    let mut sandbox = Sandbox::new();
    let old_image = export_sample(&sandbox);
    std::fs::rename(sandbox.path("key.pem"), sandbox.path("old.pem")).unwrap();
    let graph = sandbox.json(&["binary", "submit", "/bin/true"])["graphHash"].take();
    let rotated = sandbox.json(&["keys", "rotate", "--algorithm", "p256"]);
    assert_eq!(rotated["retired"][0]["pem"], std::fs::read_to_string(sandbox.path("old.pem")).unwrap());
    let new_image = scan_numbered(&mut sandbox, 0..1).remove(0);
    export(&sandbox, &old_image, "again.zip");
    export(&sandbox, &new_image, "new.zip");
    for bundle in ["bundle.zip", "again.zip", "new.zip"] {
        sandbox.run(&["score", "replay", "--bundle", bundle, "--key", "key.pem"]).ok();
    }
    sandbox.run(&["binary", "verify", "--hash", string(&graph)]).ok();
    sandbox.write("new.pem", string(&rotated["pem"]));
    for (bundle, key, code) in [
        ("bundle.zip", "old.pem", 0),
        ("new.zip", "new.pem", 0),
        ("new.zip", "old.pem", 1),
        ("again.zip", "new.pem", 1),
    ] {
        sandbox.run(&["proof", "verify", bundle, "--key", key]).exits(code);
    }
    sandbox
        .run(&["ledger", "verify", "--since", &format!("{}/ledger/checkpoint", unpack(&sandbox, "bundle.zip"))])
        .ok();
}

#[test]
fn a_scan_with_no_readable_key_is_kept_as_unattested_and_signed_when_it_is_exported() {
    let mut sandbox = Sandbox::with_samples();
    configure(&mut sandbox, "signing_key = 'mounted/signing.pem'");
    let image = sandbox.sample_image();
    let report = sandbox.scan(&image);
    assert!(string(&report["unattested"][0]).starts_with("the signing key could not be read"), "{report}");
    let status = sandbox.json(&["proof", "status", &image]);
    assert_eq!(status["keyId"], json!(null));
    assert_eq!(status["ledgerIndex"], json!(null));
    assert_eq!(items(&status["unattested"]).len(), 2);
    assert_eq!(sandbox.json(&["score", "replay", &image])["signed"], false);
    sandbox.run(&["export", &image]).refuses("there is no signing key");

    sandbox.run(&["keys", "generate"]).ok();
    export(&sandbox, &image, "bundle.zip");
    assert_eq!(sandbox.json(&["proof", "verify", "bundle.zip", "--key", "key.pem"])["proofRoot"], report["proofRoot"]);

    sandbox.write("config.toml", "signing_key = 'absent.pem'\nrequire_signature = true");
    sandbox.run(&["scan", &image]).refuses("there is no signing key");
}

#[test]
fn while_rekor_is_down_scans_finish_as_unattested_and_the_submission_is_never_given_up() {
    let mut sandbox = Sandbox::with_samples();
    let rekor = free_address();
    sandbox.write("rekor.pem", Sandbox::new().run(&["keys", "public"]).ok().stdout);
    sandbox.run(&["run", "rekor"]).refuses("add [rekor] to the config file");
    let retry = "[retry]\nattempts = 2\nfirst_backoff_ms = 10\nmax_backoff_ms = 20";
    configure(&mut sandbox, &format!("{retry}\n[rekor]\nurl = 'http://{rekor}'\npublic_key = 'rekor.pem'"));
    let address = free_address();
    let _worker =
        Process::start(&mut sandbox.command(&["run", "all", "--listen", &address]), &sandbox.path("worker.log"));
    eventually("the worker", 60, || http("GET", &address, "/readyz").filter(|response| response.status == 200));
    let image = sandbox.sample_image();
    let report = sandbox.scan(&image);

    let exported = sandbox.json(&["export", &image, "--output", "bundle.zip"]);
    assert!(string(&exported["unattested"][0]).starts_with("Rekor has no entry: it cannot be reached"), "{exported}");
    assert_eq!(report["unattested"], exported["unattested"]);
    let rekor = sandbox.json(&["proof", "status", &image])["rekor"].take();
    let key = format!("submit:default:{}:{}:", string(&report["imageDigest"]), string(&report["proofRoot"]));
    assert_eq!(rekor["status"], "deferred", "{rekor}");
    assert_eq!(string(&rekor["key"]).strip_prefix(&key).unwrap().len(), 10, "{rekor}");
    eventually("more failures than a dead letter takes", 60, || {
        let metrics = http("GET", &address, "/metrics")?.body;
        let count = metrics.lines().find_map(|line| line.strip_prefix("scanner_rekor_failures_total "))?;
        let failures: u32 = count.parse().ok()?;
        (failures > 5).then_some(())
    });
    assert_eq!(sandbox.json(&["dead-letters", "list"]), json!([]));
    sandbox.run(&["keys", "public", "--output", "key.pem"]).ok();
    let required =
        mismatches(&sandbox, &["proof", "verify", "bundle.zip", "--key", "key.pem", "--rekor-key", "rekor.pem"]);
    assert_eq!(required[0]["ledger"], "ledger/rekor.json");

    // The worker takes up the new key with no restart.
    sandbox.run(&["keys", "rotate", "--algorithm", "ed25519"]).ok();
    let image = scan_numbered(&mut sandbox, 0..1).remove(0);
    assert_eq!(sandbox.json(&["proof", "status", &image])["rekor"]["status"], "refused");
}
