//! What libraries keep among their constants, and OpenPGP keyrings.

use super::{BareZlib, Decoded, Explainer};
use crate::bytes::{Slice, array, big, little};
use crypto_bigint::{NonZero, U256};
use std::ops::Range;

/// A run of numbers is a table from this many bytes on. Noise passes for one with a chance below 2^-64.
const MIN_TABLE_BYTES: u64 = 512;
const POINT_BYTES: usize = 64;
const MAX_TABLE_BYTES: u64 = 16 << 20;
const MAX_EMBEDDED_STREAMS: usize = 1000;
/// No key, signature or user id is larger.
const MAX_PACKET_BYTES: u64 = 8192;

/// Zero, or of a magnitude within 2^±511 for a double and 2^±32 for a float. At least half of all random numbers are not.
fn is_moderate(number: &[u8]) -> bool {
    let bits = little(number);
    let width = number.len() as u32 * 8;
    let magnitude = bits & (u64::MAX >> (65 - width));
    if magnitude == 0 {
        return true;
    }
    if width == 64 { (magnitude >> 52).abs_diff(1023) <= 511 } else { (magnitude >> 23).abs_diff(127) <= 32 }
}

/// Whether the bytes are a point of NIST P-256 in Montgomery form, as OpenSSL and its forks precompute them. With
/// R = 2^256 the curve's equation becomes Y²R = X³ − 3XR² + bR³.
fn is_on_p256(point: &[u8]) -> bool {
    const PRIME: NonZero<U256> = NonZero::<U256>::new_unwrap(U256::from_be_hex(
        "ffffffff00000001000000000000000000000000ffffffffffffffffffffffff",
    ));
    const R: U256 = U256::from_be_hex("00000000fffffffeffffffffffffffffffffffff000000000000000000000001");
    const MINUS_3_R2: U256 = U256::from_be_hex("fffffff00000000700000000000000030000000d00000002fffffffffffffff6");
    const B_R3: U256 = U256::from_be_hex("0235b811f71efd1b7659afeba66c20513f6360fbbdeb59d695720e1c1768aa42");
    let x = U256::from_le_slice(&point[..32]);
    let y = U256::from_le_slice(&point[32..]);
    let times = |a: U256, b: U256| a.mul_mod_vartime(&b, &PRIME);
    times(times(y, y), R) == times(times(x, x).add_mod(&MINUS_3_R2, &PRIME), x).add_mod(&B_R3, &PRIME)
}

/// The header of an OpenPGP packet.
struct Packet {
    tag: u8,
    header_bytes: usize,
    body_bytes: u64,
}

impl Packet {
    /// `None` for the forms of length that a keyring's small packets never need.
    fn parse(header: [u8; 4]) -> Option<Self> {
        const LEGACY_FORMAT: u8 = 2;
        const CURRENT_FORMAT: u8 = 3;
        let one_byte = u64::from(header[1]);
        let two_bytes = big(&header[1..3]);
        match header[0] >> 6 {
            LEGACY_FORMAT => {
                let tag = header[0] >> 2 & 15;
                match header[0] & 3 {
                    0 => Some(Self { tag, header_bytes: 2, body_bytes: one_byte }),
                    1 => Some(Self { tag, header_bytes: 3, body_bytes: two_bytes }),
                    _ => None,
                }
            }
            CURRENT_FORMAT => {
                let tag = header[0] & 63;
                match header[1] {
                    0..192 => Some(Self { tag, header_bytes: 2, body_bytes: one_byte }),
                    192..224 => Some(Self { tag, header_bytes: 3, body_bytes: two_bytes - (192 << 8) + 192 }),
                    _ => None,
                }
            }
            _ => None,
        }
    }
}

impl Explainer<'_> {
    /// Each opaque part of a section, with its offset. A table may start a little before the first window that it makes opaque.
    fn opaque_parts(&self, section: &Range<u64>) -> impl Iterator<Item = (u64, Vec<u8>)> {
        let first = self.opaque.partition_point(|opaque| opaque.end <= section.start);
        self.opaque[first..].iter().take_while(|opaque| opaque.start < section.end).map(|opaque| {
            let start = opaque.start.saturating_sub(1024).max(section.start).next_multiple_of(POINT_BYTES as u64);
            let length = opaque.end.min(section.end).saturating_sub(start).min(MAX_TABLE_BYTES);
            (start, Slice::new(self.file, start, length).to_vec().unwrap_or_default())
        })
    }

    /// Each kilobyte costs one trial unless it starts with a point.
    pub(super) fn curve_points(&self, section: &Range<u64>) -> Vec<Decoded> {
        let mut found = Vec::new();
        for (start, bytes) in self.opaque_parts(section) {
            for (block, offset) in bytes.chunks(1024).zip((start..).step_by(1024)) {
                let points = block.chunks_exact(POINT_BYTES).take_while(|point| is_on_p256(point)).count();
                found.push(Decoded {
                    range: offset..offset + (points * POINT_BYTES) as u64,
                    reason: "p256-points",
                    opaque_inside: 0,
                });
            }
        }
        found
    }

    /// The tables of numbers and the gzip streams in a section that is neither written nor run.
    pub(super) fn constants(&self, section: &Range<u64>) -> Vec<Decoded> {
        let mut found = Vec::new();
        for (start, bytes) in self.opaque_parts(section) {
            let mut table = |range, reason| found.push(Decoded { range, reason, opaque_inside: 0 });
            for width in [8, 4] {
                let mut run_start = start;
                let numbers = bytes.chunks(width).zip((start..).step_by(width));
                let breaks = numbers.filter(|(number, _)| number.len() < width || !is_moderate(number));
                for run_end in breaks.map(|(_, offset)| offset).chain([start + bytes.len() as u64]) {
                    if run_end >= run_start + MIN_TABLE_BYTES {
                        table(run_start..run_end, "floating-point-table");
                    }
                    run_start = run_end + width as u64;
                }
            }
            let gzip_headers = memchr::memmem::find_iter(&bytes, b"\x1f\x8b\x08").take(MAX_EMBEDDED_STREAMS);
            for at in gzip_headers {
                found.extend(self.streams(start + at as u64..section.end, BareZlib::NotExpected));
            }
        }
        found
    }

    /// Packets (RFC 9580, section 4.2) of public keys, user ids and signatures, which chain to the file's last byte.
    pub(super) fn keyring(&self) -> Option<Vec<Decoded>> {
        let mut offset: u64 = 0;
        while offset < self.file.size() {
            let header = array::<4>(self.file, offset)?;
            let Packet { tag, header_bytes, body_bytes } = Packet::parse(header)?;
            let is_known = match tag {
                // A signature, a public key and a public subkey start with their version.
                2 | 6 | 14 => matches!(header[header_bytes], 3..=6),
                // A trust packet and a user id are short.
                12 | 13 => body_bytes < 512,
                _ => false,
            };
            if !is_known || body_bytes > MAX_PACKET_BYTES {
                return None;
            }
            offset += header_bytes as u64 + body_bytes;
        }
        if offset != self.file.size() {
            return None;
        }
        Some(vec![Decoded { range: 0..offset, reason: "openpgp-keys", opaque_inside: 0 }])
    }
}
