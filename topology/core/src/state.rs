//! Typed handles on a processor's state.
//!
//! A processor declares each of its stores once, with the type of its keys and the type of its values:
//!
//! ```
//! use proofline_core::{Fault, StateStore, Step};
//! use proofline_schemas::ScanId;
//!
//! static VISITS: StateStore<ScanId, u32> = StateStore::new("example", "visits/");
//!
//! fn count_visit(scan: ScanId, step: &mut Step) -> Result<(), Fault> {
//!     let earlier = VISITS.get(step, &scan)?.unwrap_or(0);
//!     VISITS.put(step, &scan, &(earlier + 1));
//!     Ok(())
//! }
//! ```
//!
//! A stored key is the store's prefix followed by the key's [`Display`] form, and a stored value is JSON. Both are part
//! of the stored format, so neither may change after a release.
//!
//! The methods that take a [`Step`] see one partition, with the changes that are not committed yet. The `read` methods
//! take a [`Log`], and see what all partitions have committed.

use crate::log::parse_state;
use crate::{Fault, Log, LogError, Step};
use bytes::Bytes;
use serde::{Serialize, de::DeserializeOwned};
use std::borrow::Cow;
use std::fmt::Display;
use std::marker::PhantomData;

/// Names a type without holding a value of it. It is covariant, so a store that is declared with the key type
/// `Key<'static>` also takes keys that borrow for less long.
type TypeMarker<T> = PhantomData<fn() -> Box<T>>;

/// A table of values by key.
pub struct StateStore<K: ?Sized, V> {
    processor: &'static str,
    prefix: Cow<'static, str>,
    key: TypeMarker<K>,
    value: TypeMarker<V>,
}

#[derive(Debug, PartialEq, Eq)]
pub struct StateEntry<V> {
    /// The key as text, without the store's prefix.
    pub key: String,
    pub value: V,
}

impl<K: ?Sized, V> StateStore<K, V> {
    /// `processor` is the owner's name in `topology.toml`. No other store of that processor may start with `prefix`.
    pub const fn new(processor: &'static str, prefix: &'static str) -> Self {
        Self { processor, prefix: Cow::Borrowed(prefix), key: PhantomData, value: PhantomData }
    }

    pub fn processor(&self) -> &'static str {
        self.processor
    }

    /// What every stored key of this store starts with.
    pub fn prefix(&self) -> &str {
        &self.prefix
    }

    /// The whole stored keys and their JSON, for callers that compare or search state without reading its values.
    pub fn read_raw(&self, log: &dyn Log) -> Result<Vec<(String, Bytes)>, LogError> {
        log.state(self.processor, &self.prefix)
    }
}

impl<K: Display + ?Sized, V: Serialize + DeserializeOwned> StateStore<K, V> {
    pub fn stored_key(&self, key: &K) -> String {
        format!("{}{key}", self.prefix)
    }

    pub fn get(&self, step: &Step, key: &K) -> Result<Option<V>, Fault> {
        step.get(&self.stored_key(key))
    }

    pub fn contains(&self, step: &Step, key: &K) -> Result<bool, Fault> {
        Ok(self.get(step, key)?.is_some())
    }

    pub fn put(&self, step: &mut Step, key: &K, value: &V) {
        step.put(self.stored_key(key), value);
    }

    pub fn delete(&self, step: &mut Step, key: &K) {
        step.delete(self.stored_key(key));
    }

    /// Every entry, in key order.
    pub fn entries(&self, step: &Step) -> Result<Vec<StateEntry<V>>, Fault> {
        step.scan(&self.prefix)
    }

    /// Every value, in key order.
    pub fn values(&self, step: &Step) -> Result<Vec<V>, Fault> {
        Ok(self.entries(step)?.into_iter().map(|entry| entry.value).collect())
    }

    /// The value of a key that only one partition holds.
    pub fn read(&self, log: &dyn Log, key: &K) -> Result<Option<V>, LogError> {
        Ok(self.read_from_each_partition(log, key)?.pop())
    }

    /// The key's value in each partition that has one.
    pub fn read_from_each_partition(&self, log: &dyn Log, key: &K) -> Result<Vec<V>, LogError> {
        let wanted = self.stored_key(key);
        let mut found = log.state(self.processor, &wanted)?;
        found.retain(|(key, _)| *key == wanted);
        parse_values(&found)
    }

    /// Every entry, in key order.
    pub fn read_entries(&self, log: &dyn Log) -> Result<Vec<StateEntry<V>>, LogError> {
        let mut entries = Vec::new();
        for (key, json) in self.read_raw(log)? {
            let value = parse_state(&key, &json)?;
            entries.push(StateEntry { key: key[self.prefix.len()..].to_owned(), value });
        }
        Ok(entries)
    }

    /// Every value, in key order.
    pub fn read_values(&self, log: &dyn Log) -> Result<Vec<V>, LogError> {
        parse_values(&self.read_raw(log)?)
    }

    /// The values whose keys, as text, begin with `start`. Users name a scan by the first digits of its id.
    pub fn read_starting_with(&self, log: &dyn Log, start: &str) -> Result<Vec<V>, LogError> {
        parse_values(&log.state(self.processor, &format!("{}{start}", self.prefix))?)
    }
}

fn parse_values<V: DeserializeOwned>(stored: &[(String, Bytes)]) -> Result<Vec<V>, LogError> {
    stored.iter().map(|(key, json)| parse_state(key, json)).collect()
}

/// One [`StateStore`] for each group, such as the findings of each scan. A group is listed without reading the others.
pub struct GroupedStore<G: ?Sized, K: ?Sized, V> {
    all_groups: StateStore<str, V>,
    separator: char,
    group: TypeMarker<G>,
    key: TypeMarker<K>,
}

impl<G: Display + ?Sized, K: ?Sized, V> GroupedStore<G, K, V> {
    /// A stored key is the prefix, the group, a slash and the key.
    pub const fn new(processor: &'static str, prefix: &'static str) -> Self {
        Self::with_separator(processor, prefix, '/')
    }

    /// For groups whose names may hold a slash.
    pub const fn with_separator(processor: &'static str, prefix: &'static str, separator: char) -> Self {
        Self { all_groups: StateStore::new(processor, prefix), separator, group: PhantomData, key: PhantomData }
    }

    pub fn of(&self, group: &G) -> StateStore<K, V> {
        let prefix = format!("{}{group}{}", self.all_groups.prefix, self.separator);
        StateStore { processor: self.all_groups.processor, prefix: prefix.into(), key: PhantomData, value: PhantomData }
    }

    /// All groups as one store. Each of its keys is a group, the separator and a key.
    pub fn all_groups(&self) -> &StateStore<str, V> {
        &self.all_groups
    }
}

/// A single value, such as the current feed snapshot.
pub struct StateValue<V> {
    /// Its prefix is the whole stored key.
    store: StateStore<str, V>,
}

impl<V: Serialize + DeserializeOwned> StateValue<V> {
    /// `processor` is the owner's name in `topology.toml`.
    pub const fn new(processor: &'static str, key: &'static str) -> Self {
        Self { store: StateStore::new(processor, key) }
    }

    pub fn stored_key(&self) -> &str {
        self.store.prefix()
    }

    pub fn get(&self, step: &Step) -> Result<Option<V>, Fault> {
        self.store.get(step, "")
    }

    pub fn put(&self, step: &mut Step, value: &V) {
        self.store.put(step, "", value);
    }

    pub fn delete(&self, step: &mut Step) {
        self.store.delete(step, "");
    }

    pub fn read(&self, log: &dyn Log) -> Result<Option<V>, LogError> {
        self.store.read(log, "")
    }

    /// The stored key and its JSON, from each partition that has it.
    pub fn read_raw(&self, log: &dyn Log) -> Result<Vec<(String, Bytes)>, LogError> {
        self.store.read_raw(log)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{MemoryLog, tally};
    use crate::{InMemoryState, Store};

    static SIZES: StateStore<str, u32> = StateStore::new("tally", "size/");
    static OWNERS: GroupedStore<str, u32, bool> = GroupedStore::new("tally", "owner/");
    static PATHS: GroupedStore<str, u32, ()> = GroupedStore::with_separator("tally", "path/", '\n');
    static LATEST: StateValue<Vec<u32>> = StateValue::new("tally", "latest");

    fn run_step(state: &mut InMemoryState, body: impl FnOnce(&mut Step) -> Result<(), Fault>) {
        let topology = tally::topology();
        state.step(&topology, &topology.processors[0], body).unwrap();
    }

    #[test]
    fn a_stored_key_is_the_prefix_and_the_key_and_a_stored_value_is_json() {
        let mut state = InMemoryState::default();
        run_step(&mut state, |step| {
            SIZES.put(step, "a", &1);
            OWNERS.of("team").put(step, &7, &true);
            PATHS.of("a/b").put(step, &7, &());
            LATEST.put(step, &vec![1, 2]);
            Ok(())
        });
        let expected = [("latest", "[1,2]"), ("owner/team/7", "true"), ("path/a/b\n7", "null"), ("size/a", "1")];
        assert_eq!(state.scan("").unwrap(), expected.map(|(key, json)| (key.to_owned(), Bytes::from(json))));
    }

    #[test]
    fn a_step_lists_one_group_with_its_own_changes() {
        let mut state = InMemoryState::default();
        run_step(&mut state, |step| {
            OWNERS.of("a").put(step, &1, &true);
            OWNERS.of("a").put(step, &2, &true);
            OWNERS.of("ab").put(step, &3, &true);
            Ok(())
        });
        run_step(&mut state, |step| {
            let group = OWNERS.of("a");
            group.delete(step, &1);
            group.put(step, &4, &false);
            let expected = [StateEntry { key: "2".into(), value: true }, StateEntry { key: "4".into(), value: false }];
            assert_eq!(group.entries(step)?, expected);
            Ok(())
        });
    }

    #[test]
    fn a_reader_sees_every_partition_and_does_not_take_a_longer_key_for_its_own() {
        let log = MemoryLog::new(tally::topology());
        log.set_state("tally", 0, "size/a", &1);
        log.set_state("tally", 1, "size/a", &2);
        log.set_state("tally", 1, "size/bc", &3);
        assert_eq!(SIZES.read_from_each_partition(&log, "a").unwrap(), [1, 2]);
        assert_eq!(SIZES.read(&log, "b").unwrap(), None);
        assert_eq!(SIZES.read_starting_with(&log, "b").unwrap(), [3]);
        assert_eq!(SIZES.read_values(&log).unwrap(), [1, 2, 3]);
    }
}
