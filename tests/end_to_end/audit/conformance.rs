//! Real cosign and a real Rekor, which `tests/conformance/install` builds. Both reach only loopback.

use super::*;
use serde_json::json;
use std::process::Command;

fn tools() -> String {
    let directory = std::env::var("PROOFLINE_CACHE").expect("source scripts/environment first") + "/bin";
    assert!(std::path::Path::new(&directory).join("cosign").exists(), "run tests/conformance/install first");
    directory
}

/// cosign would fetch Sigstore's own trusted root if it had none. Should it try, the proxy is a closed port.
fn isolate(sandbox: &mut Sandbox) {
    let proxy = format!("http://{}", free_address());
    let path = format!("{}:{}", tools(), std::env::var("PATH").unwrap());
    sandbox.environment.extend([("HTTPS_PROXY", proxy.clone()), ("HTTP_PROXY", proxy), ("PATH", path)]);
}

fn cosign(sandbox: &Sandbox, arguments: &[&str]) -> CommandOutput {
    let mut command = Command::new(format!("{}/cosign", tools()));
    command.env_clear().env("HOME", sandbox.path("")).envs(sandbox.environment.clone());
    command.args(arguments).current_dir(sandbox.path("")).output().unwrap().into()
}

/// Checks one attestation that `attest --directory signed` wrote.
fn verify_blob(sandbox: &Sandbox, attested: &Value, file: &str, key: &str, log: &[&str]) -> CommandOutput {
    let bundle = string(&attested["file"]);
    let kind = string(&attested["predicateType"]);
    let file = format!("signed/{file}.json");
    cosign(
        sandbox,
        &[&["verify-blob-attestation", "--key", key, "--bundle", bundle, "--type", kind, &file], log].concat(),
    )
}

#[test]
#[ignore = "needs cosign"]
fn cosign_accepts_our_bundles_with_the_key_as_files_and_in_a_registry() {
    const NO_LOG: [&str; 1] = ["--insecure-ignore-tlog"];
    for algorithm in ["p256", "ed25519"] {
        let mut sandbox = with_key(algorithm);
        isolate(&mut sandbox);
        assert_eq!(manual::follow(&sandbox, |_| true), 5);
        sandbox.write("stranger.pem", with_key(algorithm).run(&["keys", "public"]).ok().stdout);
        let (_registry, image) = registry_with_sample(&sandbox);
        sandbox.scan(&image);
        for attested in items(&sandbox.json(&["attest", &image, "--directory", "signed", "--push"])) {
            let name = string(&attested["name"]);
            verify_blob(&sandbox, attested, name, "key.pem", &NO_LOG).ok();
            verify_blob(&sandbox, attested, name, "stranger.pem", &NO_LOG).exits(1);
            let another_file = if name == "sbom" { "score" } else { "sbom" };
            verify_blob(&sandbox, attested, another_file, "key.pem", &NO_LOG).exits(1);
            let kind = string(&attested["predicateType"]);
            let verify =
                ["verify-attestation", "--key", "key.pem", "--type", kind, "--allow-http-registry", NO_LOG[0], &image];
            cosign(&sandbox, &verify).ok();
        }
    }
}

/// rekor-tiles on its POSIX back end. It only writes; a file server gives out its tiles.
struct Rekor {
    sandbox: Sandbox,
    address: String,
    tiles: String,
    _files: Process,
}

impl Rekor {
    fn new() -> Self {
        let sandbox = with_key("ed25519");
        let tiles = free_address();
        sandbox.run(&["keys", "public", "--output", "rekor.pem"]).ok();
        std::fs::create_dir(sandbox.path("log")).unwrap();
        let _files = servers::file_server(&sandbox.path("log"), &tiles);
        Self { sandbox, address: free_address(), tiles, _files }
    }

    fn start(&self) -> Process {
        let mut command = Command::new(format!("{}/rekor-server", tools()));
        command.env_clear().current_dir(self.sandbox.path(""));
        command.args(["serve", "--hostname", "rekor.test", "--storage-dir", "log"]);
        command.args(["--signer-filepath", "data/keys/signing.pem", "--checkpoint-interval", "1s"]);
        command.args(["--http-port", &port(&self.address)]);
        command.args(["--grpc-port", &port(&free_address()), "--http-metrics-port", &port(&free_address())]);
        let server = Process::start(&mut command, &self.sandbox.path("rekor.log"));
        eventually("Rekor", 120, || http("GET", &self.address, "/healthz").filter(|response| response.status == 200));
        server
    }

    fn key(&self) -> String {
        text(self.sandbox.path("rekor.pem"))
    }

    fn section(&self) -> String {
        let address = &self.address;
        let tiles = &self.tiles;
        let key = self.key();
        format!(
            "[rekor]\nurl = 'http://{address}'\nread_url = 'http://{tiles}'\npublic_key = '{key}'\nwait_seconds = 60"
        )
    }

    fn client(&self) -> Sandbox {
        let mut sandbox = Sandbox::new();
        configure(&mut sandbox, &format!("[retry]\nfirst_backoff_ms = 100\nmax_backoff_ms = 500\n{}", self.section()));
        isolate(&mut sandbox);
        sandbox
    }

    fn size(&self) -> u64 {
        let checkpoint = std::fs::read_to_string(self.sandbox.path("log/checkpoint")).unwrap();
        checkpoint.lines().nth(1).unwrap().parse().unwrap()
    }

    /// A Sigstore trusted root with this log alone. The log's id is that which its own entry gives.
    fn trusted_root(&self, entry: &Value) -> String {
        let der: String =
            std::fs::read_to_string(self.key()).unwrap().lines().filter(|line| !line.starts_with('-')).collect();
        let key = json!({"rawBytes": der, "keyDetails": "PKIX_ED25519", "validFor": {"start": "2020-01-01T00:00:00Z"}});
        let log = json!({"baseUrl": "https://rekor.test", "hashAlgorithm": "SHA2_256", "publicKey": key, "logId": entry["logId"]});
        let root = json!({"mediaType": "application/vnd.dev.sigstore.trustedroot+json;version=0.1", "tlogs": [log]});
        self.sandbox.write("root.json", root.to_string())
    }
}

fn port(address: &str) -> String {
    address.rsplit(':').next().unwrap().to_owned()
}

#[test]
#[ignore = "needs rekor-tiles and cosign"]
fn rekor_takes_each_entry_once_whether_it_was_up_down_or_had_its_answer_lost() {
    let rekor = Rekor::new();
    let mut sandbox = rekor.client();
    let server = rekor.start();
    let verify = |sandbox: &Sandbox, bundle: &str, rekor_key: &str| {
        let bundle = text(sandbox.path(bundle));
        let key = text(sandbox.path("key.pem"));
        Sandbox::new().run(&["proof", "verify", &bundle, "--key", &key, "--rekor-key", rekor_key, "--format", "json"])
    };
    let image = export_sample(&sandbox);
    drop(server);
    assert_eq!(verify(&sandbox, "bundle.zip", &rekor.key()).ok().json()["rekorIndex"], 0);
    verify(&sandbox, "bundle.zip", &text(sandbox.path("key.pem"))).exits(1);

    let later = sandbox.numbered_image(0);
    assert_eq!(items(&sandbox.scan(&later)["unattested"]).len(), 1);
    let status = |sandbox: &Sandbox| sandbox.json(&["proof", "status", &later])["rekor"].take();
    assert_eq!(items(&sandbox.json(&["export", &later, "--output", "later.zip"])["unattested"]).len(), 1);
    assert_eq!(status(&sandbox)["status"], json!("deferred"));
    assert_eq!(rekor.size(), 1);
    let _server = rekor.start();
    let worker =
        Process::start(&mut sandbox.command(&["run", "all", "--listen", &free_address()]), &sandbox.path("worker.log"));
    eventually("the deferred submission", 120, || (status(&sandbox)["status"] == "logged").then_some(()));
    drop(worker);
    assert_eq!(sandbox.scan(&later)["unattested"], json!(null));
    export(&sandbox, &later, "later.zip");
    assert_eq!(verify(&sandbox, "later.zip", &rekor.key()).ok().json()["rekorIndex"], json!(1));
    assert_eq!(rekor.size(), 2);

    // With the same key and no memory of the answer, it submits the same signature, and reads its proof from the tiles.
    let mut forgetful = rekor.client();
    forgetful.environment.push(("PROOFLINE_SIGNING_KEY", text(sandbox.path("data/keys/signing.pem"))));
    forgetful.import_samples();
    forgetful.scan(&later);
    export(&forgetful, &later, "bundle.zip");
    assert_eq!(verify(&forgetful, "bundle.zip", &rekor.key()).ok().json()["rekorIndex"], json!(1));
    assert_eq!(rekor.size(), 2);

    let attested = sandbox.json(&["attest", &image, "--directory", "signed"]);
    assert_eq!(sandbox.json(&["attest", &image, "--directory", "signed"]), attested);
    assert_eq!(rekor.size(), 6);
    let bundle: Value =
        serde_json::from_slice(&std::fs::read(sandbox.path("signed/score.sigstore.json")).unwrap()).unwrap();
    let root = rekor.trusted_root(&bundle["verificationMaterial"]["tlogEntries"][0]);
    for attested in items(&attested) {
        verify_blob(&sandbox, attested, string(&attested["name"]), "key.pem", &["--trusted-root", &root]).ok();
    }

    let receipt = sandbox.json(&["binary", "submit", "/bin/true"]);
    assert_eq!(receipt["rekor"][0]["key"], receipt["key"]);
    let attested = sandbox.json(&["attest", "--graph", string(&receipt["graphHash"]), "--directory", "signed"]);
    assert!(items(&attested).len() > 1, "{attested}");
    assert_eq!(rekor.size() as usize, 6 + items(&attested).len(), "{attested}");
    for attested in items(&attested) {
        verify_blob(&sandbox, attested, string(&attested["name"]), "key.pem", &["--trusted-root", &root]).ok();
    }
}

#[test]
#[ignore = "needs rekor-tiles"]
fn a_worker_on_kafka_submits_what_was_scored_while_rekor_was_down() {
    let rekor = Rekor::new();
    let mut deployment = crate::kafka::Deployment::on(Sandbox::new(), servers::brokers(), &rekor.section(), 2);
    let _worker = deployment.worker("all", &["all"], "data").ready();
    deployment.sandbox.import_samples();
    let image = deployment.sandbox.numbered_image(0);
    let sandbox = &deployment.sandbox;
    assert_eq!(items(&sandbox.scan(&image)["unattested"]).len(), 1);
    let _server = rekor.start();
    eventually("the deferred submission", 120, || {
        (sandbox.json(&["proof", "status", &image])["rekor"]["status"] == "logged").then_some(())
    });
    export(sandbox, &image, "bundle.zip");
    let verified = sandbox.json(&["proof", "verify", "bundle.zip", "--key", "key.pem", "--rekor-key", &rekor.key()]);
    assert_eq!(verified["rekorIndex"], json!(0));
    assert_eq!(rekor.size(), 1);
}
