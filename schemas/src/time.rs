//! Instants. Processors have no clock: time arrives in events.

use crate::ParseError;
use jiff::{civil, tz::Offset};
use std::fmt;

/// Whole seconds since 1970, written as RFC 3339 in UTC.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Timestamp(pub i64);

impl Timestamp {
    /// The wall clock. Only commands and the runtime may ask for it.
    pub fn now() -> Self {
        Self(jiff::Timestamp::now().as_second())
    }
}

impl fmt::Display for Timestamp {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let nearest = if self.0 < 0 { jiff::Timestamp::MIN } else { jiff::Timestamp::MAX };
        write!(f, "{}", jiff::Timestamp::from_second(self.0).unwrap_or(nearest))
    }
}

/// Reads RFC 3339. A date or time with no offset is taken as UTC.
impl std::str::FromStr for Timestamp {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        text.parse::<jiff::Timestamp>()
            .or_else(|_| Offset::UTC.to_timestamp(text.parse::<civil::DateTime>()?))
            .map(|instant| Self(instant.as_second()))
            .map_err(|_| ParseError::new(text, "a time such as 2025-01-31 or 2025-01-31T12:00:00Z"))
    }
}

impl crate::text::AsText for Timestamp {}
serde_as_text!(Timestamp);
json_schema!(Timestamp, {"type": "string", "format": "date-time"});

#[cfg(test)]
mod tests {
    use super::Timestamp;

    #[test]
    fn offsets_dates_and_fractions_read_as_utc_seconds() {
        for text in ["2024-01-13", "2024-01-13T00:00:00+0000", "2024-01-13T01:00:00.9+01:00", "2024-01-13T00:00:00"] {
            assert_eq!(text.parse::<Timestamp>().unwrap().to_string(), "2024-01-13T00:00:00Z");
        }
    }
}
