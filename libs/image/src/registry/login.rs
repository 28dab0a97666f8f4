//! Logins from Docker's config file, and from the credential helpers that it names.

use super::name::{DOCKER_HUB, canonical_host};
use base64::prelude::*;
use serde::Deserialize;
use std::collections::BTreeMap;
use std::io::{Read, Seek, Write};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

const HELPER_TIMEOUT: Duration = Duration::from_secs(60);
const HELPER_POLL_INTERVAL: Duration = Duration::from_millis(5);
const MAX_HELPER_BYTES: u64 = 1 << 20;

/// Has no `Debug`, so that it cannot reach a log.
pub enum Login {
    Password { user: String, password: String },
    RefreshToken(String),
    AccessToken(String),
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct ConfigFile {
    auths: Option<BTreeMap<String, Entry>>,
    cred_helpers: Option<BTreeMap<String, String>>,
    creds_store: Option<String>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Entry {
    auth: String,
    #[serde(alias = "Username")]
    username: String,
    #[serde(alias = "Secret")]
    password: String,
    identitytoken: String,
    registrytoken: String,
}

/// Docker's file, then Podman's.
pub fn standard_files() -> Vec<PathBuf> {
    let under = |variable: &str, rest: &str| {
        std::env::var_os(variable).filter(|it| !it.is_empty()).map(|it| PathBuf::from(it).join(rest))
    };
    let mut named = Vec::new();
    named.extend(std::env::var_os("REGISTRY_AUTH_FILE").map(PathBuf::from));
    named.extend(under("DOCKER_CONFIG", "config.json"));
    if !named.is_empty() {
        return named;
    }
    let usual = [
        under("HOME", ".docker/config.json"),
        under("XDG_RUNTIME_DIR", "containers/auth.json"),
        under("HOME", ".config/containers/auth.json"),
    ];
    usual.into_iter().flatten().collect()
}

/// An error says why a login could not be had, and quotes nothing from the file.
pub fn find(files: &[PathBuf], host: &str, repository: &str) -> Result<Option<Login>, String> {
    for file in files {
        let login = in_file(file, host, repository).map_err(|why| format!("{}: {why}", file.display()))?;
        if login.is_some() {
            return Ok(login);
        }
    }
    Ok(None)
}

fn in_file(file: &Path, host: &str, repository: &str) -> Result<Option<Login>, String> {
    let bytes = match std::fs::read(file) {
        Err(error) if error.kind() == std::io::ErrorKind::NotFound => return Ok(None),
        read => read.map_err(|error| error.to_string())?,
    };
    let text = proofline_text::decode_text(&bytes).map_err(|error| error.to_string())?;
    if text.trim().is_empty() {
        return Ok(None);
    }
    let config: ConfigFile =
        serde_json::from_str(&text).map_err(|error| format!("line {} is not valid", error.line()))?;
    let mut helpers = config.cred_helpers.into_iter().flatten();
    let own_helper = helpers.find(|(key, _)| canonical_host(key) == host).map(|(_, helper)| helper);
    let from_helper = match own_helper.or(config.creds_store) {
        Some(helper) if !helper.is_empty() => ask_helper(&helper, host),
        _ => Ok(None),
    };
    if matches!(from_helper, Ok(Some(_))) {
        return from_helper;
    }
    // Of the keys that fit, the one with the longest namespace sorts last.
    for (key, entry) in config.auths.into_iter().flatten().rev() {
        if key_fits(&key, host, repository)
            && let Some(login) = entry.login()?
        {
            return Ok(Some(login));
        }
    }
    from_helper
}

/// Whether a key of `auths` covers a repository. Podman's keys may name a namespace after the host.
fn key_fits(key: &str, host: &str, repository: &str) -> bool {
    let namespace = match key.split_once('/') {
        Some((_, path)) if !key.contains("://") => path.trim_matches('/'),
        _ => "",
    };
    let is_whole_host = ["", "v1", "v2"].contains(&namespace);
    canonical_host(key) == host && (is_whole_host || format!("{repository}/").starts_with(&format!("{namespace}/")))
}

impl Entry {
    fn login(self) -> Result<Option<Login>, String> {
        let Self { auth, username, password, identitytoken, registrytoken } = self;
        let login = if !registrytoken.is_empty() {
            Login::AccessToken(registrytoken)
        } else if !identitytoken.is_empty() {
            Login::RefreshToken(identitytoken)
        } else if !auth.is_empty() {
            decode_auth(&auth).ok_or("its `auth` is not base64 of USER:PASSWORD")?
        } else if username == "<token>" {
            Login::RefreshToken(password)
        } else if !password.is_empty() {
            Login::Password { user: username, password }
        } else {
            return Ok(None);
        };
        Ok(Some(login))
    }
}

fn decode_auth(auth: &str) -> Option<Login> {
    let bytes = BASE64_STANDARD_NO_PAD.decode(auth.replace(['\n', '=', ' '], "")).ok()?;
    let pair = String::from_utf8(bytes).ok()?;
    let (user, password) = pair.split_once(':')?;
    Some(Login::Password { user: user.into(), password: password.trim_end_matches(['\r', '\n']).into() })
}

/// What a credential helper prints when it is asked about a host.
fn run_helper(program: &str, host: &str) -> std::io::Result<String> {
    // A file and not a pipe, so that the helper never waits for us while we wait for it.
    let mut output = tempfile::tempfile()?;
    let mut child = Command::new(program)
        .arg("get")
        .stdin(Stdio::piped())
        .stdout(output.try_clone()?)
        .stderr(Stdio::null())
        .spawn()?;
    let server = if host == DOCKER_HUB { "https://index.docker.io/v1/" } else { host };
    if let Some(mut input) = child.stdin.take() {
        // A helper that exits without reading is judged by what it printed.
        let _ = input.write_all(server.as_bytes());
    }
    let started = Instant::now();
    while child.try_wait()?.is_none() {
        if started.elapsed() > HELPER_TIMEOUT {
            child.kill()?;
            child.wait()?;
            return Err(std::io::ErrorKind::TimedOut.into());
        }
        std::thread::sleep(HELPER_POLL_INTERVAL);
    }
    let mut answer = String::new();
    output.rewind()?;
    output.take(MAX_HELPER_BYTES).read_to_string(&mut answer)?;
    Ok(answer)
}

fn ask_helper(helper: &str, host: &str) -> Result<Option<Login>, String> {
    let program = format!("docker-credential-{helper}");
    let answer = run_helper(&program, host).map_err(|error| format!("cannot run {program}: {error}"))?;
    match serde_json::from_str::<Entry>(&answer) {
        Ok(entry) => entry.login(),
        Err(_) if answer.contains("credentials not found") => Ok(None),
        Err(_) => Err(format!("{program} gave no login; run `{program} get` to see why")),
    }
}
