//! Logins from Docker's config file, and from the credential helpers that it names.

use super::name::{DOCKER_HUB, canonical_host};
use base64::prelude::*;
use serde::Deserialize;
use std::collections::BTreeMap;
use std::io::{Read, Seek, Write};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

const HELPER_PATIENCE: Duration = Duration::from_secs(60);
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
    let named: Vec<_> = std::env::var_os("REGISTRY_AUTH_FILE")
        .map(PathBuf::from)
        .into_iter()
        .chain(under("DOCKER_CONFIG", "config.json"))
        .collect();
    let usual = [
        under("HOME", ".docker/config.json"),
        under("XDG_RUNTIME_DIR", "containers/auth.json"),
        under("HOME", ".config/containers/auth.json"),
    ];
    if named.is_empty() { usual.into_iter().flatten().collect() } else { named }
}

/// An error says why a login could not be had, and quotes nothing from the file.
pub fn find(files: &[PathBuf], host: &str, repository: &str) -> Result<Option<Login>, String> {
    let found = files.iter().find_map(|file| {
        in_file(file, host, repository).map_err(|why| format!("{}: {why}", file.display())).transpose()
    });
    found.transpose()
}

fn in_file(file: &Path, host: &str, repository: &str) -> Result<Option<Login>, String> {
    let bytes = match std::fs::read(file) {
        Err(error) if error.kind() == std::io::ErrorKind::NotFound => return Ok(None),
        read => read.map_err(|error| error.to_string())?,
    };
    let text = proofline_advisories::decode_text(&bytes).map_err(|error| error.to_string())?;
    if text.trim().is_empty() {
        return Ok(None);
    }
    let config: ConfigFile =
        serde_json::from_str(&text).map_err(|error| format!("line {} is not valid", error.line()))?;
    let own_helper = config
        .cred_helpers
        .into_iter()
        .flatten()
        .find(|(key, _)| canonical_host(key) == host)
        .map(|(_, helper)| helper);
    let helped =
        own_helper.or(config.creds_store).filter(|helper| !helper.is_empty()).map(|helper| ask_helper(&helper, host));
    // Podman's keys may name a namespace. The longest that fits sorts last.
    let fits = |key: &str| {
        let namespace =
            key.split_once('/').filter(|_| !key.contains("://")).map_or("", |(_, path)| path.trim_matches('/'));
        canonical_host(key) == host
            && (["", "v1", "v2"].contains(&namespace) || format!("{repository}/").starts_with(&format!("{namespace}/")))
    };
    let stored = config
        .auths
        .into_iter()
        .flatten()
        .rev()
        .filter(|(key, _)| fits(key))
        .find_map(|(_, entry)| entry.login().transpose());
    match (helped, stored) {
        (Some(Ok(Some(login))), _) => Ok(Some(login)),
        (_, Some(stored)) => stored.map(Some),
        (helped, None) => helped.unwrap_or(Ok(None)),
    }
}

impl Entry {
    fn login(self) -> Result<Option<Login>, String> {
        Ok(Some(match self {
            Self { registrytoken, .. } if !registrytoken.is_empty() => Login::AccessToken(registrytoken),
            Self { identitytoken, .. } if !identitytoken.is_empty() => Login::RefreshToken(identitytoken),
            Self { auth, .. } if !auth.is_empty() => {
                let pair = BASE64_STANDARD_NO_PAD
                    .decode(auth.replace(['\n', '=', ' '], ""))
                    .ok()
                    .and_then(|pair| String::from_utf8(pair).ok());
                let (user, password) = pair
                    .as_deref()
                    .and_then(|pair| pair.split_once(':'))
                    .ok_or("its `auth` is not base64 of USER:PASSWORD")?;
                Login::Password { user: user.into(), password: password.trim_end_matches(['\r', '\n']).into() }
            }
            Self { username, password, .. } if username == "<token>" => Login::RefreshToken(password),
            Self { username, password, .. } if !password.is_empty() => Login::Password { user: username, password },
            _ => return Ok(None),
        }))
    }
}

fn ask_helper(helper: &str, host: &str) -> Result<Option<Login>, String> {
    let program = format!("docker-credential-{helper}");
    let run = || {
        // A file and not a pipe, so that the helper never waits for us while we wait for it.
        let mut output = tempfile::tempfile()?;
        let mut child = Command::new(&program)
            .arg("get")
            .stdin(Stdio::piped())
            .stdout(output.try_clone()?)
            .stderr(Stdio::null())
            .spawn()?;
        let server = if host == DOCKER_HUB { "https://index.docker.io/v1/" } else { host };
        let _ = child.stdin.take().map(|mut input| input.write_all(server.as_bytes()));
        let started = Instant::now();
        while child.try_wait()?.is_none() {
            if started.elapsed() > HELPER_PATIENCE {
                child.kill().and_then(|()| child.wait())?;
                return Err(std::io::ErrorKind::TimedOut.into());
            }
            std::thread::sleep(Duration::from_millis(5));
        }
        let mut answer = String::new();
        output.rewind().and_then(|()| output.take(MAX_HELPER_BYTES).read_to_string(&mut answer)).map(|_| answer)
    };
    let answer = run().map_err(|error| format!("cannot run {program}: {error}"))?;
    match serde_json::from_str::<Entry>(&answer) {
        Ok(entry) => entry.login(),
        Err(_) if answer.contains("credentials not found") => Ok(None),
        Err(_) => Err(format!("{program} gave no login; run `{program} get` to see why")),
    }
}
