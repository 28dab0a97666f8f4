//! The events on the log. `topology/topology.toml` says which topic carries which.

mod analysis;
mod attesting;
mod codec;
mod inputs;
mod operations;
mod scoring;

pub use analysis::*;
pub use attesting::*;
pub use codec::{CodecError, Event, MAX_EVENT_BYTES, decode, encode, is};
pub use inputs::*;
pub use operations::*;
pub use scoring::*;

use crate::proof::ProofNode;
use crate::{Digest, RequestId, ScanId};
use apache_avro::AvroSchema;
use serde::{Deserialize, Serialize};

/// One record's value: a header that every event shares, and a body.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, AvroSchema)]
#[avro(namespace = "proofline")]
pub struct Envelope<B: apache_avro::AvroSchemaComponent> {
    pub header: Header,
    pub body: B,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, AvroSchema)]
pub struct Header {
    /// SHA-256 of the canonical JSON of the event's name, context and body. A duplicate has the same id.
    pub id: Digest,
    pub context: Context,
    /// The stage's claim, on events that feed a score.
    pub node: Option<ProofNode>,
    /// The inputs that caused it. They locate evidence, and no hash covers them.
    pub causes: Vec<Position>,
}

/// Whose work an event is.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, AvroSchema)]
#[serde(rename_all = "camelCase")]
pub struct Context {
    /// Empty for what all tenants share, such as feeds.
    pub tenant: String,
    pub lane: Lane,
    pub request_id: Option<RequestId>,
    pub scan_id: Option<ScanId>,
}

impl Context {
    pub fn of_tenant(tenant: &str) -> Self {
        Self { tenant: tenant.to_owned(), lane: Lane::Interactive, request_id: None, scan_id: None }
    }

    pub fn shared() -> Self {
        Self::of_tenant("")
    }
}

text_enum! {
    pub enum Lane {
        Interactive = "interactive",
        Bulk = "bulk",
    }
}

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, AvroSchema)]
pub struct Position {
    pub topic: String,
    pub partition: i32,
    pub offset: i64,
}

impl std::fmt::Display for Position {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        write!(f, "{}/{}@{}", self.topic, self.partition, self.offset)
    }
}

macro_rules! events {
    ($($name:ident $({ $($extra:item)* })?),+ $(,)?) => {
        $(impl Event for $name {
            const NAME: &str = stringify!($name);

            fn codec() -> &'static codec::Codec {
                static CODEC: std::sync::OnceLock<codec::Codec> = std::sync::OnceLock::new();
                CODEC.get_or_init(|| codec::Codec::compiled_in(Self::NAME))
            }

            $($($extra)*)?
        })+

        /// The name of every event.
        pub const NAMES: &[&str] = &[$(stringify!($name)),+];

        /// The schema that each Rust type has today.
        #[cfg(test)]
        fn derived_schemas() -> Vec<(&'static str, apache_avro::Schema)> {
            vec![$((stringify!($name), <Envelope<$name> as AvroSchema>::get_schema())),+]
        }
    };
}

events!(
    ScanRequested,
    ScanPlanned,
    LayerRequested { fn layer(&self) -> Option<Digest> { Some(self.layer.digest) } },
    LayerExtracted { fn layer(&self) -> Option<Digest> { Some(self.layer.digest) } },
    EntropyComputed,
    GraphBuilt,
    FeedImported,
    SnapshotPublished,
    EvidenceAdded,
    PolicyPublished,
    RescoreRequested,
    Assessed,
    FindingsScored,
    ImageScored,
    ScoreConfirmed,
    RootCommitted,
    CheckpointSigned,
    SigningRequested,
    SubmissionRequested,
    LedgerSnapshotTaken,
    ScanRetired,
    RequestFailed,
    DeadLetter,
    DeadLetterRetried,
    TopologyApplied,
);

#[cfg(test)]
mod tests;
