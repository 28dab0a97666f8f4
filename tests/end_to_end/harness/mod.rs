//! Runs the binary in a scratch directory, and makes small images and feeds for it.

pub mod servers;

use proofline_image::testing::{Layer, Layout};
use serde_json::{Value, json};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

pub fn repository() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).ancestors().nth(2).unwrap()
}

pub fn text(path: impl AsRef<Path>) -> String {
    path.as_ref().to_str().unwrap().to_owned()
}

/// Runs another program, which must succeed, and returns what it printed.
#[track_caller]
pub fn tool(program: impl AsRef<std::ffi::OsStr>, arguments: &[&str]) -> String {
    let program = program.as_ref();
    let output = Command::new(program).args(arguments).output();
    let output = output.unwrap_or_else(|error| panic!("{program:?}: {error}; `make test` installs the tools"));
    CommandOutput::from(output).ok().stdout
}

/// Runs one of the independent checks in `tests/oracles`.
#[track_caller]
pub fn oracle(script: &str, arguments: &[&str]) -> String {
    let script = text(repository().join("tests/oracles").join(script));
    let mut python_arguments = vec![script.as_str()];
    python_arguments.extend_from_slice(arguments);
    tool("python3", &python_arguments)
}

/// Polls until `check` gives a value.
#[track_caller]
pub fn eventually<T>(what: &str, seconds: u64, mut check: impl FnMut() -> Option<T>) -> T {
    let deadline = Instant::now() + Duration::from_secs(seconds);
    loop {
        if let Some(value) = check() {
            return value;
        }
        assert!(Instant::now() < deadline, "gave up waiting for {what}");
        std::thread::sleep(Duration::from_millis(200));
    }
}

/// Seeded pseudo-random numbers.
pub struct Rng {
    state: u64,
}

impl Rng {
    pub fn new(seed: u64) -> Self {
        Self { state: seed }
    }

    pub fn below(&mut self, bound: u64) -> u64 {
        self.state = self.state.wrapping_mul(6364136223846793005).wrapping_add(1442695040888963407);
        (self.state >> 33) % bound
    }

    pub fn bytes(&mut self, length: usize) -> Vec<u8> {
        (0..length).map(|_| self.below(256) as u8).collect()
    }
}

#[derive(Debug)]
pub struct CommandOutput {
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

impl From<std::process::Output> for CommandOutput {
    fn from(output: std::process::Output) -> Self {
        Self {
            code: output.status.code(),
            stdout: String::from_utf8_lossy(&output.stdout).into_owned(),
            stderr: String::from_utf8_lossy(&output.stderr).into_owned(),
        }
    }
}

impl CommandOutput {
    #[track_caller]
    pub fn exits(self, code: i32) -> Self {
        assert_eq!(self.code, Some(code), "{}{}", self.stdout, self.stderr);
        self
    }

    #[track_caller]
    pub fn ok(self) -> Self {
        self.exits(0)
    }

    /// Exit 2, and one line that holds `cause`.
    #[track_caller]
    pub fn refuses(self, cause: &str) {
        let Self { stdout, stderr, .. } = self.exits(2);
        assert!(stdout.is_empty(), "{stdout}{stderr}");
        assert_eq!(stderr.lines().count(), 1, "{stdout}{stderr}");
        assert!(stderr.contains(cause), "{stdout}{stderr}");
    }

    #[track_caller]
    pub fn json(&self) -> Value {
        serde_json::from_str(&self.stdout).unwrap_or_else(|error| panic!("{error}: {}{}", self.stdout, self.stderr))
    }
}

/// A scratch directory with a data directory and an OCI layout in it.
pub struct Sandbox {
    pub layout: Layout,
    /// Given to every command.
    pub environment: Vec<(&'static str, String)>,
    /// Cleared only by a test that has pointed every feed at a mirror of its own.
    pub offline: bool,
    root: tempfile::TempDir,
}

impl Sandbox {
    pub fn new() -> Self {
        let root = tempfile::tempdir().unwrap();
        let environment = vec![("PROOFLINE_DATA", text(root.path().join("data")))];
        Self { layout: Layout::create(&root.path().join("layout")), environment, offline: true, root }
    }

    /// With the sample advisories imported.
    pub fn with_samples() -> Self {
        let sandbox = Self::new();
        sandbox.import_samples();
        sandbox
    }

    pub fn import_samples(&self) {
        self.run(&["feeds", "import", &text(repository().join("fixtures/sample/advisories"))]).ok();
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.root.path().join(name)
    }

    /// Writes a file and returns its path.
    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) -> String {
        std::fs::write(self.path(name), content).unwrap();
        text(self.path(name))
    }

    /// `PROOFLINE_TEST_BINARY` names another build to test, such as the release one.
    pub fn command(&self, arguments: &[&str]) -> Command {
        let binary = std::env::var("PROOFLINE_TEST_BINARY").unwrap_or(env!("CARGO_BIN_EXE_proofline").into());
        let mut command = Command::new(binary);
        command.env_clear().env("HOME", self.root.path()).env("PATH", std::env::var_os("PATH").unwrap_or_default());
        command.envs(self.environment.clone()).env("PROOFLINE_OFFLINE", self.offline.to_string()).args(arguments);
        command.current_dir(self.root.path()).stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::piped());
        command
    }

    pub fn run(&self, arguments: &[&str]) -> CommandOutput {
        self.command(arguments).output().unwrap().into()
    }

    #[track_caller]
    pub fn json(&self, arguments: &[&str]) -> Value {
        self.run(&[arguments, &["--format", "json"]].concat()).ok().json()
    }

    /// The report of a deterministic scan.
    #[track_caller]
    pub fn scan(&self, image: &str) -> Value {
        self.json(&["scan", image, "--deterministic"])
    }

    /// Waits until workers have left no event unread. A stage may get one just after it was looked at, so it looks twice.
    pub fn wait_until_idle(&self) {
        let is_idle = || items(&self.json(&["topology", "status"])).iter().all(|stage| stage["lag"] == 0);
        eventually("every stage to be idle", 120, || (is_idle() && is_idle()).then_some(()));
    }

    /// Builds the image that `make run` scans.
    pub fn sample_image(&self) -> String {
        tool(repository().join("fixtures/sample/build"), &[&text(self.path("sample"))]);
        text(self.path("sample"))
    }

    /// An image with a shared base, and a layer of its own that the sample advisories match for most numbers.
    pub fn numbered_image(&mut self, number: usize) -> String {
        let own = debian(&[("libgreet", &format!("2.1-{}", number % 6)), ("libattic", "1:0.1")])
            .file("number", number.to_string());
        let base = debian(&[]).file("usr/share/text", "words ".repeat(9000));
        self.layout.image(&format!("image-{number}"), &[&base.gzip(), &own.gzip()], json!({}))
    }

    /// The file of a blob in the data directory.
    pub fn blob(&self, reference: &str) -> PathBuf {
        let hex = &reference[reference.len() - 64..];
        self.path("data/blobs/blake3").join(&hex[..1]).join(hex)
    }
}

/// Gives `target` the environment variables that are set on `source`.
pub fn copy_environment(source: &Command, target: &mut Command) {
    for (name, value) in source.get_envs() {
        if let Some(value) = value {
            target.env(name, value);
        }
    }
}

/// A layer of Debian 12 with these packages and versions.
pub fn debian(packages: &[(&str, &str)]) -> Layer {
    let stanza = |(name, version): &(&str, &str)| {
        format!("Package: {name}\nStatus: install ok installed\nVersion: {version}\n\n")
    };
    let status: String = packages.iter().map(stanza).collect();
    Layer::default().file("etc/os-release", "ID=debian\nVERSION_ID=12\n").file("var/lib/dpkg/status", status)
}

/// An OSV record of an unfixed flaw in Debian 12, with a CVSS base score of 7.5.
pub fn advisory(id: &str, package: &str) -> Value {
    json!({
        "id": id, "modified": "2001-01-01T00:00:00Z", "summary": "A sample",
        "severity": [{"type": "CVSS_V3", "score": "CVSS:3.1/AV:N/AC:L/PR:N/UI:N/S:U/C:N/I:N/A:H"}],
        "affected": [{
            "package": {"ecosystem": "Debian:12", "name": package},
            "ranges": [{"type": "ECOSYSTEM", "events": [{"introduced": "0"}]}],
        }],
    })
}

pub fn epss(day: u32, rows: &[(&str, &str)]) -> String {
    let rows: String = rows.iter().map(|(cve, score)| format!("{cve},{score},0.5\n")).collect();
    format!("#model_version:v2023.03.01,score_date:2025-01-{day:02}T00:00:00+0000\ncve,epss,percentile\n{rows}")
}

pub fn items(array: &Value) -> &[Value] {
    array.as_array().unwrap_or_else(|| panic!("not an array: {array}"))
}

pub fn string(value: &Value) -> &str {
    value.as_str().unwrap_or_else(|| panic!("not a string: {value}"))
}

/// One field of each object in an array.
pub fn column<'a>(array: &'a Value, field: &str) -> Vec<&'a str> {
    items(array).iter().map(|item| string(&item[field])).collect()
}

/// The object in an array whose field has this value.
#[track_caller]
pub fn find<'a>(array: &'a Value, field: &str, value: &str) -> &'a Value {
    items(array).iter().find(|item| item[field] == value).unwrap_or_else(|| panic!("no {field} {value} in {array}"))
}
