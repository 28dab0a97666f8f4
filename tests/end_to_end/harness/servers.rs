//! Real servers on loopback. A server that cannot be started fails the test.

use super::{Sandbox, eventually, repository, text};
use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU32, Ordering};

/// A child process that is killed when this is dropped.
pub struct Process {
    pub child: Child,
}

impl Process {
    /// Its output is appended to `log`.
    pub fn start(command: &mut Command, log: &Path) -> Self {
        let log = std::fs::File::options().create(true).append(true).open(log).unwrap();
        command.stdin(Stdio::null()).stdout(log.try_clone().unwrap()).stderr(log);
        match command.spawn() {
            Ok(child) => Self { child },
            Err(error) => panic!("{:?}: {error}; `make test` installs the servers", command.get_program()),
        }
    }

    /// Asks it to end, and requires that it does so cleanly.
    pub fn stop(&mut self) {
        self.signal("TERM");
        let status = eventually("a process to stop", 60, || self.child.try_wait().unwrap());
        assert_eq!(status.code(), Some(0));
    }

    pub fn signal(&self, name: &str) {
        super::tool("kill", &["-s", name, &self.child.id().to_string()]);
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

/// A port that is free, and below those that the system gives to outgoing connections, which could take it before its server does.
pub fn free_address() -> String {
    static TRIED: AtomicU32 = AtomicU32::new(0);
    let first = std::process::id() % 97 * 103;
    loop {
        let tried = TRIED.fetch_add(1, Ordering::Relaxed);
        let port = 10_000 + (first + tried) % 10_000;
        let address = format!("127.0.0.1:{port}");
        if TcpListener::bind(&address).is_ok() {
            return address;
        }
    }
}

pub struct HttpResponse {
    pub status: u16,
    pub body: String,
}

/// The response to one HTTP request, or `None` if nothing answers.
pub fn http(method: &str, address: &str, path: &str) -> Option<HttpResponse> {
    let mut stream = TcpStream::connect(address).ok()?;
    write!(stream, "{method} {path} HTTP/1.0\r\nHost: {address}\r\nContent-Length: 0\r\n\r\n").ok()?;
    let mut response = String::new();
    stream.read_to_string(&mut response).ok()?;
    let status = response.get(9..12)?.parse().ok()?;
    let (_head, body) = response.split_once("\r\n\r\n")?;
    Some(HttpResponse { status, body: body.to_owned() })
}

/// Runs `deploy/dev/kafka`, for the broker in `directory` or else the default one, and returns its last line.
pub fn dev_kafka(action: &str, directory: Option<&Path>) -> String {
    let mut command = Command::new(repository().join("deploy/dev/kafka"));
    command.arg(action);
    if let Some(directory) = directory {
        command.env("PROOFLINE_KAFKA_DIR", directory);
    }
    let output = super::CommandOutput::from(command.output().unwrap()).ok();
    output.stdout.lines().last().unwrap_or_default().to_owned()
}

/// The broker that the tests share, each under a prefix of its own.
pub fn brokers() -> &'static str {
    static BROKERS: OnceLock<String> = OnceLock::new();
    BROKERS.get_or_init(|| std::env::var("PROOFLINE_TEST_BROKERS").unwrap_or_else(|_| start_broker()))
}

#[cfg(not(feature = "testcontainers"))]
fn start_broker() -> String {
    dev_kafka("start", None)
}

#[cfg(feature = "testcontainers")]
fn start_broker() -> String {
    use testcontainers::core::{IntoContainerPort, WaitFor};
    use testcontainers::{GenericImage, ImageExt, runners::SyncRunner};
    // The image's own settings make it one node that advertises localhost:9092.
    let image =
        GenericImage::new("apache/kafka", "4.4.0").with_wait_for(WaitFor::message_on_stdout("Kafka Server started"));
    std::mem::forget(image.with_mapped_port(9092, 9092.tcp()).start().expect("a container engine is running"));
    "127.0.0.1:9092".to_owned()
}

/// An S3 API server with one bucket, and the config section that names it.
pub fn s3(sandbox: &Sandbox) -> (Process, String) {
    let address = free_address();
    let (host, port) = address.split_once(':').unwrap();
    let mut command = Command::new("moto_server");
    command.args(["-H", host, "-p", port]).env("TMPDIR", text(sandbox.path("")));
    let server = Process::start(&mut command, &sandbox.path("s3.log"));
    eventually("the S3 server", 120, || http("PUT", &address, "/blobs").filter(|response| response.status == 200));
    let options = "allow_http = 'true'\nregion = 'us-east-1'\naccess_key_id = 'test'\nsecret_access_key = 'test'";
    (server, format!("[s3]\nurl = 's3://blobs/proofline'\n[s3.options]\nendpoint = 'http://{address}'\n{options}\n"))
}

/// Serves a directory's files over HTTP. Its log is `files.log` in there.
pub fn file_server(directory: &Path, address: &str) -> Process {
    let (host, port) = address.rsplit_once(':').unwrap();
    let mut command = Command::new("python3");
    command.args(["-m", "http.server", "-b", host, port]).current_dir(directory);
    let server = Process::start(&mut command, &directory.join("files.log"));
    super::eventually("the file server", 60, || http("GET", address, "/"));
    server
}
