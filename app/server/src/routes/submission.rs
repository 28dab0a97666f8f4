//! What the routes that start scans share: request ids, the allow-list, and putting a request on the log.

use crate::call::Call;
use crate::problem::{Answer, Problem};
use crate::uploads::Scratch;
use proofline_api::scans::ScanRequest;
use proofline_image::registry::ImageName;
use proofline_proof::canonical;
use proofline_proof::keys::random_bytes;
use proofline_schemas::events::{ImageSource, Lane, SourceKind};
use proofline_schemas::{Digest, RequestId};
use proofline_service::scan::{self, Submission, Upload};
use proofline_service::sync::lock;
use serde::Serialize;

/// The rest of a request id is a checksum.
const FREE_ID_BYTES: usize = 12;

/// The catalog knows nothing of a request that is still queued, so its id ends in a checksum of whose it is.
fn with_checksum(tenant: &str, mut id: RequestId) -> RequestId {
    let (free, checksum) = id.0.split_at_mut(FREE_ID_BYTES);
    let digest = Digest::of(&[tenant.as_bytes(), free].concat());
    checksum.copy_from_slice(&digest.0[..checksum.len()]);
    id
}

pub fn belongs_to(tenant: &str, id: RequestId) -> bool {
    with_checksum(tenant, id) == id
}

pub fn random_request_id(tenant: &str) -> Answer<RequestId> {
    Ok(with_checksum(tenant, RequestId(random_bytes()?)))
}

/// The same key gives the same id on any server, and the pipeline takes an id once.
pub fn idempotent_request_id(tenant: &str, key: &impl Serialize) -> RequestId {
    with_checksum(tenant, RequestId(canonical::digest(&(tenant, key)).truncated()))
}

/// The one place where a caller's words become something that the server fetches.
pub fn allowed_source(call: &Call, reference: &str, pin: Option<Digest>) -> Answer<ImageSource> {
    let name = match reference.parse::<ImageName>() {
        Ok(name) if is_host(&name.host) => name,
        _ => {
            return Err(Problem::unprocessable(format!(
                "{reference:?} is not an image in a registry. The server reads no local path: upload the image"
            )));
        }
    };
    let ImageName { host, repository, .. } = &name;
    if !call.server.settings().registries_of(&call.instance.tenant).any(|entry| entry.allows(&name)) {
        return Err(Problem::forbidden(format!(
            "{host}/{repository} is not in the server's allow-list; upload the image, or start the server with --allow-registry {host}"
        )));
    }
    let version = match pin {
        Some(digest) => digest.to_string(),
        None => name.version.clone(),
    };
    let separator = if version.contains(':') { '@' } else { ':' };
    let location = format!("{host}/{repository}{separator}{version}");
    // What the pipeline reads must be what was checked.
    let reads_the_same =
        location.parse::<ImageName>().is_ok_and(|again| again.host == *host && again.repository == *repository);
    if !reads_the_same {
        return Err(Problem::unprocessable(format!("{reference:?} can be read in two ways; give its full name")));
    }
    Ok(ImageSource { kind: SourceKind::Registry, location, tag: None })
}

fn is_host(text: &str) -> bool {
    !text.starts_with('.') && reqwest::Url::parse(&format!("https://{text}")).is_ok()
}

pub fn publish(
    call: &Call,
    scratch: &Scratch,
    id: RequestId,
    request: &ScanRequest,
    source: ImageSource,
    lane: Lane,
) -> Answer<()> {
    // The scratch directory is gone by the time that the image is read.
    let submission = Submission { id, request, source, lane, upload: Upload::Always };
    scratch.run(|instance| scan::publish(instance, submission))?;
    if !call.instance.offline {
        lock(&call.server.awaiting_feeds).insert(id, call.instance.tenant.clone());
    }
    Ok(())
}
