//! What threads share.

use quick_cache::sync::{Cache, DefaultLifecycle};
use quick_cache::{DefaultHashBuilder, OptionsBuilder, UnitWeighter};
use std::convert::Infallible;
use std::hash::Hash;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

/// Ignores poisoning, since one request's panic must not stop the others.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// A cache of a few large values. Each is computed once, however many requests want it at the same time.
pub fn small_cache<K: Eq + Hash, V: Clone>(capacity: usize) -> Cache<K, V> {
    // With more shards, each would hold only a share of the capacity.
    let options = OptionsBuilder::new()
        .shards(1)
        .estimated_items_capacity(capacity)
        .weight_capacity(capacity as u64)
        .build()
        .expect("both capacities are set");
    Cache::with_options(options, UnitWeighter, DefaultHashBuilder::default(), DefaultLifecycle::default())
}

/// For a value whose computation cannot fail.
pub(crate) fn cached<K: Eq + Hash + Clone, V>(
    cache: &Cache<K, Arc<V>>,
    key: &K,
    compute: impl FnOnce() -> V,
) -> Arc<V> {
    let Ok(value) = cache.get_or_insert_with(key, || Ok::<_, Infallible>(Arc::new(compute())));
    value
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_small_cache_holds_as_many_values_as_its_capacity_and_no_more() {
        let cache = small_cache(4);
        let mut computed = Vec::new();
        for key in [0, 1, 2, 3, 0, 1, 2, 3] {
            cached(&cache, &key, || computed.push(key));
        }
        assert_eq!(computed, [0, 1, 2, 3]);

        cached(&cache, &4, || computed.push(4));
        assert_eq!(cache.len(), 4);
        assert!(cache.contains_key(&4));
    }
}
