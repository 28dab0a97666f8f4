//! Answers that many images share. A rescore asks the same few thousand questions of every scan.

use proofline_schemas::BlobHash;
use serde::Serialize;
use std::collections::HashMap;
use std::sync::{Mutex, PoisonError};

/// The weight of a generation. A unit is about a kilobyte.
const CAPACITY: usize = 20_000;

/// Keeps what was used in this generation and the last.
pub struct Recent<V>(Mutex<Generations<V>>);

struct Generations<V> {
    young: HashMap<BlobHash, V>,
    old: HashMap<BlobHash, V>,
    weight: usize,
}

impl<V> Default for Recent<V> {
    fn default() -> Self {
        Self(Mutex::new(Generations { young: HashMap::new(), old: HashMap::new(), weight: 0 }))
    }
}

pub fn key(question: &impl Serialize) -> BlobHash {
    BlobHash::of(&serde_json::to_vec(question).expect("questions have string keys"))
}

impl<V: Clone> Recent<V> {
    /// `question` must hold all that the answer depends on.
    pub fn answer<E>(
        &self,
        question: &impl Serialize,
        weigh: fn(&V) -> usize,
        compute: impl FnOnce() -> Result<V, E>,
    ) -> Result<V, E> {
        let (key, lock) = (key(question), || self.0.lock().unwrap_or_else(PoisonError::into_inner));
        let known = match &mut *lock() {
            Generations { young, .. } if young.contains_key(&key) => return Ok(young[&key].clone()),
            Generations { old, .. } => old.remove(&key),
        };
        let value = known.map_or_else(compute, Ok)?;
        let Generations { young, old, weight } = &mut *lock();
        *weight += 1 + weigh(&value);
        if *weight > CAPACITY {
            (*old, *weight) = (std::mem::take(young), 1 + weigh(&value));
        }
        young.insert(key, value.clone());
        Ok(value)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_is_asked_often_is_computed_once_and_the_rest_is_forgotten() {
        let (recent, mut computed) = (Recent::default(), Vec::new());
        for question in [0, 1, 0, 2, 0, 3, 0, 4, 0, 1] {
            let compute = || Ok::<_, ()>(question).inspect(|_| computed.push(question));
            assert_eq!(recent.answer(&question, |_| CAPACITY / 3, compute), Ok(question));
        }
        assert_eq!(computed, [0, 1, 2, 3, 4, 1]);
    }
}
