//! Shannon entropy over a sliding window, in integers, so that every machine gets the same bits.

use crate::histogram::{self, Histogram};
use proofline_schemas::Score;
use proofline_schemas::entropy::Window;

pub const WINDOW: usize = 4096;
pub const STRIDE: usize = 1024;
pub const OPAQUE_BITS: Score = Score::hundredths(720);

const FRACTION_BITS: u32 = 16;

/// `count × log2(count)`, in units of 2^-16.
static WEIGHTS: [u32; WINDOW + 1] = {
    let (mut table, mut count) = ([0; WINDOW + 1], 2);
    while count <= WINDOW {
        table[count] = ((count as u64 * log2(count as u64) + (1 << 15)) >> 16) as u32;
        count += 1;
    }
    table
};

/// In units of 2^-32. Each squaring of the mantissa gives one more bit.
const fn log2(value: u64) -> u64 {
    let (mut result, mut mantissa, mut bit) = (value.ilog2() as u64, (value as u128) << (62 - value.ilog2()), 0);
    while bit < 32 {
        mantissa = (mantissa * mantissa) >> 62;
        let carry = (mantissa >> 63) as u64;
        (result, mantissa, bit) = (result << 1 | carry, mantissa >> carry, bit + 1);
    }
    result
}

#[inline(always)]
fn bits_per_byte(counts: &Histogram, length: usize) -> Score {
    let spent: u32 = counts.iter().map(|&count| WEIGHTS[usize::from(count).min(WINDOW)]).sum();
    // Inlined with a constant length, the division is a shift.
    let (bits, scale) = (u64::from(WEIGHTS[length].saturating_sub(spent)), (length as u64) << FRACTION_BITS);
    Score::from_millionths(((bits * 1_000_000 + scale / 2) / scale) as i64)
}

/// One window of 1 to [`WINDOW`] bytes.
pub fn single(offset: u64, bytes: &[u8]) -> Window {
    Window { offset, length: bytes.len() as u32, entropy: bits_per_byte(&histogram::of(bytes), bytes.len()) }
}

/// Gives the window that ends with each stride that it is fed.
pub struct Slider {
    strides: [Histogram; WINDOW / STRIDE],
    counts: Histogram,
    fed: u64,
}

impl Slider {
    pub fn new() -> Self {
        Self { strides: [[0; 256]; WINDOW / STRIDE], counts: [0; 256], fed: 0 }
    }

    pub fn feed(&mut self, stride: &[u8; STRIDE]) -> Option<Window> {
        let entering = histogram::of_stride(stride);
        let leaving = std::mem::replace(&mut self.strides[self.fed as usize % (WINDOW / STRIDE)], entering);
        (0..256).for_each(|value| self.counts[value] = self.counts[value] + entering[value] - leaving[value]);
        self.fed += 1;
        let offset = (self.fed * STRIDE as u64).checked_sub(WINDOW as u64)?;
        Some(Window { offset, length: WINDOW as u32, entropy: bits_per_byte(&self.counts, WINDOW) })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    #[test]
    fn uniform_alphabets_give_whole_bits() {
        for bits in 0..=8 {
            let bytes: Vec<_> = (0..WINDOW).map(|index| (index % (1 << bits)) as u8).collect();
            assert_eq!(single(0, &bytes).entropy, Score::hundredths(100 * bits));
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: proptest::test_runner::RngSeed::Fixed(1), cases: 64, ..Default::default() })]
        #[test]
        fn agrees_with_floating_point(bytes in prop::collection::vec(any::<u8>(), 1..=WINDOW), mask: u8) {
            let bytes: Vec<_> = bytes.iter().map(|byte| byte & mask).collect();
            let share = |value| bytes.iter().filter(|&&byte| byte == value).count() as f64 / bytes.len() as f64;
            let expected: f64 = (0..=255).map(share).filter(|&p| p > 0.0).map(|p| -p * p.log2()).sum();
            prop_assert!((single(0, &bytes).entropy.to_f64() - expected).abs() < 1e-4);
        }
    }
}
