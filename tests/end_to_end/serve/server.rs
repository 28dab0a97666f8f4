//! Starts the server on loopback, and calls it.

use crate::harness::servers::Process;
use crate::harness::*;
use reqwest::blocking::{Client, ClientBuilder, RequestBuilder};
use serde_json::{Value, json};

pub const EVERY_SCOPE: &str = "read,scan,export,evidence,audit,metrics,feeds";

pub struct TestServer {
    pub sandbox: Sandbox,
    pub url: String,
    /// Of the default tenant, with every scope.
    pub token: String,
    pub client: Client,
    pub process: Process,
}

pub struct Response {
    pub status: u16,
    pub headers: reqwest::header::HeaderMap,
    pub bytes: Vec<u8>,
}

pub fn client() -> ClientBuilder {
    proofline_tls::install_provider();
    Client::builder().no_proxy().timeout(std::time::Duration::from_secs(300))
}

pub fn send(request: RequestBuilder) -> Response {
    let response = request.send().unwrap();
    Response {
        status: response.status().as_u16(),
        headers: response.headers().clone(),
        bytes: response.bytes().unwrap().into(),
    }
}

impl Response {
    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.bytes).into_owned()
    }

    pub fn header(&self, name: &str) -> &str {
        self.headers.get(name).map_or("", |value| value.to_str().unwrap())
    }

    #[track_caller]
    pub fn ok(self) -> Self {
        assert!((200..300).contains(&self.status), "{}: {}", self.status, self.text());
        self
    }

    #[track_caller]
    pub fn json(self) -> Value {
        serde_json::from_slice(&self.ok().bytes).unwrap()
    }

    /// A problem document with this status, whose detail holds `cause`.
    #[track_caller]
    pub fn refuses(&self, status: u16, cause: &str) {
        assert_eq!(self.status, status, "{}", self.text());
        assert_eq!(self.header("content-type"), "application/problem+json", "{}", self.text());
        let problem: Value = serde_json::from_slice(&self.bytes).unwrap();
        assert!(problem["status"] == status, "{problem}");
        assert!(string(&problem["detail"]).contains(cause), "{problem}");
    }
}

pub fn search_for(name: &str) -> String {
    format!("fleet/find?name={}", name.replace('+', "%2B"))
}

pub fn token(sandbox: &Sandbox, tenant: &str, scopes: &str, expires: &str) -> String {
    let made = sandbox.run(&["token", "create", "test", "--tenant", tenant, "--scope", scopes, "--expires", expires]);
    made.ok().stdout.trim().to_owned()
}

fn launch(sandbox: &Sandbox) -> (Process, String) {
    let log = sandbox.path("serve.log");
    let _ = std::fs::remove_file(&log);
    let mut process = Process::start(&mut sandbox.command(&["serve", "--listen", "127.0.0.1:0"]), &log);
    let url = eventually("the server", 300, || {
        let printed = std::fs::read_to_string(&log).unwrap();
        assert!(process.child.try_wait().unwrap().is_none(), "{printed}");
        let (_, rest) = printed.split_once("Proofline is at ")?;
        let (url, _) = rest.split_once('\n')?;
        Some(url.to_owned())
    });
    (process, url)
}

impl TestServer {
    /// `settings` are the lines of the config file's `[serve]` section.
    pub fn start(mut sandbox: Sandbox, settings: &str) -> Self {
        let rest = std::fs::read_to_string(sandbox.path("config.toml")).unwrap_or_default();
        let rate = if settings.contains("requests_per_second") { "" } else { "requests_per_second = 1000000" };
        let config = sandbox.write("config.toml", format!("{rest}\n[serve]\n{rate}\n{settings}"));
        sandbox.environment.push(("PROOFLINE_CONFIG", config));
        let (process, url) = launch(&sandbox);
        Self {
            token: token(&sandbox, "default", EVERY_SCOPE, "1d"),
            client: client().build().unwrap(),
            sandbox,
            url,
            process,
        }
    }

    /// It must stop cleanly.
    pub fn restart(&mut self) {
        self.process.stop();
        let (process, url) = launch(&self.sandbox);
        self.process = process;
        self.url = url;
    }

    pub fn log(&self) -> String {
        std::fs::read_to_string(self.sandbox.path("serve.log")).unwrap()
    }

    /// The link of the first start.
    pub fn link(&self) -> String {
        self.log().split_whitespace().find(|word| word.contains("/#/sign-in/")).unwrap().to_owned()
    }

    pub fn url_of(&self, path: &str) -> String {
        let prefix = if path.starts_with('/') { "" } else { "/api/v1/scanner/" };
        format!("{}{prefix}{path}", self.url)
    }

    pub fn anonymous(&self, method: &str, path: &str) -> RequestBuilder {
        self.client.request(method.to_uppercase().parse().unwrap(), self.url_of(path))
    }

    pub fn request(&self, method: &str, path: &str) -> RequestBuilder {
        self.anonymous(method, path).bearer_auth(&self.token)
    }

    #[track_caller]
    pub fn get(&self, path: &str) -> Value {
        send(self.request("GET", path)).json()
    }

    pub fn post(&self, path: &str, body: Value) -> Response {
        self.post_bytes(path, body.to_string())
    }

    pub fn post_bytes(&self, path: &str, body: impl Into<Vec<u8>>) -> Response {
        send(self.request("POST", path).body(body.into()))
    }

    #[track_caller]
    pub fn wait_until_searchable(&self, seconds: u64) {
        eventually("the index", seconds, || (send(self.request("GET", "fleet/upgrades")).status == 200).then_some(()));
    }

    /// The fleet, once it has this many scans.
    #[track_caller]
    pub fn wait_for_fleet(&self, count: usize) -> Value {
        eventually("the fleet", 120, || {
            let mut page = self.get("scans");
            if page["total"] == count { Some(page["items"].take()) } else { None }
        })
    }

    /// The last state of a request.
    #[track_caller]
    pub fn outcome(&self, submitted: &Value) -> Value {
        let path = format!("requests/{}", string(&submitted["requestId"]));
        eventually("a request to end", 120, || {
            let state = self.get(&path);
            let has_ended = state["status"] == "succeeded" || state["status"] == "failed";
            if has_ended { Some(state) } else { None }
        })
    }

    /// An OCI layout's one image, as the `upload` of a submission.
    pub fn upload(&self, layout: &str) -> Value {
        let archive = text(self.sandbox.path("upload.tar"));
        tool("tar", &["-C", layout, "-cf", &archive, "."]);
        let uploaded = self.post_bytes("uploads", std::fs::read(archive).unwrap()).json();
        json!({"uploadId": uploaded["uploadId"]})
    }

    /// A command with `--server`, and with no data directory that it could use.
    pub fn remote(&self, arguments: &[&str]) -> CommandOutput {
        let mut command = self.sandbox.command(arguments);
        command
            .env("PROOFLINE_DATA", "/dev/null/none")
            .env("PROOFLINE_SERVER", &self.url)
            .env("PROOFLINE_TOKEN", &self.token);
        command.output().unwrap().into()
    }
}

impl Drop for TestServer {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("The server's log:\n{}", self.log());
        }
    }
}

/// A server with one of everything, and a value for each path parameter that names it.
pub fn populated_server() -> (TestServer, Value) {
    let server = TestServer::start(Sandbox::with_samples(), "");
    let upload = server.upload(&server.sandbox.sample_image());
    let request = server.outcome(&server.post("scans", json!({"upload": upload, "imageRef": "greeter"})).json());
    let scan = string(&request["scanId"]);
    let artifact = server.post("exports", json!({"imageDigest": scan, "format": "cdx-json"})).json();
    let graph = server.post_bytes(&format!("scans/{scan}/graphs?path=/usr/bin/greeter"), "").json();
    let names = json!({
        "id": scan,
        "imageDigest": artifact["imageDigest"],
        "findingId": "SAMPLE-0001",
        "requestId": request["requestId"],
        "artifactId": artifact["artifactId"],
        "hash": graph["graphHash"],
        "symbolId": server.get(&format!("/api/binary/graphs/{}/around", string(&graph["graphHash"])))["focus"]["id"],
    });
    (server, names)
}
