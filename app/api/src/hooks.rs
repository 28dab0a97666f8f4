//! Push notifications, in the format of the CNCF distribution registry.

use proofline_schemas::RequestId;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

pub const MAX_EVENTS: usize = 1000;

#[derive(Deserialize, JsonSchema)]
pub struct Notification {
    #[schemars(length(max = MAX_EVENTS))]
    pub events: Vec<RegistryEvent>,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default)]
pub struct RegistryEvent {
    pub id: String,
    pub action: String,
    pub target: Target,
    pub request: Origin,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default)]
pub struct Target {
    pub repository: String,
    /// Only a manifest has one. The manifests of an index are pushed before it, with none.
    pub tag: String,
    pub digest: String,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default)]
pub struct Origin {
    /// The registry, as whoever pushed named it.
    pub host: String,
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Pushed {
    pub image: String,
    /// Absent if it was refused.
    pub request_id: Option<RequestId>,
    pub refusal: Option<String>,
}
