//! Canonical JSON (RFC 8785): the bytes that every hash and signature covers.
//!
//! ```
//! let value = serde_json::json!({"b": 1.0, "a": [1e21, "€"]});
//! assert_eq!(proofline_proof::canonical::to_vec(&value), r#"{"a":[1e+21,"€"],"b":1}"#.as_bytes());
//! ```
//!
//! `serde_json_canonicalizer` is the tests' oracle but is not used here: it allocates for every member, which
//! dominates a rescore, and it silently rounds integers from 2^53.

use proofline_schemas::Digest;
use serde::Serialize;
use serde_json::ser::{CharEscape, CompactFormatter, Formatter};
use std::io::{self, Write};

const LARGEST_EXACT_INTEGER: u128 = (1 << 53) - 1;
const INITIAL_CAPACITY: usize = 512;

/// Fails on an integer that a double cannot hold, and on a map whose keys are not strings.
pub fn try_to_vec<T: Serialize + ?Sized>(value: &T) -> Result<Vec<u8>, serde_json::Error> {
    let mut out = Vec::with_capacity(INITIAL_CAPACITY);
    let formatter = Sorting { out: &mut out, members: Vec::new(), objects: Vec::new(), scratch: Vec::new() };
    value.serialize(&mut serde_json::Serializer::with_formatter(io::sink(), formatter))?;
    Ok(out)
}

/// For Proofline's own types, whose keys are strings and whose integers are counts and sizes below 2^53.
pub fn to_vec<T: Serialize + ?Sized>(value: &T) -> Vec<u8> {
    try_to_vec(value).expect("Proofline's own types have a canonical form")
}

pub fn digest<T: Serialize + ?Sized>(value: &T) -> Digest {
    Digest::of(&to_vec(value))
}

/// Byte offsets of one `"key":value` in the output.
#[derive(Clone, Copy)]
struct Member {
    start: usize,
    key_end: usize,
    end: usize,
    /// The key's first bytes as a number, which orders most keys. `None` unless the key is plain ASCII.
    head: Option<u64>,
}

/// A key's first eight bytes as a big-endian number, if the key is ASCII with no escapes.
#[inline]
fn head_of(key: &[u8]) -> Option<u64> {
    // `&` in place of `&&` keeps this hot loop free of branches.
    let is_plain = key.iter().fold(true, |plain, &byte| plain & byte.is_ascii() & (byte != b'\\'));
    let mut head = 0;
    for (&byte, place) in key.iter().zip((0..8).rev()) {
        head |= u64::from(byte) << (8 * place);
    }
    if is_plain { Some(head) } else { None }
}

/// Writes members as they come, and reorders them in place when their object ends.
struct Sorting<'a> {
    out: &'a mut Vec<u8>,
    members: Vec<Member>,
    /// The index in `members` of each open object's first member.
    objects: Vec<usize>,
    scratch: Vec<u8>,
}

impl Sorting<'_> {
    fn push(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.out.write_all(bytes)
    }

    fn sort_members(&mut self, first: usize) {
        let out = &mut *self.out;
        let members = &mut self.members[first..];
        let Some(start) = members.first().map(|member| member.start) else { return };
        let quoted = |member: &Member| &out[member.start..member.key_end];
        if members.iter().all(|member| member.head.is_some()) {
            let key = |member: &Member| (member.head, &out[member.start + 1..member.key_end - 1]);
            if members.is_sorted_by_key(key) {
                return;
            }
            members.sort_unstable_by_key(key);
        } else {
            // The order is that of the unescaped keys' UTF-16 code units.
            members.sort_by_cached_key(|member| {
                serde_json::from_slice::<String>(quoted(member)).unwrap_or_default().encode_utf16().collect::<Vec<_>>()
            });
        }
        self.scratch.clear();
        for member in members {
            self.scratch.extend_from_slice(&out[member.start..member.end]);
            self.scratch.push(b',');
        }
        self.scratch.pop();
        out[start..].copy_from_slice(&self.scratch);
    }
}

macro_rules! integers {
    ($($method:ident: $type:ty),+) => {$(
        fn $method<W: ?Sized + Write>(&mut self, _: &mut W, value: $type) -> io::Result<()> {
            if !i128::try_from(value).is_ok_and(|value| value.unsigned_abs() <= LARGEST_EXACT_INTEGER) {
                return Err(io::Error::other(format!("{value} is too large for canonical JSON")));
            }
            CompactFormatter.$method(self.out, value)
        }
    )+};
}

macro_rules! unchanged {
    ($($method:ident($($argument:ident: $type:ty),*)),+) => {$(
        fn $method<W: ?Sized + Write>(&mut self, _: &mut W, $($argument: $type),*) -> io::Result<()> {
            CompactFormatter.$method(self.out, $($argument),*)
        }
    )+};
}

impl Formatter for Sorting<'_> {
    integers!(write_i64: i64, write_u64: u64, write_i128: i128, write_u128: u128);
    unchanged!(
        write_null(), write_bool(value: bool), write_i8(value: i8), write_i16(value: i16), write_i32(value: i32),
        write_u8(value: u8), write_u16(value: u16), write_u32(value: u32), begin_string(), end_string(),
        write_string_fragment(text: &str), write_char_escape(escape: CharEscape), begin_array(), end_array(),
        begin_array_value(first: bool)
    );

    fn write_f32<W: ?Sized + Write>(&mut self, writer: &mut W, value: f32) -> io::Result<()> {
        self.write_f64(writer, value.into())
    }

    fn write_f64<W: ?Sized + Write>(&mut self, _: &mut W, value: f64) -> io::Result<()> {
        self.push(ryu_js::Buffer::new().format_finite(value).as_bytes())
    }

    fn write_raw_fragment<W: ?Sized + Write>(&mut self, _: &mut W, fragment: &str) -> io::Result<()> {
        self.push(&try_to_vec(&serde_json::from_str::<serde_json::Value>(fragment)?)?)
    }

    fn begin_object<W: ?Sized + Write>(&mut self, _: &mut W) -> io::Result<()> {
        self.objects.push(self.members.len());
        self.push(b"{")
    }

    fn begin_object_key<W: ?Sized + Write>(&mut self, _: &mut W, first: bool) -> io::Result<()> {
        CompactFormatter.begin_object_key(self.out, first)?;
        self.members.push(Member { start: self.out.len(), key_end: 0, end: 0, head: None });
        Ok(())
    }

    fn begin_object_value<W: ?Sized + Write>(&mut self, _: &mut W) -> io::Result<()> {
        if let Some(member) = self.members.last_mut() {
            member.key_end = self.out.len();
            let key = &self.out[member.start + 1..member.key_end - 1];
            member.head = head_of(key);
        }
        self.push(b":")
    }

    fn end_object_value<W: ?Sized + Write>(&mut self, _: &mut W) -> io::Result<()> {
        if let Some(member) = self.members.last_mut() {
            member.end = self.out.len();
        }
        Ok(())
    }

    fn end_object<W: ?Sized + Write>(&mut self, _: &mut W) -> io::Result<()> {
        let first = self.objects.pop().unwrap_or_default();
        self.sort_members(first);
        self.members.truncate(first);
        self.push(b"}")
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use serde_json::Value;

    fn json() -> impl Strategy<Value = Value> {
        let text = "[a-c\"\\\\\\n\\x01 !é\u{e000}\u{1f600}]{0,4}";
        let leaf = prop_oneof![
            Just(Value::Null),
            any::<i32>().prop_map(Value::from),
            any::<f64>().prop_map(Value::from),
            text.prop_map(Value::from),
        ];
        leaf.prop_recursive(4, 40, 6, move |inner| {
            prop_oneof![
                prop::collection::vec(inner.clone(), 0..5).prop_map(Value::from),
                prop::collection::vec((text, inner), 0..6).prop_map(Value::from_iter),
            ]
        })
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: proptest::test_runner::RngSeed::Fixed(1), ..Default::default() })]
        #[test]
        fn agrees_with_an_independent_canonicaliser(value in json()) {
            prop_assert_eq!(super::to_vec(&value), serde_json_canonicalizer::to_vec(&value).unwrap());
        }
    }

    #[test]
    fn struct_fields_are_sorted_at_every_depth() {
        #[derive(serde::Serialize)]
        struct Pair<T> {
            z: T,
            a: u8,
        }
        assert_eq!(super::to_vec(&Pair { z: Pair { z: "x", a: 1 }, a: 2 }), br#"{"a":2,"z":{"a":1,"z":"x"}}"#);
    }

    #[test]
    fn an_integer_that_would_be_rounded_is_refused() {
        assert_eq!(super::to_vec(&((1u64 << 53) - 1)), b"9007199254740991");
        assert!(super::try_to_vec(&(1u64 << 53)).is_err());
    }

    #[cfg(feature = "shared-data")]
    #[test]
    fn passes_the_rfc_8785_vectors() {
        let shared = std::env::var("PROOFLINE_SHARED").expect("PROOFLINE_SHARED names the shared folder");
        let vectors = std::path::Path::new(&shared).join("data/vectors/rfc8785");
        let inputs: Vec<_> = std::fs::read_dir(vectors.join("input")).unwrap().map(Result::unwrap).collect();
        assert_eq!(inputs.len(), 6);
        for input in inputs {
            let value: Value = serde_json::from_slice(&std::fs::read(input.path()).unwrap()).unwrap();
            assert_eq!(super::to_vec(&value), std::fs::read(vectors.join("output").join(input.file_name())).unwrap());
        }
    }
}
