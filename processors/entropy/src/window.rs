//! Shannon entropy over a sliding window, in integers, so that every machine gets the same bits.

use crate::histogram::{self, Histogram, Tally};
use proofline_schemas::Score;
use proofline_schemas::entropy::Window;

pub const WINDOW: usize = 4096;
pub const STRIDE: usize = 1024;
pub const OPAQUE_BITS: Score = Score::hundredths(720);

const FRACTION_BITS: u32 = 16;

/// `count × log2(count)`, in units of 2^-16. Its length makes a bounds check a mask.
static WEIGHTS: [u32; 2 * WINDOW] = {
    let mut table = [0; 2 * WINDOW];
    let mut count = 2;
    while count <= WINDOW {
        table[count] = ((count as u64 * log2(count as u64) + (1 << 15)) >> 16) as u32;
        count += 1;
    }
    table
};

/// In units of 2^-32. Each squaring of the mantissa gives one more bit.
const fn log2(value: u64) -> u64 {
    let mut result = value.ilog2() as u64;
    let mut mantissa = (value as u128) << (62 - value.ilog2());
    let mut bit = 0;
    while bit < 32 {
        mantissa = (mantissa * mantissa) >> 62;
        let carry = (mantissa >> 63) as u64;
        result = result << 1 | carry;
        mantissa >>= carry;
        bit += 1;
    }
    result
}

#[inline(always)]
fn bits_per_byte(counts: &Histogram, length: usize) -> Score {
    let spent: u32 = counts.iter().map(|&count| WEIGHTS[count as usize % WEIGHTS.len()]).sum();
    // Inlined with a constant length, the division is a shift.
    let bits = u64::from(WEIGHTS[length].saturating_sub(spent));
    let scale = (length as u64) << FRACTION_BITS;
    Score::from_millionths(((bits * 1_000_000 + scale / 2) / scale) as i64)
}

/// One window of 1 to [`WINDOW`] bytes.
pub fn single(offset: u64, bytes: &[u8]) -> Window {
    Window { offset, length: bytes.len() as u32, entropy: bits_per_byte(&histogram::of(bytes), bytes.len()) }
}

/// The instructions that bytes are counted with. All give the same counts.
#[derive(Debug, Clone, Copy)]
enum Kernel {
    Plain,
    #[cfg(target_arch = "x86_64")]
    Avx2,
    #[cfg(target_arch = "x86_64")]
    Avx512,
}

impl Kernel {
    /// The best that this processor has comes first.
    fn available() -> impl Iterator<Item = Self> {
        #[cfg(target_arch = "x86_64")]
        let vector = [
            (is_x86_feature_detected!("avx512bw") && is_x86_feature_detected!("avx512vpopcntdq"))
                .then_some(Self::Avx512),
            (is_x86_feature_detected!("avx2") && is_x86_feature_detected!("bmi2")).then_some(Self::Avx2),
        ];
        #[cfg(not(target_arch = "x86_64"))]
        let vector: [Option<Self>; 0] = [];
        vector.into_iter().flatten().chain([Self::Plain])
    }
}

const STRIDES: usize = WINDOW / STRIDE;

/// Gives the window that ends with each stride that it is fed.
pub struct Slider {
    kernel: Kernel,
    tally: Tally,
    /// The counts from the start to the end of each of the last strides. A window's are the difference of two.
    totals: [Histogram; STRIDES],
    fed: u64,
}

impl Slider {
    pub fn new() -> Self {
        let kernel = Kernel::available().next().unwrap_or(Kernel::Plain);
        Self { kernel, tally: Tally::new(), totals: [[0; 256]; STRIDES], fed: 0 }
    }

    #[allow(unsafe_code, reason = "only a kernel that was detected is used, and docs/performance.md has the gain")]
    pub fn feed(&mut self, stride: &[u8; STRIDE]) -> Option<Window> {
        let entropy = match self.kernel {
            Kernel::Plain => self.slide(stride),
            #[cfg(target_arch = "x86_64")]
            Kernel::Avx2 => unsafe { self.slide_with_avx2(stride) },
            #[cfg(target_arch = "x86_64")]
            Kernel::Avx512 => unsafe { self.slide_with_avx512(stride) },
        };
        self.fed += 1;
        let offset = (self.fed * STRIDE as u64).checked_sub(WINDOW as u64)?;
        Some(Window { offset, length: WINDOW as u32, entropy })
    }

    #[inline(always)]
    fn slide(&mut self, stride: &[u8; STRIDE]) -> Score {
        self.tally.add(stride);
        let tally = &self.tally;
        advance(&mut self.totals[self.fed as usize % STRIDES], |value| tally.of(value))
    }

    #[cfg(target_arch = "x86_64")]
    #[target_feature(enable = "avx2,bmi2")]
    fn slide_with_avx2(&mut self, stride: &[u8; STRIDE]) -> Score {
        self.slide(stride)
    }

    #[cfg(target_arch = "x86_64")]
    #[target_feature(enable = "avx512f,avx512bw,avx512vpopcntdq")]
    fn slide_with_avx512(&mut self, stride: &[u8; STRIDE]) -> Score {
        let mut totals = histogram::by_bit_planes(stride);
        let place = self.fed as usize % STRIDES;
        for (total, before) in totals.iter_mut().zip(&self.totals[(place + STRIDES - 1) % STRIDES]) {
            *total = total.wrapping_add(*before);
        }
        advance(&mut self.totals[place], |value| totals[value])
    }
}

/// Replaces the totals at a window's start with those at its end, and gives its entropy.
#[inline(always)]
fn advance(totals: &mut Histogram, at_end: impl Fn(usize) -> u32) -> Score {
    let mut counts = [0; 256];
    for (value, (count, total)) in counts.iter_mut().zip(totals).enumerate() {
        let end = at_end(value);
        *count = end.wrapping_sub(*total);
        *total = end;
    }
    bits_per_byte(&counts, WINDOW)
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
        fn every_kernel_of_this_processor_gives_each_window_as_if_alone(bytes in prop::collection::vec(any::<u8>(), 10 * STRIDE), mask: u8) {
            let bytes: Vec<_> = bytes.iter().map(|byte| byte & mask).collect();
            let alone = bytes.windows(WINDOW).enumerate().step_by(STRIDE).map(|(offset, bytes)| single(offset as u64, bytes));
            let alone: Vec<_> = alone.collect();
            for kernel in Kernel::available() {
                let mut slider = Slider { kernel, ..Slider::new() };
                let slid: Vec<_> = bytes.as_chunks().0.iter().filter_map(|stride| slider.feed(stride)).collect();
                prop_assert_eq!(&slid, &alone, "{:?}", kernel);
            }
        }

        #[test]
        fn agrees_with_floating_point(bytes in prop::collection::vec(any::<u8>(), 1..=WINDOW), mask: u8) {
            let bytes: Vec<_> = bytes.iter().map(|byte| byte & mask).collect();
            let share = |value| bytes.iter().filter(|&&byte| byte == value).count() as f64 / bytes.len() as f64;
            let expected: f64 = (0..=255).map(share).filter(|&p| p > 0.0).map(|p| -p * p.log2()).sum();
            prop_assert!((single(0, &bytes).entropy.to_f64() - expected).abs() < 1e-4);
        }
    }
}
