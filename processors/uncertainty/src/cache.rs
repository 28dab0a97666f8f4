//! Results that many images share. A rescore makes the same few thousand look-ups for every scan.

use proofline_schemas::BlobHash;
use quick_cache::Weighter;
use quick_cache::sync::Cache;
use serde::Serialize;

/// The most weight that one cache holds. A unit is about a kilobyte.
const CAPACITY: u64 = 40_000;
/// The cache makes a shard for every 32 expected entries at most, and admits nothing that outweighs a shard. One shard
/// leaves room for a package with thousands of advisories, such as the kernel's headers.
const EXPECTED_ENTRIES: usize = 32;

pub struct ResultCache<V> {
    cache: Cache<BlobHash, V, BySize<V>>,
}

#[derive(Clone)]
struct BySize<V> {
    size: fn(&V) -> usize,
}

impl<V> Weighter<BlobHash, V> for BySize<V> {
    fn weight(&self, _: &BlobHash, value: &V) -> u64 {
        1 + (self.size)(value) as u64
    }
}

pub fn key(inputs: &impl Serialize) -> BlobHash {
    BlobHash::of(&serde_json::to_vec(inputs).expect("the inputs have string keys"))
}

impl<V: Clone> ResultCache<V> {
    /// `size` gives a result's size, roughly in kilobytes.
    pub fn new(size: fn(&V) -> usize) -> Self {
        Self { cache: Cache::with_weighter(EXPECTED_ENTRIES, CAPACITY, BySize { size }) }
    }

    /// `inputs` must hold all that the result depends on. An error is not kept.
    pub fn get_or_compute<E>(&self, inputs: &impl Serialize, compute: impl FnOnce() -> Result<V, E>) -> Result<V, E> {
        self.cache.get_or_insert_with(&key(inputs), compute)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_heavy_result_that_is_asked_for_often_is_computed_once_and_the_bound_holds() {
        let results = ResultCache::new(|_| CAPACITY as usize / 4);
        let mut computed = Vec::new();
        for input in [0, 0, 1, 0, 2, 0, 3, 0, 4, 0, 5, 0] {
            let compute = || {
                computed.push(input);
                Ok::<_, ()>(input)
            };
            assert_eq!(results.get_or_compute(&input, compute), Ok(input));
            assert!(results.cache.weight() <= CAPACITY);
        }
        assert_eq!(computed, [0, 1, 2, 3, 4, 5]);
    }

    #[test]
    fn a_failure_is_not_kept() {
        let results = ResultCache::new(|_| 0);
        assert_eq!(results.get_or_compute(&0, || Err("down")), Err("down"));
        assert_eq!(results.get_or_compute(&0, || Ok::<_, &str>(1)), Ok(1));
    }
}
