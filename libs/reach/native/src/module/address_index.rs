//! Sorted addresses that are searched once for each call in a file.

/// A table by the high bits of an address leaves only a few to compare.
pub(super) struct AddressIndex {
    addresses: Vec<u64>,
    shift: u32,
    /// How many addresses lie before each stretch of `1 << shift` bytes from the first.
    before: Vec<u32>,
}

impl AddressIndex {
    pub fn new(addresses: Vec<u64>) -> Self {
        let first = addresses.first().copied().unwrap_or(0);
        let span = addresses.last().map_or(0, |last| last.saturating_sub(first));
        let shift = (span / (addresses.len() as u64 + 1)).checked_ilog2().map_or(0, |bits| bits + 1);
        let mut before = Vec::with_capacity(addresses.len() + 2);
        for (index, address) in addresses.iter().enumerate() {
            let stretch = (address.saturating_sub(first).min(span) >> shift) as usize;
            before.resize(before.len().max(stretch + 1), index as u32);
        }
        before.push(addresses.len() as u32);
        Self { addresses, shift, before }
    }

    /// How many are at or below an address.
    pub fn up_to(&self, address: u64) -> usize {
        let Some(&first) = self.first() else { return 0 };
        let Some(offset) = address.checked_sub(first) else { return 0 };
        let Some(&[from, to, ..]) = self.before.get((offset >> self.shift) as usize..) else { return self.len() };
        from as usize + self[from as usize..to as usize].partition_point(|&other| other <= address)
    }
}

impl std::ops::Deref for AddressIndex {
    type Target = [u64];

    fn deref(&self) -> &[u64] {
        &self.addresses
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: proptest::test_runner::RngSeed::Fixed(1), ..Default::default() })]
        #[test]
        fn agrees_with_counting(numbers in prop::collection::vec((any::<u64>(), 0..64u32), 0..40)) {
            let mut addresses: Vec<_> = numbers.iter().map(|(number, shift)| number >> shift).collect();
            addresses.sort_unstable();
            let index = super::AddressIndex::new(addresses.clone());
            for asked in addresses.iter().flat_map(|&at| [at.wrapping_sub(1), at, at.wrapping_add(1)]).chain([0, u64::MAX]) {
                prop_assert_eq!(index.up_to(asked), addresses.iter().filter(|&&at| at <= asked).count());
            }
        }
    }
}
