//! Real servers on loopback. A server that cannot be started fails the test.

use super::{Desk, eventually, repository, text};
use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU32, Ordering};

/// A child process that is killed when this is dropped.
pub struct Process(pub Child);

impl Process {
    /// Its output is appended to `log`.
    pub fn start(command: &mut Command, log: &Path) -> Self {
        let log = std::fs::File::options().create(true).append(true).open(log).unwrap();
        let child = command.stdin(Stdio::null()).stdout(log.try_clone().unwrap()).stderr(log).spawn();
        Self(
            child.unwrap_or_else(|error| {
                panic!("{:?}: {error}; `make test` installs the servers", command.get_program())
            }),
        )
    }

    /// Asks it to end, and requires that it does so cleanly.
    pub fn stop(&mut self) {
        self.signal("TERM");
        assert_eq!(super::eventually("a process to stop", 60, || self.0.try_wait().unwrap()).code(), Some(0));
    }

    pub fn signal(&self, name: &str) {
        super::tool("kill", &["-s", name, &self.0.id().to_string()]);
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = (self.0.kill(), self.0.wait());
    }
}

/// A port that is free, and below those that the system gives to outgoing connections, which could take it before its server does.
pub fn free_address() -> String {
    static TRIED: AtomicU32 = AtomicU32::new(0);
    let next = || 10_000 + (std::process::id() % 97 * 103 + TRIED.fetch_add(1, Ordering::Relaxed)) % 10_000;
    std::iter::repeat_with(|| format!("127.0.0.1:{}", next()))
        .find(|address| TcpListener::bind(address).is_ok())
        .unwrap()
}

/// The status and body of one HTTP request, or `None` if nothing answers.
pub fn http(method: &str, address: &str, path: &str) -> Option<(u16, String)> {
    let (mut stream, mut answer) = (TcpStream::connect(address).ok()?, String::new());
    write!(stream, "{method} {path} HTTP/1.0\r\nHost: {address}\r\nContent-Length: 0\r\n\r\n").ok()?;
    stream.read_to_string(&mut answer).ok()?;
    Some((answer.get(9..12)?.parse().ok()?, answer.split_once("\r\n\r\n")?.1.to_owned()))
}

/// Runs `deploy/dev/kafka`, for the broker in `directory` or else the default one, and returns its last line.
pub fn dev_kafka(action: &str, directory: Option<&Path>) -> String {
    let mut command = Command::new(repository().join("deploy/dev/kafka"));
    command.arg(action).envs(directory.map(|directory| ("PROOFLINE_KAFKA_DIR", directory)));
    super::Ran::from(command.output().unwrap()).ok().stdout.lines().last().unwrap_or_default().to_owned()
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
pub fn s3(desk: &Desk) -> (Process, String) {
    let address = free_address();
    let (host, port) = address.split_once(':').unwrap();
    let mut command = Command::new("moto_server");
    let server =
        Process::start(command.args(["-H", host, "-p", port]).env("TMPDIR", text(desk.path(""))), &desk.path("s3.log"));
    eventually("the S3 server", 120, || http("PUT", &address, "/blobs").filter(|(status, _)| *status == 200));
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
