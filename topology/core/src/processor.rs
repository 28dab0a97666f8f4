//! The trait that each stage implements, and its one way to have an effect.

use crate::log::parse_state;
use crate::{Commit, Fault, Incoming, ProcessorSpec, StateEntry, Store, Topology};
use bytes::Bytes;
use proofline_schemas::events::{Context, Event, Position};
use proofline_schemas::proof::ProofNode;
use serde::{Serialize, de::DeserializeOwned};
use std::collections::BTreeMap;

/// A deterministic function of an event, the partition's state and content-addressed blobs. It must give a duplicate
/// event no second effect. On an error, nothing that it did to `step` counts.
pub trait Processor: Send + Sync {
    fn process(&self, input: &Incoming, step: &mut Step) -> Result<(), Fault>;
}

/// What processing one event reads and writes. State is reached through handles: see [`crate::StateStore`].
pub struct Step<'a> {
    pub(crate) topology: &'a Topology,
    pub(crate) spec: &'a ProcessorSpec,
    pub(crate) store: &'a dyn Store,
    /// The effects of the earlier events in this commit.
    pub(crate) earlier: &'a Commit,
    pub(crate) causes: Vec<Position>,
    pub(crate) effects: Commit,
}

impl Step<'_> {
    pub(crate) fn get<T: DeserializeOwned>(&self, key: &str) -> Result<Option<T>, Fault> {
        let value = match self.effects.state.get(key).or_else(|| self.earlier.state.get(key)) {
            Some(pending) => pending.clone(),
            None => self.store.get(key)?,
        };
        value.map(|value| parse(key, &value)).transpose()
    }

    /// The entries under a prefix, in key order.
    pub(crate) fn scan<T: DeserializeOwned>(&self, prefix: &str) -> Result<Vec<StateEntry<T>>, Fault> {
        let committed = self.store.scan(prefix)?.into_iter().map(|(key, value)| (key, Some(value)));
        let mut latest: BTreeMap<_, _> = committed.collect();
        for pending in [&self.earlier.state, &self.effects.state] {
            let matching = pending.range(prefix.to_owned()..).take_while(|(key, _)| key.starts_with(prefix));
            latest.extend(matching.map(|(key, value)| (key.clone(), value.clone())));
        }
        let mut entries = Vec::new();
        for (key, json) in latest {
            let Some(json) = json else { continue };
            entries.push(StateEntry { key: key[prefix.len()..].to_owned(), value: parse(&key, &json)? });
        }
        Ok(entries)
    }

    pub(crate) fn put<T: Serialize>(&mut self, key: String, value: &T) {
        let json = serde_json::to_vec(value).expect("state types have string keys");
        self.effects.state.insert(key, Some(Bytes::from(json)));
    }

    pub(crate) fn delete(&mut self, key: String) {
        self.effects.state.insert(key, None);
    }

    /// Names an earlier input as a further cause of what is emitted from here on.
    pub fn also_caused_by(&mut self, position: Position) {
        if !self.causes.contains(&position) {
            self.causes.push(position);
        }
    }

    pub fn emit<E: Event>(&mut self, context: &Context, node: Option<ProofNode>, event: E) -> Result<(), Fault> {
        let records = self.topology.address(Some(self.spec), context, node, self.causes.clone(), event)?;
        self.effects.outputs.extend(records);
        Ok(())
    }
}

fn parse<T: DeserializeOwned>(key: &str, value: &[u8]) -> Result<T, Fault> {
    parse_state(key, value).map_err(|error| Fault::SetAside(error.0))
}
