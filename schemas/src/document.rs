//! How an event carries something that may be too large for it.

use crate::BlobHash;
use apache_avro::AvroSchema;
use base64::prelude::*;
use serde::{Deserialize, Serialize};

/// A canonical JSON document, named by its hash. A small one travels in the event; any other is a blob.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, AvroSchema)]
pub struct Document {
    pub hash: BlobHash,
    /// The document compressed with zstd.
    pub inline: Option<Payload>,
}

/// Raw bytes: Avro `bytes`, and base64 in JSON.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Payload(pub bytes::Bytes);

avro_primitive!(Payload, Bytes);
json_schema!(Payload, {"type": "string", "contentEncoding": "base64"});

impl Serialize for Payload {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        if serializer.is_human_readable() {
            serializer.serialize_str(&BASE64_STANDARD.encode(&self.0))
        } else {
            serializer.serialize_bytes(&self.0)
        }
    }
}

impl<'de> Deserialize<'de> for Payload {
    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        if !deserializer.is_human_readable() {
            return bytes::Bytes::deserialize(deserializer).map(Self);
        }
        // DSSE allows either alphabet.
        let text = String::deserialize(deserializer)?;
        let bytes = BASE64_STANDARD.decode(&text).or_else(|_| BASE64_URL_SAFE.decode(&text));
        Ok(Self(bytes.map_err(serde::de::Error::custom)?.into()))
    }
}

impl From<Vec<u8>> for Payload {
    fn from(bytes: Vec<u8>) -> Self {
        Self(bytes.into())
    }
}
