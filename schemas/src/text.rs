//! Values that are written as text in both JSON and Avro.

/// How much of a bad text an error repeats.
const MAX_QUOTED_CHARS: usize = 100;

/// A value's text form was not understood.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{found:?} is not {expected}")]
pub struct ParseError {
    found: String,
    expected: &'static str,
}

impl ParseError {
    pub(crate) fn new(found: &str, expected: &'static str) -> Self {
        Self { found: found.chars().take(MAX_QUOTED_CHARS).collect(), expected }
    }
}

/// Turns a file name into text without merging distinct names: a byte that is not UTF-8 becomes U+FFFD and two hex
/// digits. A real U+FFFD is escaped the same way.
pub fn name_from_bytes(bytes: &[u8]) -> String {
    let mut name = String::with_capacity(bytes.len());
    for chunk in bytes.utf8_chunks() {
        if chunk.valid().contains('\u{fffd}') {
            name.push_str(&chunk.valid().replace('\u{fffd}', "\u{fffd}ef\u{fffd}bf\u{fffd}bd"));
        } else {
            name.push_str(chunk.valid());
        }
        for byte in chunk.invalid() {
            name.push_str(&format!("\u{fffd}{byte:02x}"));
        }
    }
    name
}

/// Gives a type the Avro schema of a primitive.
macro_rules! avro_primitive {
    ($name:ty, $schema:ident) => {
        impl apache_avro::AvroSchemaComponent for $name {
            fn get_schema_in_ctxt(
                _: &mut std::collections::HashSet<apache_avro::schema::Name>,
                _: apache_avro::schema::NamespaceRef,
            ) -> apache_avro::Schema {
                apache_avro::Schema::$schema
            }
        }
    };
}

/// Gives a type the JSON Schema that the API's description shows for it.
macro_rules! json_schema {
    ($name:ty, $schema:tt) => {
        impl schemars::JsonSchema for $name {
            fn schema_name() -> std::borrow::Cow<'static, str> {
                stringify!($name).into()
            }

            fn schema_id() -> std::borrow::Cow<'static, str> {
                concat!(module_path!(), "::", stringify!($name)).into()
            }

            fn json_schema(_: &mut schemars::SchemaGenerator) -> schemars::Schema {
                schemars::json_schema!($schema)
            }
        }
    };
}

pub(crate) trait AsText: std::fmt::Display {
    fn with_text<T>(&self, show: impl FnOnce(&str) -> T) -> T {
        show(&self.to_string())
    }
}

/// Serialises a type through its `Display` and `FromStr`.
macro_rules! serde_as_text {
    ($name:ty) => {
        avro_primitive!($name, String);

        impl serde::Serialize for $name {
            fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                $crate::text::AsText::with_text(self, |text| serializer.serialize_str(text))
            }
        }

        impl<'de> serde::Deserialize<'de> for $name {
            fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                deserializer.deserialize_str($crate::text::TextVisitor(std::marker::PhantomData))
            }
        }
    };
}

pub(crate) struct TextVisitor<T>(pub std::marker::PhantomData<T>);

impl<T: std::str::FromStr<Err = ParseError>> serde::de::Visitor<'_> for TextVisitor<T> {
    type Value = T;

    fn expecting(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.write_str("a string")
    }

    fn visit_str<E: serde::de::Error>(self, text: &str) -> Result<T, E> {
        text.parse().map_err(E::custom)
    }
}

/// An enum that is a string on the wire. Avro's own enums forbid hyphens and make a new symbol a breaking change.
macro_rules! text_enum {
    ($(#[$meta:meta])* pub enum $name:ident { $($(#[$variant_meta:meta])* $variant:ident = $text:literal,)+ }) => {
        $(#[$meta])*
        #[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub enum $name { $($(#[$variant_meta])* $variant,)+ }

        impl $name {
            pub const ALL: &[Self] = &[$(Self::$variant),+];

            pub const fn as_str(self) -> &'static str {
                match self { $(Self::$variant => $text,)+ }
            }
        }

        impl std::fmt::Display for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
                f.pad(self.as_str())
            }
        }

        impl std::str::FromStr for $name {
            type Err = $crate::ParseError;

            fn from_str(text: &str) -> Result<Self, Self::Err> {
                match text {
                    $($text => Ok(Self::$variant),)+
                    _ => Err($crate::ParseError::new(text, concat!("one of:", $(" ", $text),+))),
                }
            }
        }

        impl $crate::text::AsText for $name {
            fn with_text<T>(&self, show: impl FnOnce(&str) -> T) -> T {
                show(self.as_str())
            }
        }

        serde_as_text!($name);
        json_schema!($name, {"type": "string", "enum": [$($text),+]});
    };
}

#[cfg(test)]
mod tests {
    use super::name_from_bytes;

    #[test]
    fn names_that_are_not_utf8_stay_distinct() {
        assert_eq!(name_from_bytes("café\\x2d".as_bytes()), "café\\x2d");
        assert_eq!(name_from_bytes(b"caf\xe9"), "caf\u{fffd}e9");
        assert_ne!(name_from_bytes(b"caf\xe9"), name_from_bytes("caf\u{fffd}e9".as_bytes()));
    }
}
