//! Typed values as canonical JSON: in a blob, or inside an event when they are small.

use crate::{BlobError, Blobs};
use proofline_proof::canonical;
use proofline_schemas::{BlobHash, Document};
use serde::{Serialize, de::DeserializeOwned};

/// Leaves room in an event for its other fields.
const MAX_INLINE_BYTES: usize = 192 * 1024;
/// No document that compresses to the inline limit is larger than this.
const MAX_INFLATED_BYTES: usize = 8 << 20;
const COMPRESSION_LEVEL: i32 = 1;

fn parse<T: DeserializeOwned>(hash: BlobHash, json: &[u8]) -> Result<T, BlobError> {
    serde_json::from_slice(json).map_err(|error| BlobError::Malformed { hash, cause: error.to_string() })
}

impl Blobs {
    pub fn put_json<T: Serialize>(&self, value: &T) -> Result<BlobHash, BlobError> {
        self.put(&canonical::to_vec(value))
    }

    pub fn get_json<T: DeserializeOwned>(&self, hash: BlobHash) -> Result<T, BlobError> {
        parse(hash, &self.get(hash)?)
    }

    pub fn put_document<T: Serialize>(&self, value: &T) -> Result<Document, BlobError> {
        let json = canonical::to_vec(value);
        if json.len() <= MAX_INFLATED_BYTES
            && let Ok(packed) = zstd::bulk::compress(&json, COMPRESSION_LEVEL)
            && packed.len() <= MAX_INLINE_BYTES
        {
            return Ok(Document { hash: BlobHash::of(&json), inline: Some(packed.into()) });
        }
        Ok(Document { hash: self.put(&json)?, inline: None })
    }

    pub fn get_document<T: DeserializeOwned>(&self, document: &Document) -> Result<T, BlobError> {
        let expected = document.hash;
        let Some(packed) = &document.inline else { return self.get_json(expected) };
        let json = zstd::bulk::decompress(&packed.0, MAX_INFLATED_BYTES).unwrap_or_default();
        let actual = BlobHash::of(&json);
        if actual != expected {
            return Err(BlobError::Damaged { expected, actual });
        }
        parse(expected, &json)
    }
}

#[cfg(test)]
mod tests {
    use crate::Blobs;
    use proofline_schemas::Digest;

    #[test]
    fn a_small_document_travels_inline_and_a_large_one_as_a_blob() {
        let root = tempfile::tempdir().unwrap();
        let blobs = Blobs::in_directory(root.path());
        for (count, inline) in [(10u32, true), (10_000, false)] {
            let value: Vec<_> = (0..count).map(|number| Digest::of(&number.to_be_bytes())).collect();
            let document = blobs.put_document(&value).unwrap();
            assert_eq!(document.inline.is_some(), inline);
            assert_eq!(blobs.get_document::<Vec<Digest>>(&document).unwrap(), value);
        }
    }
}
