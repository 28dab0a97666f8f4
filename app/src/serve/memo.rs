//! Answers that are computed once, however many requests want them at the same time.

use super::lock;
use std::collections::VecDeque;
use std::sync::{Arc, Mutex};

type Slot<V> = Arc<Mutex<Option<Arc<V>>>>;

/// Keeps the `KEPT` values that were asked for last. A failure is not kept.
pub struct Memo<K, V, const KEPT: usize>(Mutex<VecDeque<(K, Slot<V>)>>);

impl<K, V, const KEPT: usize> Default for Memo<K, V, KEPT> {
    fn default() -> Self {
        Self(Mutex::default())
    }
}

impl<K: PartialEq, V, const KEPT: usize> Memo<K, V, KEPT> {
    pub fn try_get<E>(&self, key: K, compute: impl FnOnce() -> Result<V, E>) -> Result<Arc<V>, E> {
        let mut slots = lock(&self.0);
        let known = slots.iter().position(|(known, _)| *known == key).and_then(|place| slots.remove(place));
        let slot = known.map(|(_, slot)| slot).unwrap_or_default();
        slots.push_front((key, slot.clone()));
        slots.truncate(KEPT);
        drop(slots);
        let mut value = lock(&slot);
        let computed = value.clone().map_or_else(|| compute().map(Arc::new), Ok)?;
        Ok(value.insert(computed).clone())
    }

    pub fn get(&self, key: K, compute: impl FnOnce() -> V) -> Arc<V> {
        let Ok(value) = self.try_get(key, || Ok::<_, std::convert::Infallible>(compute()));
        value
    }
}

#[cfg(test)]
mod tests {
    use super::Memo;

    #[test]
    fn the_least_recently_used_goes_first_and_failures_are_forgotten() {
        let memo = Memo::<&str, u8, 2>::default();
        assert_eq!(memo.try_get("a", || Err("down")), Err("down"));
        let asked = [("a", 1), ("b", 2), ("a", 3), ("c", 4), ("a", 5), ("b", 6)];
        assert_eq!(asked.map(|(key, value)| *memo.get(key, || value)), [1, 2, 1, 4, 1, 6]);
    }
}
