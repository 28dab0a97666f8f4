//! Images held by the local Docker or Podman daemon, which both export them as `docker save` does.

use crate::{ImageError, LayerStore, limits};
use proofline_schemas::events::{ImageSource, SourceKind};
use std::io::{Read, Write};
use std::path::PathBuf;
use std::time::Duration;

/// The daemon sends nothing until it has gathered the whole image.
const PATIENCE: Duration = Duration::from_secs(600);

/// The socket that the environment names, or else the first usual one that exists.
pub fn socket(prefers_podman: bool) -> Result<PathBuf, ImageError> {
    let mut variables = ["DOCKER_HOST", "CONTAINER_HOST"];
    variables.rotate_left(prefers_podman.into());
    if let Some((variable, address)) =
        variables.iter().find_map(|name| Some((name, std::env::var(name).ok().filter(|it| !it.is_empty())?)))
    {
        let remote = || {
            ImageError::Invalid(format!(
                "{variable} is not a unix:// socket; for a remote daemon, scan the file that `docker save` writes"
            ))
        };
        return address.strip_prefix("unix://").map(PathBuf::from).ok_or_else(remote);
    }
    let under = |variable, rest| std::env::var_os(variable).map(|directory| PathBuf::from(directory).join(rest));
    let docker = [
        Some("/var/run/docker.sock".into()),
        under("XDG_RUNTIME_DIR", "docker.sock"),
        under("HOME", ".docker/run/docker.sock"),
    ];
    let podman = [under("XDG_RUNTIME_DIR", "podman/podman.sock"), Some("/run/podman/podman.sock".into())];
    let found =
        docker.into_iter().filter(|_| !prefers_podman).chain(podman).flatten().find(|path: &PathBuf| path.exists());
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
    let builder = crate::registry::client_builder().unix_socket(socket).tls_certs_only([]).timeout(PATIENCE);
    // With no tag the daemon would export all of the repository's.
    let is_exact = name.rsplit('/').next().is_some_and(|last| last.contains(':'))
        || (name.len() >= 12 && name.bytes().all(|byte| byte.is_ascii_hexdigit()));
    let name = if is_exact { name.to_owned() } else { format!("{name}:latest") };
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
    let (mut archive, mut buffer) = (response.take(limits::LAYER_BYTES), vec![0; 1 << 18]);
    let (path, _) = store.stage(|out: &mut dyn Write| {
        loop {
            match archive
                .read(&mut buffer)
                .map_err(|_| ImageError::Invalid(format!("{daemon} cut the export of {name:?} short")))?
            {
                0 => return Ok(()),
                length => out.write_all(&buffer[..length]).map_err(|error| store.cache_error(error))?,
            }
        }
    })?;
    crate::reference::local(SourceKind::Saved, &path.to_string_lossy(), None)
}
