//! Scans the images that a registry says were pushed to it.

use super::submission::{allowed_source, idempotent_request_id, publish};
use crate::call::{Call, Document};
use crate::problem::{Answer, Problem};
use crate::reply::Reply;
use crate::route::Route;
use crate::uploads::Scratch;
use proofline_api::access::Scope;
use proofline_api::hooks::{MAX_EVENTS, Notification, Pushed, RegistryEvent};
use proofline_api::scans::ScanRequest;
use proofline_schemas::events::{ImageSource, Lane};
use schemars::JsonSchema;
use serde::Deserialize;

/// Signatures, attestations and referrers are filed under tags that start so. They are no images.
const ATTACHMENT_TAG: &str = "sha256-";

pub fn routes() -> Vec<Route> {
    vec![
        Route::post("hooks_registry", "hooks/registry", Scope::Scan, registry)
            .summary("Scan the images in a registry's push notification"),
    ]
}

#[derive(Deserialize, JsonSchema)]
struct HookQuery {
    /// The host to pull from, where that is not the name that images are pushed to.
    registry: Option<String>,
}

/// A registry sends an event again until it is taken, and holds back all later ones. So a refusal is in the answer,
/// and not in its status.
fn registry(
    call: &Call,
    query: HookQuery,
    Document(notification): Document<Notification>,
) -> Answer<Reply<Vec<Pushed>>> {
    if notification.events.len() > MAX_EVENTS {
        return Err(Problem::unprocessable(format!("a notification may have {MAX_EVENTS} events")));
    }
    let scratch = Scratch::new(&call.instance)?;
    let mut pushed = Vec::new();
    for event in notification.events.iter().filter(|event| is_push_of_an_image(event)) {
        let host = query.registry.as_ref().unwrap_or(&event.request.host);
        let image = format!("{host}/{}:{}", event.target.repository, event.target.tag);
        match pinned_source(call, &image, &event.target.digest) {
            Ok(source) => {
                let id = idempotent_request_id(&call.instance.tenant, &(&event.id, &image, &event.target.digest));
                publish(call, &scratch, id, &ScanRequest::of(&image), source, Lane::Bulk)?;
                pushed.push(Pushed { image, request_id: Some(id), refusal: None });
            }
            Err(Problem { detail, .. }) => {
                tracing::warn!(image, detail, "a pushed image is not scanned");
                pushed.push(Pushed { image, request_id: None, refusal: Some(detail) });
            }
        }
    }
    if !pushed.is_empty() {
        let outcomes: Vec<_> = pushed.iter().map(|push| push.refusal.as_deref().unwrap_or(&push.image)).collect();
        call.subject.set(Some(outcomes.join("; ")));
    }
    Reply::json(&pushed)
}

fn is_push_of_an_image(event: &RegistryEvent) -> bool {
    let tag = &event.target.tag;
    event.action == "push" && !tag.is_empty() && !tag.starts_with(ATTACHMENT_TAG)
}

/// The tag may have moved on by the time that it is pulled.
fn pinned_source(call: &Call, image: &str, digest: &str) -> Answer<ImageSource> {
    let pin = digest.parse().map_err(|error| Problem::unprocessable(format!("{error}")))?;
    allowed_source(call, image, Some(pin))
}
