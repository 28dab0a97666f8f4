//! How often each byte occurs. This is where the time of measuring goes.

pub type Histogram = [u32; 256];

const LANES: usize = 4;

/// Counts of all the bytes so far. They wrap, so only their differences mean anything.
pub struct Tally {
    /// Runs of one byte are common, and would otherwise wait on a single counter. The spare ones keep the lanes off each
    /// other's cache sets.
    lanes: [[u32; 256 + 16]; LANES],
}

impl Tally {
    pub fn new() -> Self {
        Self { lanes: [[0; _]; _] }
    }

    #[inline(always)]
    pub fn add(&mut self, bytes: &[u8]) {
        let mut count = |lane: usize, byte: u8| {
            let counter = &mut self.lanes[lane % LANES][usize::from(byte)];
            *counter = counter.wrapping_add(1);
        };
        let (groups, rest) = bytes.as_chunks::<16>();
        for group in groups {
            // Taking a 64-bit word apart needs more shifts, and is a tenth slower.
            let (words, _) = group.as_chunks::<4>();
            for word in words.iter().copied().map(u32::from_le_bytes) {
                (0..4).for_each(|place| count(place, (word >> (8 * place)) as u8));
            }
        }
        rest.iter().for_each(|&byte| count(0, byte));
    }

    #[inline(always)]
    pub fn of(&self, value: usize) -> u32 {
        self.lanes.iter().fold(0, |sum, lane| sum.wrapping_add(lane[value]))
    }
}

pub fn of(bytes: &[u8]) -> Histogram {
    let mut tally = Tally::new();
    tally.add(bytes);
    std::array::from_fn(|value| tally.of(value))
}

/// The same counts with no store for each byte, which is what bounds the plain loop.
///
/// For each 32 bytes, one word says which of them have a given high nibble, and another a given low one. The count of a
/// byte is the number of bits that its two words share, and sixteen such counts are one instruction.
#[cfg(target_arch = "x86_64")]
#[target_feature(enable = "avx512f,avx512bw,avx512vpopcntdq")]
pub fn by_bit_planes(stride: &[u8; 1024]) -> Histogram {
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
            let low = _mm512_and_si512(both(0), both(2));
            let high = _mm512_and_si512(both(4), both(6));
            // Read back from memory, a lane is broadcast for free.
            let high: [i32; 16] = bytemuck::must_cast(high);
            for (count, &high) in counts.iter_mut().zip(std::hint::black_box(&high)) {
                *count = _mm512_add_epi32(*count, _mm512_popcnt_epi32(_mm512_and_si512(low, _mm512_set1_epi32(high))));
            }
        }
    }
    bytemuck::must_cast(counts)
}
