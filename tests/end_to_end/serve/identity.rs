//! OIDC tokens, DPoP and TLS. Another library makes every token, and OpenSSL every certificate.

use super::server::*;
use crate::harness::servers::{Process, file_server, free_address};
use crate::harness::*;
use base64::prelude::*;
use proofline_schemas::{Digest, Timestamp};
use serde_json::{Value, json};
use std::io::{BufRead, BufReader, Write};
use std::process::{Command, Stdio};

const OIDC: &str = "[serve.oidc]\nissuer = 'https://issuer.test'\naudience = 'proofline'\njwks = 'keys.json'\n";

struct Issuer {
    process: Process,
}

fn merged(mut base: Value, changes: Value) -> Value {
    base.as_object_mut().unwrap().extend(changes.as_object().unwrap().clone());
    base.as_object_mut().unwrap().retain(|_, value| !value.is_null());
    base
}

fn hashed(bytes: &[u8]) -> String {
    BASE64_URL_SAFE_NO_PAD.encode(Digest::of(bytes).0)
}

impl Issuer {
    /// Its key `ec` is in `keys.json`.
    fn start(sandbox: &Sandbox) -> Self {
        let script = repository().join("tests/end_to_end/serve/issuer.py");
        let child = Command::new("python3").arg(script).stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        let mut issuer = Self { process: Process { child } };
        sandbox.write("keys.json", json!({"keys": [issuer.key("ec", "P-256")["jwk"]]}).to_string());
        issuer
    }

    fn ask(&mut self, request: Value) -> Value {
        let child = &mut self.process.child;
        writeln!(child.stdin.as_ref().unwrap(), "{request}").unwrap();
        let line = BufReader::new(child.stdout.as_mut().unwrap()).lines().next();
        serde_json::from_str(&line.expect("the issuer has stopped; `make test` installs jwcrypto").unwrap()).unwrap()
    }

    fn key(&mut self, name: &str, kind: &str) -> Value {
        let make = match kind {
            "RSA" | "oct" => json!({"kty": kind, "size": 2048}),
            "Ed25519" => json!({"kty": "OKP", "crv": kind}),
            _ => json!({"kty": "EC", "crv": kind}),
        };
        self.ask(json!({"key": name, "make": make}))
    }

    /// A good token, but for these changes. A null removes a claim.
    fn token(&mut self, key: &str, header: Value, changes: Value) -> String {
        let good = json!({
            "iss": "https://issuer.test", "aud": ["other", "proofline"], "sub": "ci", "exp": Timestamp::now().0 + 600,
            "tenant": "blue", "scope": "openid scanner.catalog.read",
        });
        let header = merged(json!({"alg": "ES256", "kid": key}), header);
        string(&self.ask(json!({"key": key, "header": header, "claims": merged(good, changes)}))).to_owned()
    }
}

#[test]
fn an_oidc_token_is_checked_against_the_key_set_and_each_of_its_claims() {
    let sandbox = Sandbox::new();
    let mut issuer = Issuer::start(&sandbox);
    let server = TestServer::start(sandbox, OIDC);
    let ask = |token: &str| send(server.anonymous("GET", "session").bearer_auth(token));
    let good = issuer.token("ec", json!({}), json!({}));
    let now = Timestamp::now().0;
    let caller = ask(&good).json();
    assert_eq!(caller["name"], "oidc:ci");
    assert_eq!(caller["tenant"], "blue");
    assert_eq!(caller["scopes"], json!(["scanner.catalog.read"]));
    let other_spelling = json!({"scope": null, "scp": ["scanner.catalog.read"], "aud": "proofline"});
    ask(&issuer.token("ec", json!({}), other_spelling)).ok();

    for (changes, status, cause) in [
        (json!({"iss": "https://issuer.test/other"}), 401, "another issuer"),
        (json!({"aud": "proofline-staging"}), 401, "another audience"),
        (json!({"aud": null}), 401, "another audience"),
        (json!({"exp": now - 100}), 401, "expired"),
        (json!({"exp": null}), 401, "no expiry"),
        (json!({"nbf": now + 500}), 401, "not valid yet"),
        (json!({"sub": null}), 401, "no subject"),
        (json!({"tenant": null}), 401, "names no tenant"),
        (json!({"tenant": "blue/x"}), 401, "names no tenant"),
        (json!({"cnf": {"kid": "1"}}), 401, "cannot check"),
        (json!({"scope": "scanner.scan scanner.catalog.reader"}), 403, "lacks the scope"),
    ] {
        ask(&issuer.token("ec", json!({}), changes)).refuses(status, cause);
    }
    let secret = issuer.key("shared", "oct");
    let parts = Vec::from_iter(good.split('.'));
    let other_claims = issuer.token("ec", json!({}), json!({"tenant": "default"}));
    issuer.key("stranger", "P-256");
    for forged in [
        issuer.token("stranger", json!({"kid": "ec"}), json!({})),
        format!("{}.{}.", BASE64_URL_SAFE_NO_PAD.encode(r#"{"alg":"none"}"#), parts[1]),
        format!("{}.{}.{}", parts[0], other_claims.split('.').nth(1).unwrap(), parts[2]),
    ] {
        ask(&forged).refuses(401, "no key of the issuer");
    }

    // The issuer changes its keys.
    let keys =
        [("rsa", "RSA"), ("p384", "P-384"), ("ed", "Ed25519")].map(|(name, kind)| issuer.key(name, kind)["jwk"].take());
    server.sandbox.write("keys.json", json!({"keys": [keys[0], keys[1], keys[2], secret["jwk"]]}).to_string());
    let rotated = issuer.token("ed", json!({"alg": "EdDSA"}), json!({}));
    eventually("the new keys", 30, || (ask(&rotated).status == 200).then_some(()));
    for algorithm in ["RS256", "RS384", "RS512", "PS256", "PS384", "PS512"] {
        ask(&issuer.token("rsa", json!({"alg": algorithm}), json!({}))).ok();
    }
    ask(&issuer.token("p384", json!({"alg": "ES384"}), json!({}))).ok();
    ask(&good).refuses(401, "no key of the issuer");
    ask(&issuer.token("shared", json!({"alg": "HS256"}), json!({}))).refuses(401, "no key of the issuer");
}

#[test]
fn a_token_bound_by_dpop_needs_a_fresh_proof_of_this_very_request() {
    let sandbox = Sandbox::new();
    let mut issuer = Issuer::start(&sandbox);
    let server = TestServer::start(sandbox, &format!("{OIDC}require_binding = true"));
    let unbound = issuer.token("ec", json!({}), json!({}));
    send(server.anonymous("GET", "scans").bearer_auth(unbound)).refuses(401, "only tokens bound");
    let thief = issuer.key("thief", "P-256");

    for (kind, algorithm) in [("P-256", "ES256"), ("RSA", "PS256"), ("Ed25519", "EdDSA")] {
        let holder = issuer.key("holder", kind);
        let token = issuer.token("ec", json!({}), json!({"cnf": {"jkt": holder["thumbprint"]}}));
        let mut serial = 0;
        let mut proof = |key: &str, header: Value, changes: Value| {
            serial += 1;
            let claims = json!({"jti": serial.to_string(), "htm": "GET", "htu": server.url_of("scans"), "iat": Timestamp::now().0, "ath": hashed(token.as_bytes())});
            let header = merged(json!({"typ": "dpop+jwt", "alg": algorithm, "jwk": holder["jwk"]}), header);
            string(&issuer.ask(json!({"key": key, "header": header, "claims": merged(claims, changes)}))).to_owned()
        };
        let ask = |method, path, proof: &str| {
            send(server.anonymous(method, path).header("Authorization", format!("DPoP {token}")).header("DPoP", proof))
        };
        let good = proof("holder", json!({}), json!({}));
        send(server.anonymous("GET", "scans").bearer_auth(&token).header("DPoP", &good))
            .refuses(401, "scheme must be DPoP");
        ask("GET", "scans?limit=1", &good).ok();
        ask("GET", "scans", &good).refuses(401, "used before");
        ask("GET", "scans", "").refuses(401, "send one DPoP header");
        for (key, header, changes, cause) in [
            ("holder", json!({"typ": "JWT"}), json!({}), "dpop+jwt"),
            ("holder", json!({}), json!({"htm": "POST"}), "is not for GET"),
            ("holder", json!({}), json!({"htu": server.url_of("feeds")}), "is not for GET"),
            ("holder", json!({}), json!({"iat": Timestamp::now().0 - 300}), "just now"),
            ("holder", json!({}), json!({"ath": hashed(b"another")}), "another token"),
            ("holder", json!({}), json!({"jti": null}), "no jti"),
            ("thief", json!({"alg": "ES256", "jwk": thief["jwk"]}), json!({}), "did not sign"),
            ("thief", json!({"alg": "ES256"}), json!({}), "did not sign"),
        ] {
            ask("GET", "scans", &proof(key, header, changes)).refuses(401, cause);
        }
        let opening = proof("holder", json!({}), json!({"htm": "POST", "htu": server.url_of("session")}));
        ask("POST", "session", &opening).refuses(403, "cannot open a session");
    }
}

#[test]
fn with_a_client_authority_every_route_but_the_health_checks_needs_its_certificate() {
    let sandbox = Sandbox::new();
    let script = r#"
        new() { name=$1; shift; openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=$name -keyout $name.key -out $name.crt "$@"; }
        leaf() { new $1 -CA $2.crt -CAkey $2.key -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE; cat $1.crt $1.key >$1.pem; }
        new ca; new rogue; leaf server ca; leaf first ca; leaf second ca; leaf stranger rogue
        openssl x509 -in first.crt -outform DER -out first.der"#;
    tool("sh", &["-ec", &format!("cd {}; {script}", text(sandbox.path("")))]);
    let mut issuer = Issuer::start(&sandbox);
    let mut server = TestServer::start(
        sandbox,
        &format!("tls = {{certificate = 'server.crt', key = 'server.key', client_ca = 'ca.crt'}}\n{OIDC}"),
    );
    assert!(server.url.starts_with("https://"));
    let read = |name: &str| std::fs::read(server.sandbox.path(name)).unwrap();
    let trusting = || client().tls_certs_only(reqwest::Certificate::from_pem_bundle(&read("ca.crt")).unwrap());
    let client_with =
        |name: &str| trusting().identity(reqwest::Identity::from_pem(&read(name)).unwrap()).build().unwrap();
    let first = client_with("first.pem");
    let second = client_with("second.pem");
    let stranger = client_with("stranger.pem");
    let bound = issuer.token("ec", json!({}), json!({"cnf": {"x5t#S256": hashed(&read("first.der"))}}));
    server.client = trusting().build().unwrap();

    send(server.anonymous("GET", "/healthz")).ok();
    send(server.request("GET", "scans")).refuses(401, "client certificate");
    let url = server.url_of("scans");
    assert!(stranger.get(&url).bearer_auth(&server.token).send().is_err());
    send(first.get(&url)).refuses(401, "send a token");
    let opened = send(first.post(server.url_of("session")).bearer_auth(&server.token)).ok();
    assert!(opened.header("set-cookie").ends_with("; Secure"));
    send(first.get(&url).bearer_auth(&bound)).ok();
    send(second.get(&url).bearer_auth(&bound)).refuses(401, "another client certificate");

    server.remote(&["score", "list", "--server-ca", "rogue.crt"]).refuses("--server-ca names its authority");
    server.remote(&["score", "list", "--server-ca", "ca.crt"]).refuses("needs a client certificate");
    server.remote(&["score", "list", "--server-ca", "ca.crt", "--client-cert", "second.pem"]).ok();
}

#[test]
fn a_key_set_at_a_url_is_read_again_for_a_new_key_and_outlasts_its_issuer() {
    let sandbox = Sandbox::new();
    let address = free_address();
    let mut issuer = Issuer::start(&sandbox);
    let settings = |url: &str| OIDC.replace("keys.json", &format!("{url}/keys.json"));
    let start_with = |url: &str| {
        sandbox.run(&["serve", "--listen", "127.0.0.1:0", "--config", &sandbox.write("try.toml", settings(url))])
    };
    start_with(&format!("http://{address}")).refuses("cannot read the key set");

    let files = file_server(&sandbox.path(""), &address);
    let server = TestServer::start(sandbox, &settings(&format!("http://{address}")));
    let ask = |token: &str| send(server.anonymous("GET", "session").bearer_auth(token));
    let old = issuer.token("ec", json!({}), json!({}));
    ask(&old).ok();
    server.sandbox.write("keys.json", json!({"keys": [issuer.key("next", "P-256")["jwk"]]}).to_string());
    let new = issuer.token("next", json!({}), json!({}));
    eventually("the new key", 30, || (ask(&new).status == 200).then_some(()));

    drop(files);
    eventually("a failed reading", 30, || {
        ask(&old).refuses(401, "no key of the issuer");
        server.log().contains("the last key set stays in use").then_some(())
    });
    ask(&new).ok();
}
