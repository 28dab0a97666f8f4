//! Images held by the local Docker or Podman daemon, which both export them as `docker save` does.

use crate::{COPY_BUFFER_BYTES, ImageError, LayerStore, limits};
use proofline_schemas::events::{ImageSource, SourceKind};
use std::io::{Read, Write};
use std::path::PathBuf;
use std::time::Duration;

/// The daemon sends nothing until it has gathered the whole image.
const EXPORT_TIMEOUT: Duration = Duration::from_secs(600);
/// The length of an image id as `docker images` prints it.
const SHORT_ID_DIGITS: usize = 12;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Engine {
    Docker,
    Podman,
}

/// The socket that the environment names, or else the first usual one that exists.
pub fn socket(engine: Engine) -> Result<PathBuf, ImageError> {
    let variables = match engine {
        Engine::Docker => ["DOCKER_HOST", "CONTAINER_HOST"],
        Engine::Podman => ["CONTAINER_HOST", "DOCKER_HOST"],
    };
    for variable in variables {
        let address = std::env::var(variable).unwrap_or_default();
        if address.is_empty() {
            continue;
        }
        return match address.strip_prefix("unix://") {
            Some(path) => Ok(PathBuf::from(path)),
            None => Err(ImageError::Invalid(format!(
                "{variable} is not a unix:// socket; for a remote daemon, scan the file that `docker save` writes"
            ))),
        };
    }
    let under = |variable, rest| std::env::var_os(variable).map(|directory| PathBuf::from(directory).join(rest));
    let mut usual: Vec<PathBuf> = Vec::new();
    if engine == Engine::Docker {
        usual.push("/var/run/docker.sock".into());
        usual.extend(under("XDG_RUNTIME_DIR", "docker.sock"));
        usual.extend(under("HOME", ".docker/run/docker.sock"));
    }
    usual.extend(under("XDG_RUNTIME_DIR", "podman/podman.sock"));
    usual.push("/run/podman/podman.sock".into());
    let found = usual.into_iter().find(|path| path.exists());
    found.ok_or_else(|| {
        ImageError::invalid("no Docker or Podman socket was found; start the daemon, or set DOCKER_HOST")
    })
}

/// Saves an image into the layer cache.
pub fn export(socket: PathBuf, name: &str, store: &LayerStore) -> Result<ImageSource, ImageError> {
    let daemon = format!("the daemon at {}", socket.display());
    let unreachable = |error| {
        ImageError::Invalid(format!(
            "cannot reach {daemon}: {}; check that it runs and that you may use it",
            crate::registry::root_cause(error)
        ))
    };
    let builder = crate::registry::client_builder().unix_socket(socket).tls_certs_only([]).timeout(EXPORT_TIMEOUT);
    // With no tag the daemon would export all of the repository's.
    let has_tag = name.rsplit('/').next().is_some_and(|last| last.contains(':'));
    let is_id = name.len() >= SHORT_ID_DIGITS && name.bytes().all(|byte| byte.is_ascii_hexdigit());
    let name = if has_tag || is_id { name.to_owned() } else { format!("{name}:latest") };
    let url = reqwest::Url::parse_with_params("http://localhost/images/get", [("names", &name)])
        .map_err(ImageError::invalid)?;
    let response = builder.build().and_then(|client| client.get(url).send()).map_err(unreachable)?;
    match response.status().as_u16() {
        200 => {}
        404 => {
            return Err(ImageError::Invalid(format!(
                "{daemon} has no image {name:?}; for one in a registry, give its full name, such as docker.io/library/{name}"
            )));
        }
        _ => {
            return Err(ImageError::Invalid(format!(
                "{daemon} answered {} when asked for {name:?}",
                response.status()
            )));
        }
    }
    let mut archive = response.take(limits::LAYER_BYTES);
    let mut buffer = vec![0; COPY_BUFFER_BYTES];
    let cut_short = || ImageError::Invalid(format!("{daemon} cut the export of {name:?} short"));
    let staged = store.stage(|out: &mut dyn Write| {
        loop {
            match archive.read(&mut buffer).map_err(|_| cut_short())? {
                0 => return Ok(()),
                length => out.write_all(&buffer[..length]).map_err(|error| store.cache_error(error))?,
            }
        }
    })?;
    crate::reference::local(SourceKind::Saved, &staged.path.to_string_lossy(), None)
}
