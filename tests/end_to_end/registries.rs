//! Pulls from a real registry server, with TLS and a password, which skopeo fills.

use crate::harness::servers::{Process, free_address};
use crate::harness::*;
use proofline_image::registry::{Registries, RegistrySettings};
use proofline_proof::keys::{Algorithm, SigningKey};
use proofline_schemas::Digest;
use serde_json::json;

const PASSWORD: &str = "correct-horse";
/// `me:correct-horse` in base64.
const AUTH: &str = "bWU6Y29ycmVjdC1ob3JzZQ==";

struct Registry {
    host: String,
    _server: Process,
}

impl Registry {
    /// Leaves its authority's certificate in `certs/ca.crt`. Its catalogue comes in pages of two.
    fn start(sandbox: &Sandbox) -> Self {
        let host = free_address();
        let root = text(sandbox.path(""));
        let new = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes";
        let leaf =
            "-CA certs/ca.crt -CAkey ca.key -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE";
        let script = format!(
            "cd {root}; mkdir certs; {new} -subj /CN=ca -keyout ca.key -out certs/ca.crt
             {new} -subj /CN=registry -keyout tls.key -out tls.crt {leaf}; htpasswd -Bbc users me {PASSWORD}"
        );
        tool("sh", &["-ec", &script]);
        let config = json!({
            "version": "0.1",
            "storage": {"filesystem": {"rootdirectory": sandbox.path("storage")}},
            "http": {"addr": host, "tls": {"certificate": sandbox.path("tls.crt"), "key": sandbox.path("tls.key")}},
            "auth": {"htpasswd": {"realm": "test", "path": sandbox.path("users")}},
            "catalog": {"maxentries": 2},
        });
        let config = sandbox.write("registry.yml", config.to_string());
        let mut command = std::process::Command::new("docker-registry");
        command.args(["serve", &config]);
        let server = Process::start(&mut command, &sandbox.path("registry.log"));
        eventually("the registry", 60, || std::net::TcpStream::connect(&host).ok());
        Self { host, _server: server }
    }

    fn push(&self, sandbox: &Sandbox, image: &str, name: &str) -> String {
        let name = format!("{}/{name}", self.host);
        let login = format!("me:{PASSWORD}");
        let options = [
            "-q",
            "--all",
            "--preserve-digests",
            "--dest-creds",
            &login,
            "--dest-cert-dir",
            &text(sandbox.path("certs")),
        ];
        tool("skopeo", &[&["copy"], &options[..], &[image, &format!("docker://{name}")]].concat());
        name
    }

    fn log_in(&self, sandbox: &Sandbox, auth: &str) -> String {
        std::fs::create_dir_all(sandbox.path(".docker")).unwrap();
        sandbox.write(".docker/config.json", json!({"auths": {&self.host: {"auth": auth}}}).to_string())
    }
}

fn trust(sandbox: &mut Sandbox, authority: String) {
    sandbox.environment.push(("PROOFLINE_REGISTRY_CA", authority));
}

#[test]
fn a_pull_gives_the_proof_root_of_the_image_on_disk_and_each_refusal_its_own_message() {
    let mut sandbox = Sandbox::with_samples();
    let on_disk = Sandbox::with_samples();
    let registry = Registry::start(&sandbox);
    let manifests = [("amd64", "2.1-1"), ("arm64", "2.1-2")].map(|(architecture, version)| {
        let mut entry = sandbox.layout.manifest(architecture, &[&debian(&[("libgreet", version)]).gzip()], json!({}));
        entry["platform"] = json!({"os": "linux", "architecture": architecture});
        entry
    });
    let index =
        json!({"schemaVersion": 2, "mediaType": "application/vnd.oci.image.index.v1+json", "manifests": manifests});
    let index = sandbox.layout.blob("index.v1+json", index.to_string().as_bytes());
    let local = sandbox.layout.tag("both", index);
    let remote = registry.push(&sandbox, &local, "team/app:1");

    sandbox.run(&["scan", &remote]).refuses("PROOFLINE_REGISTRY_CA");
    let authority = text(sandbox.path("certs/ca.crt"));
    trust(&mut sandbox, authority);
    sandbox.run(&["scan", &remote]).refuses("needs a login");
    registry.log_in(&sandbox, "bWU6d3Jvbmc=");
    sandbox.run(&["scan", &remote]).refuses("refused the login");
    registry.log_in(&sandbox, AUTH);
    sandbox.run(&["scan", &format!("{remote}0")]).refuses("has no tag 10");
    sandbox.run(&["scan", &remote, "--platform", "linux/s390x"]).refuses("from linux/amd64, linux/arm64");

    let helper = sandbox.write(
        "docker-credential-test",
        format!("#!/bin/sh\n[ \"$1 $(cat)\" = 'get {}' ] && cat secret\n", registry.host),
    );
    tool("chmod", &["+x", &helper]);
    sandbox.write("secret", json!({"Username": "me", "Secret": PASSWORD}).to_string());
    sandbox.write(".docker/config.json", json!({"credHelpers": {&registry.host: "test"}}).to_string());
    sandbox.environment.push(("PATH", format!("{}:/usr/bin:/bin", text(sandbox.path("")))));
    for (platform, version) in [("linux/amd64", "2.1-1"), ("linux/arm64", "2.1-2"), ("linux/arm64", "2.1-2")] {
        let scan = |sandbox: &Sandbox, image| sandbox.json(&["scan", image, "--deterministic", "--platform", platform]);
        let pulled = scan(&sandbox, &remote);
        assert_eq!(column(&pulled["components"], "version"), [version]);
        assert_eq!(pulled["proofRoot"], scan(&on_disk, &local)["proofRoot"]);
    }
    let layer = Digest::of(&debian(&[("libgreet", "2.1-2")]).gzip());
    let log = std::fs::read_to_string(sandbox.path("registry.log")).unwrap();
    assert_eq!(log.matches(&format!("\"GET /v2/team/app/blobs/{layer} ")).count(), 1);
    let leaks = std::process::Command::new("grep")
        .args(["-rlF", "-e", PASSWORD, "-e", AUTH])
        .arg(sandbox.path("data"))
        .output();
    CommandOutput::from(leaks.unwrap()).exits(1);
}

#[cfg(feature = "shared-data")]
#[test]
fn a_real_image_has_one_proof_root_in_a_registry_and_on_disk() {
    let mut sandbox = Sandbox::new();
    let local = crate::real_images::real_image("nginx");
    let registry = Registry::start(&sandbox);
    let authority = text(sandbox.path("certs/ca.crt"));
    registry.log_in(&sandbox, AUTH);
    trust(&mut sandbox, authority);
    let remote = registry.push(&sandbox, &local, "nginx");
    assert_eq!(sandbox.scan(&remote)["proofRoot"], Sandbox::new().scan(&local)["proofRoot"]);
}

#[test]
fn an_attached_sbom_names_a_file_by_hash_and_a_signed_one_stands_in_where_policy_says_so() {
    let mut sandbox = Sandbox::new();
    let program = b"\x7fELF of no package";
    let registry = Registry::start(&sandbox);
    let local =
        sandbox.layout.image("app", &[&debian(&[("libgreet", "1")]).executable("tool", program).gzip()], json!({}));
    let names = ["a:1", "a:2", "b:1", "c:1"].map(|name| registry.push(&sandbox, &local, name));
    let authority = text(sandbox.path("certs/ca.crt"));
    let login = registry.log_in(&sandbox, AUTH);
    let tenant_logins = [("t".into(), login.into())].into();
    let client = Registries::new(RegistrySettings {
        ca_files: vec![authority.clone().into()],
        tenant_logins,
        ..Default::default()
    });
    let remote = client.repository("t", &names[0].parse().unwrap()).unwrap();
    assert_eq!(client.catalogue("t", &registry.host).unwrap().concat(), "abc");
    assert_eq!(remote.tags().unwrap().concat(), "12");

    trust(&mut sandbox, authority);
    let image = remote.image("1", None).unwrap().digest;
    let key = SigningKey::generate(Algorithm::EcdsaP256).unwrap();
    let tool = json!({"name": "tool", "purl": "pkg:cargo/named@1.0.0", "hashes": [{"alg": "SHA-256", "content": Digest::of(program).hex()}]});
    let sbom = json!({"bomFormat": "CycloneDX", "components": [tool, {"purl": "pkg:npm/declared@1.0.0"}]});
    let statement = json!({"subject": [{"digest": {"sha256": image.hex()}}], "predicate": sbom}).to_string();
    let envelope =
        json!(proofline_proof::dsse::sign(&key, proofline_proof::dsse::IN_TOTO_TYPE, statement.into())).to_string();
    for _ in 0..2 {
        remote.push_referrer(image, "application/vnd.dsse.envelope.v1+json", envelope.as_bytes()).unwrap();
    }
    assert_eq!(remote.referrers(image).unwrap().len(), 1);

    let found = |sboms| {
        let policy = sandbox.write("policy.json", json!({"sboms": sboms}).to_string());
        column(&sandbox.json(&["scan", &names[0], "--policy", &policy])["components"], "name").join(" ")
    };
    let stranger = SigningKey::generate(Algorithm::Ed25519).unwrap();
    assert_eq!(found(json!({"trustedKeys": [stranger.public().to_pem()]})), "tool libgreet");
    assert_eq!(found(json!({"bindAttached": true})), "named libgreet");
    assert_eq!(found(json!({"trustedKeys": [key.public().to_pem()]})), "named declared");
}

#[test]
fn a_sweep_fetches_each_layer_once_and_then_follows_only_the_tags_that_moved() {
    let mut sandbox = Sandbox::with_samples();
    let registry = Registry::start(&sandbox);
    let authority = text(sandbox.path("certs/ca.crt"));
    trust(&mut sandbox, authority);
    registry.log_in(&sandbox, AUTH);
    let names = ["team/a:v1", "team/a:v2", "team/b:v1", "team/c:v1", "team/c:nightly", "team/old:v1", "other/d:v1"];
    for (number, name) in names.iter().enumerate() {
        let image = sandbox.numbered_image(number);
        registry.push(&sandbox, &image, name);
    }
    let sweep = |sandbox: &Sandbox| {
        let summary =
            sandbox.json(&["sweep", &format!("{}/team/", registry.host), "--tag", "v*", "--exclude", "**/old:*"]);
        [&summary["scanned"], &summary["skipped"]].map(|count| count.as_u64().unwrap())
    };
    assert_eq!(sweep(&sandbox), [4, 0]);
    let image = sandbox.numbered_image(names.len());
    registry.push(&sandbox, &image, names[0]);
    assert_eq!(sweep(&sandbox), [1, 3]);

    let log = std::fs::read_to_string(sandbox.path("registry.log")).unwrap();
    for scan in items(&sandbox.json(&["score", "list"])) {
        let report = sandbox.json(&["score", "show", string(&scan["scanId"])]);
        for layer in column(&report["entropy"]["layers"], "digest") {
            let is_download = |line: &&str| {
                line.contains("\"GET ") && line.contains(&format!("/blobs/{layer} HTTP")) && line.contains("\" 200 ")
            };
            assert_eq!(log.lines().filter(is_download).count(), 1, "{layer}");
        }
    }
}
