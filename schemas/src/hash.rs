//! Hashes and the identifiers derived from them.

use crate::ParseError;
use sha2::Digest as _;
use std::fmt;

macro_rules! hex_bytes {
    ($(#[$meta:meta])* $name:ident, $length:literal, $prefix:literal, $expected:literal) => {
        $(#[$meta])*
        #[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub struct $name(pub [u8; $length]);

        impl $name {
            /// The hex digits, with no prefix.
            pub fn hex(&self) -> String {
                const_hex::encode(self.0)
            }
        }

        impl crate::text::AsText for $name {
            // Hashes are most of what a rescore writes, so they skip the formatter and the heap.
            fn with_text<T>(&self, show: impl FnOnce(&str) -> T) -> T {
                let mut text = [0; $prefix.len() + $length * 2];
                let (prefix, digits) = text.split_at_mut($prefix.len());
                prefix.copy_from_slice($prefix.as_bytes());
                let _ = const_hex::encode_to_slice(self.0, digits);
                show(std::str::from_utf8(&text).unwrap_or_default())
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
                crate::text::AsText::with_text(self, |text| f.write_str(text))
            }
        }

        impl fmt::Debug for $name {
            fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
                fmt::Display::fmt(self, f)
            }
        }

        impl std::str::FromStr for $name {
            type Err = ParseError;

            fn from_str(text: &str) -> Result<Self, ParseError> {
                let mut bytes = [0; $length];
                text.strip_prefix($prefix)
                    .filter(|digits| digits.len() == $length * 2)
                    .and_then(|digits| const_hex::decode_to_slice(digits, &mut bytes).ok())
                    .ok_or_else(|| ParseError::new(text, $expected))?;
                Ok(Self(bytes))
            }
        }

        serde_as_text!($name);
        json_schema!($name, {"type": "string", "pattern": (format!("^{}[0-9a-fA-F]{{{}}}$", $prefix, $length * 2))});
    };
}

hex_bytes!(
    /// A SHA-256: OCI digests, file hashes, proof nodes and roots.
    Digest, 32, "sha256:", "a digest (sha256: and 64 hex digits)"
);
hex_bytes!(
    /// A BLAKE3 hash: the name of a blob or a graph.
    BlobHash, 32, "blake3:", "a blob hash (blake3: and 64 hex digits)"
);
hex_bytes!(
    /// Names one image analysed one way, for one tenant. Revisions share it.
    ScanId, 16, "", "a scan id (32 hex digits)"
);
hex_bytes!(
    /// Names one request. Every request ends as scored or failed.
    RequestId, 16, "", "a request id (32 hex digits)"
);
hex_bytes!(
    /// The determinism seed that every proof node carries.
    Seed, 32, "", "a seed (64 hex digits)"
);

impl Digest {
    pub fn of(bytes: &[u8]) -> Self {
        Self(sha2::Sha256::digest(bytes).into())
    }

    /// The first half, for identifiers that people read and type.
    pub fn truncated(&self) -> [u8; 16] {
        std::array::from_fn(|index| self.0[index])
    }
}

impl From<sha2::Sha256> for Digest {
    fn from(hasher: sha2::Sha256) -> Self {
        Self(hasher.finalize().into())
    }
}

impl BlobHash {
    pub fn of(bytes: &[u8]) -> Self {
        Self(blake3::hash(bytes).into())
    }

    /// Every hash that is written out in some JSON or Avro.
    pub fn all_in(bytes: &[u8]) -> Vec<Self> {
        const PREFIX: &str = "blake3:";
        const TEXT_BYTES: usize = PREFIX.len() + 64;
        let hash_at = |start: usize| {
            let text = std::str::from_utf8(bytes.get(start..start + TEXT_BYTES)?).ok()?;
            text.parse::<Self>().ok()
        };
        memchr::memmem::find_iter(bytes, PREFIX).filter_map(hash_at).collect()
    }
}
