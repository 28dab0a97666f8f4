//! Push notifications, in the format of the CNCF distribution registry.

use super::requests::{allowed_source, publish, request_id};
use crate::commands::scan::Request;
use crate::serve::http::{Answer, Call, Document, Problem, Reply};
use crate::serve::uploads::Scratch;
use proofline_schemas::RequestId;
use proofline_schemas::events::Lane;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

const MAX_EVENTS: usize = 1000;
/// Signatures, attestations and referrers are filed under tags that start so. They are no images.
const ATTACHMENT_TAG: &str = "sha256-";

#[derive(Deserialize, JsonSchema)]
pub struct Notification {
    #[schemars(length(max = MAX_EVENTS))]
    events: Vec<Event>,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default)]
struct Event {
    id: String,
    action: String,
    target: Target,
    request: Origin,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default)]
struct Target {
    repository: String,
    /// Only a manifest has one. The manifests of an index are pushed before it, with none.
    tag: String,
    digest: String,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default)]
struct Origin {
    /// The registry, as whoever pushed named it.
    host: String,
}

#[derive(Deserialize, JsonSchema)]
pub struct HookQuery {
    /// The host to pull from, where that is not the name that images are pushed to.
    registry: Option<String>,
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Pushed {
    image: String,
    /// Absent if it was refused.
    request_id: Option<RequestId>,
    refusal: Option<String>,
}

/// A registry sends an event again until it is taken, and holds back all later ones. So a refusal is in the answer,
/// and not in its status.
pub fn registry(
    call: &Call,
    query: HookQuery,
    Document(Notification { events }): Document<Notification>,
) -> Answer<Reply<Vec<Pushed>>> {
    if events.len() > MAX_EVENTS {
        return Err(Problem::unprocessable(format!("a notification may have {MAX_EVENTS} events")));
    }
    let is_image = |event: &Event| {
        event.action == "push" && !event.target.tag.is_empty() && !event.target.tag.starts_with(ATTACHMENT_TAG)
    };
    let (scratch, mut pushed) = (Scratch::new(&call.site)?, Vec::new());
    for Event { id, target: Target { repository, tag, digest }, request: Origin { host }, .. } in
        events.into_iter().filter(is_image)
    {
        let image = format!("{}/{repository}:{tag}", query.registry.as_ref().unwrap_or(&host));
        // The tag may have moved on by the time that it is pulled.
        let pin = digest.parse().map_err(|error| Problem::unprocessable(format!("{error}")));
        pushed.push(match pin.and_then(|pin| allowed_source(call, &image, Some(pin))) {
            Ok(source) => {
                let (id, request) =
                    (request_id(&call.site.tenant, &(id, &image, digest)), Request { image, ..Request::default() });
                publish(call, &scratch, &request, id, source, Lane::Bulk)?;
                Pushed { image: request.image, request_id: Some(id), refusal: None }
            }
            Err(Problem { detail, .. }) => {
                tracing::warn!(image, detail, "a pushed image is not scanned");
                Pushed { image, request_id: None, refusal: Some(detail) }
            }
        });
    }
    let outcomes = pushed.iter().map(|it| it.refusal.clone().unwrap_or_else(|| it.image.clone()));
    call.subject.set(outcomes.reduce(|all, next| format!("{all}; {next}")));
    Reply::json(&pushed)
}
