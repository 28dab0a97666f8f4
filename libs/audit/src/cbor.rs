//! JSON as deterministic CBOR (RFC 8949, section 4.2.1).

use ciborium::Value as Cbor;
use serde_json::Value;

/// The input is JSON that we wrote.
pub fn from_json(json: &[u8]) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(json.len());
    let value = serde_json::from_slice(json).expect("canonical JSON can be read");
    ciborium::into_writer(&convert(value), &mut bytes).expect("a vector has room");
    bytes
}

/// The encoder picks the shortest form of each number and length, so only the order of keys is left to settle.
fn convert(value: Value) -> Cbor {
    match value {
        Value::Null => Cbor::Null,
        Value::Bool(flag) => flag.into(),
        Value::Number(number) => match number.as_i64() {
            Some(integer) => Cbor::from(integer),
            None => Cbor::from(number.as_f64().unwrap_or_default()),
        },
        Value::String(text) => text.into(),
        Value::Array(items) => Cbor::Array(items.into_iter().map(convert).collect()),
        Value::Object(members) => {
            let mut members = Vec::from_iter(members);
            members.sort_by(|(a, _), (b, _)| (a.len(), a).cmp(&(b.len(), b)));
            Cbor::Map(members.into_iter().map(|(key, value)| (key.into(), convert(value))).collect())
        }
    }
}
