//! Fixed-point numbers, so that every machine computes the same score.

use crate::ParseError;
use std::fmt;
use std::ops::{Add, Mul, Neg, Sub};

const UNIT: i64 = 1_000_000;
const LARGEST_MAGNITUDE: f64 = 1e6;

/// A number in millionths, rounded half to even at each step. It is a decimal in JSON and a double in Avro.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Score(i64);

impl Score {
    pub const ZERO: Self = Self(0);
    pub const ONE: Self = Self(UNIT);

    pub const fn from_millionths(millionths: i64) -> Self {
        Self(millionths)
    }

    pub const fn hundredths(hundredths: i64) -> Self {
        Self(hundredths * (UNIT / 100))
    }

    pub const fn millionths(self) -> i64 {
        self.0
    }

    /// `part / whole`; zero when `whole` is.
    pub fn ratio(part: u64, whole: u64) -> Self {
        Self::ONE.scaled(part, whole)
    }

    /// `self × numerator / denominator` with a single rounding; zero when the denominator is.
    pub fn scaled(self, numerator: u64, denominator: u64) -> Self {
        Self(divide(i128::from(self.0) * i128::from(numerator), i128::from(denominator)))
    }

    pub fn clamp_unit(self) -> Self {
        self.clamp(Self::ZERO, Self::ONE)
    }

    /// The nearest millionth, or `None` for a value that no score could be.
    pub fn from_f64(value: f64) -> Option<Self> {
        if value.abs() <= LARGEST_MAGNITUDE { Some(Self((value * UNIT as f64).round_ties_even() as i64)) } else { None }
    }

    pub fn to_f64(self) -> f64 {
        self.0 as f64 / UNIT as f64
    }
}

fn divide(numerator: i128, denominator: i128) -> i64 {
    if denominator == 0 {
        return 0;
    }
    let quotient = numerator.div_euclid(denominator);
    let twice_rest = 2 * numerator.rem_euclid(denominator);
    let rounds_up = twice_rest > denominator || (twice_rest == denominator && quotient % 2 != 0);
    let rounded = if rounds_up { quotient + 1 } else { quotient };
    rounded.clamp(i64::MIN.into(), i64::MAX.into()) as i64
}

impl Add for Score {
    type Output = Self;
    fn add(self, other: Self) -> Self {
        Self(self.0.saturating_add(other.0))
    }
}

impl Sub for Score {
    type Output = Self;
    fn sub(self, other: Self) -> Self {
        Self(self.0.saturating_sub(other.0))
    }
}

impl Neg for Score {
    type Output = Self;
    fn neg(self) -> Self {
        Self::ZERO - self
    }
}

impl Mul for Score {
    type Output = Self;
    fn mul(self, other: Self) -> Self {
        Self(divide(i128::from(self.0) * i128::from(other.0), UNIT.into()))
    }
}

impl std::iter::Sum for Score {
    fn sum<I: Iterator<Item = Self>>(scores: I) -> Self {
        scores.fold(Self::ZERO, Add::add)
    }
}

/// The shortest exact decimal. A precision (`{:.2}`) rounds for display, and `{:+}` shows the sign.
impl fmt::Display for Score {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        fmt::Display::fmt(&self.to_f64(), f)
    }
}

impl fmt::Debug for Score {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl std::str::FromStr for Score {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        text.parse().ok().and_then(Self::from_f64).ok_or_else(|| ParseError::new(text, "a decimal number"))
    }
}

avro_primitive!(Score, Double);
json_schema!(Score, {"type": "number"});

impl serde::Serialize for Score {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_f64(self.to_f64())
    }
}

impl<'de> serde::Deserialize<'de> for Score {
    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let value = f64::deserialize(deserializer)?;
        Self::from_f64(value).ok_or_else(|| serde::de::Error::custom(format!("{value} is out of range")))
    }
}

#[cfg(test)]
mod tests {
    use super::Score;

    #[test]
    fn halves_round_to_even() {
        let half = Score::hundredths(50);
        for (millionths, halved) in [(1, 0), (3, 2), (5, 2), (7, 4), (-1, 0), (-3, -2)] {
            assert_eq!(Score::from_millionths(millionths) * half, Score::from_millionths(halved));
        }
        assert_eq!(Score::ratio(2, 3).to_string(), "0.666667");
        assert_eq!(Score::ratio(1, 0), Score::ZERO);
    }

    #[test]
    fn every_score_survives_its_decimal_form() {
        for millionths in -1_000_000..=1_000_000 {
            let score = Score::from_millionths(millionths);
            assert_eq!(Score::from_f64(score.to_f64()), Some(score));
        }
        assert!("NaN".parse::<Score>().is_err());
    }
}
