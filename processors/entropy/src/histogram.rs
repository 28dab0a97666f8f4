//! How often each byte occurs. This is where the time of measuring goes.

pub type Histogram = [u16; 256];

pub fn of(bytes: &[u8]) -> Histogram {
    // Runs of one byte are common, and would otherwise wait on a single counter.
    let mut lanes = [[0u16; 256]; 4];
    let (groups, rest) = bytes.as_chunks::<4>();
    for group in groups {
        (0..4).for_each(|lane| lanes[lane][usize::from(group[lane])] += 1);
    }
    rest.iter().for_each(|&byte| lanes[0][usize::from(byte)] += 1);
    std::array::from_fn(|value| lanes[0][value] + lanes[1][value] + lanes[2][value] + lanes[3][value])
}

pub fn of_stride(stride: &[u8; 1024]) -> Histogram {
    #[cfg(target_arch = "x86_64")]
    if is_x86_feature_detected!("avx512bw") && is_x86_feature_detected!("avx512vpopcntdq") {
        #[allow(unsafe_code, reason = "the features were just detected, and docs/performance.md has the gain")]
        return unsafe { by_bit_planes(stride) };
    }
    of(stride)
}

/// The same counts with no store for each byte, which is what bounds the plain loop.
///
/// For each 32 bytes, one word says which of them have a given high nibble, and another a given low one. The count of a
/// byte is the number of bits that its two words share, and sixteen such counts are one instruction.
#[cfg(target_arch = "x86_64")]
#[target_feature(enable = "avx512f,avx512bw,avx512vpopcntdq")]
fn by_bit_planes(stride: &[u8; 1024]) -> Histogram {
    use std::arch::x86_64::*;
    let mut planes = [[0u64; 8]; 16];
    for (block, planes) in stride.as_chunks::<64>().0.iter().zip(&mut planes) {
        let word = |index: usize| i64::from_le_bytes(block.as_chunks().0[index]);
        let bytes = _mm512_setr_epi64(word(0), word(1), word(2), word(3), word(4), word(5), word(6), word(7));
        for (bit, plane) in planes.iter_mut().enumerate() {
            *plane = _mm512_test_epi8_mask(bytes, _mm512_set1_epi8(1 << bit));
        }
    }
    // Lane N of a nibble's vector is about the value N, so it wants a plane inverted where N lacks that bit.
    let inverted = [0x5555, 0x3333, 0x0f0f, 0x00ff].map(|lanes| _mm512_maskz_set1_epi32(lanes, -1));
    let mut counts = [_mm512_setzero_si512(); 16];
    for planes in std::hint::black_box(&planes) {
        for half in [0, 32] {
            let plane =
                |bit: usize| _mm512_xor_si512(_mm512_set1_epi32((planes[bit] >> half) as i32), inverted[bit % 4]);
            let both = |bit: usize| _mm512_and_si512(plane(bit), plane(bit + 1));
            let (low, high) = (_mm512_and_si512(both(0), both(2)), _mm512_and_si512(both(4), both(6)));
            // Read back from memory, a lane is broadcast for free.
            let high: [i32; 16] = bytemuck::must_cast(high);
            for (count, &high) in counts.iter_mut().zip(std::hint::black_box(&high)) {
                *count = _mm512_add_epi32(*count, _mm512_popcnt_epi32(_mm512_and_si512(low, _mm512_set1_epi32(high))));
            }
        }
    }
    // A closure would not be inlined across the target features.
    let mut narrow = [_mm256_setzero_si256(); 16];
    for high in 0..16 {
        narrow[high] = _mm512_cvtepi32_epi16(counts[high]);
    }
    bytemuck::must_cast(narrow)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: proptest::test_runner::RngSeed::Fixed(1), cases: 64, ..Default::default() })]
        #[test]
        fn a_stride_s_counts_are_exact_on_this_processor(bytes in prop::collection::vec(any::<u8>(), 1024), mask: u8) {
            let stride = std::array::from_fn(|index| bytes[index] & mask);
            let counted = std::array::from_fn(|value| stride.iter().filter(|&&byte| usize::from(byte) == value).count() as u16);
            prop_assert_eq!((super::of_stride(&stride), super::of(&stride)), (counted, counted));
        }
    }
}
