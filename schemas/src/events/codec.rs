//! Avro single-object encoding: two marker bytes, the writer schema's fingerprint, then the datum.

use super::Envelope;
use crate::Digest;
use apache_avro::reader::datum::GenericDatumReader;
use apache_avro::writer::datum::GenericDatumWriter;
use apache_avro::{AvroSchemaComponent, Schema, rabin::Rabin};
use serde::{Serialize, de::DeserializeOwned};

/// Anything larger belongs in the blob store.
pub const MAX_EVENT_BYTES: usize = 256 * 1024;

/// Each event's schemas, oldest first.
pub(super) const FILES: &[(&str, &str)] = include!(concat!(env!("OUT_DIR"), "/avro_files.rs"));

const MARKER: [u8; 2] = [0xc3, 0x01];

/// The marker and a schema's fingerprint.
type Prefix = [u8; 10];

pub trait Event: Serialize + DeserializeOwned + AvroSchemaComponent {
    const NAME: &str;

    #[doc(hidden)]
    fn codec() -> &'static Codec;

    /// The key on topics that are keyed by layer.
    fn layer(&self) -> Option<Digest> {
        None
    }
}

#[derive(Debug, thiserror::Error)]
pub enum CodecError {
    #[error("the record is not a {0} event in any schema that this release knows")]
    UnknownSchema(&'static str),
    #[error("a {event} event of {size} bytes is over the limit of {MAX_EVENT_BYTES}")]
    TooLarge { event: &'static str, size: usize },
    #[error("a {0} event does not fit its schema: {1}")]
    Malformed(&'static str, #[source] apache_avro::Error),
}

/// One writer for an event's newest schema, and one reader for each schema that it ever had.
pub struct Codec {
    prefix: Prefix,
    writer: GenericDatumWriter<'static>,
    current: GenericDatumReader<'static>,
    past: Vec<PastSchema>,
}

/// An older schema, and a reader that resolves it to the newest.
struct PastSchema {
    prefix: Prefix,
    reader: GenericDatumReader<'static>,
}

impl Codec {
    pub(super) fn compiled_in(event: &str) -> Self {
        let texts: Vec<_> = FILES.iter().filter(|(name, _)| *name == event).map(|(_, text)| *text).collect();
        Self::new(&texts).expect("a test checks every compiled-in schema")
    }

    pub(super) fn new(versions: &[&str]) -> Option<Self> {
        // A damaged length must not make the decoder allocate more than an event can hold.
        apache_avro::util::max_allocation_bytes(16 * MAX_EVENT_BYTES);
        let schemas: Vec<_> = versions.iter().map(|text| Schema::parse_str(text).ok()).collect::<Option<_>>()?;
        let (newest, older) = Vec::leak(schemas).split_last()?;
        let mut past = Vec::new();
        for schema in older {
            let reader = GenericDatumReader::builder(schema).reader_schema(newest).build().ok()?;
            past.push(PastSchema { prefix: prefix(schema), reader });
        }
        Some(Self {
            prefix: prefix(newest),
            writer: GenericDatumWriter::builder(newest).human_readable(false).build().ok()?,
            current: GenericDatumReader::builder(newest).human_readable(false).build().ok()?,
            past,
        })
    }

    pub(super) fn write<T: Serialize>(&self, value: &T) -> Result<Vec<u8>, apache_avro::Error> {
        let mut bytes = self.prefix.to_vec();
        self.writer.write_ser(&mut bytes, value)?;
        Ok(bytes)
    }

    pub(super) fn read<T: DeserializeOwned>(&self, bytes: &[u8]) -> Option<Result<T, apache_avro::Error>> {
        let (prefix, mut datum) = bytes.split_first_chunk()?;
        if *prefix == self.prefix {
            return Some(self.current.read_deser(&mut datum));
        }
        // `read_deser` cannot resolve schemas, so an old datum is first rewritten in the newest one.
        let past = self.past.iter().find(|past| past.prefix == *prefix)?;
        let upgraded = past.reader.read_value(&mut datum).and_then(|value| self.writer.write_value_to_vec(value));
        Some(upgraded.and_then(|datum| self.current.read_deser(&mut datum.as_slice())))
    }
}

pub(super) fn prefix(schema: &Schema) -> Prefix {
    let mut prefix = Prefix::default();
    let (marker, fingerprint) = prefix.split_at_mut(MARKER.len());
    marker.copy_from_slice(&MARKER);
    fingerprint.copy_from_slice(&schema.fingerprint::<Rabin>().bytes);
    prefix
}

pub fn encode<E: Event>(envelope: &Envelope<E>) -> Result<Vec<u8>, CodecError> {
    let bytes = E::codec().write(envelope).map_err(|error| CodecError::Malformed(E::NAME, error))?;
    if bytes.len() > MAX_EVENT_BYTES {
        return Err(CodecError::TooLarge { event: E::NAME, size: bytes.len() });
    }
    Ok(bytes)
}

/// Whether the bytes were written with one of `E`'s schemas.
pub fn is<E: Event>(bytes: &[u8]) -> bool {
    let codec = E::codec();
    bytes.starts_with(&codec.prefix) || codec.past.iter().any(|past| bytes.starts_with(&past.prefix))
}

pub fn decode<E: Event>(bytes: &[u8]) -> Result<Envelope<E>, CodecError> {
    let decoded = E::codec().read(bytes).ok_or(CodecError::UnknownSchema(E::NAME))?;
    decoded.map_err(|error| CodecError::Malformed(E::NAME, error))
}
