//! Runs a processor apart from any log, as replay does.

use crate::{Commit, Fault, Incoming, LogError, Outgoing, Processor, ProcessorSpec, Step, Store, Topology};
use bytes::Bytes;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;

/// A processor's state in memory, for one partition or for all together. Each value is JSON.
#[derive(Default, Serialize, Deserialize)]
pub struct InMemoryState(BTreeMap<String, String>);

impl InMemoryState {
    /// Processes one event, and returns what it would have written to the log.
    pub fn process(
        &mut self,
        topology: &Topology,
        spec: &ProcessorSpec,
        processor: &dyn Processor,
        input: &Incoming,
    ) -> Result<Vec<Outgoing>, Fault> {
        self.step(topology, spec, |step| {
            step.also_caused_by(input.position.clone());
            processor.process(input, step)
        })
    }

    /// Runs `body`, and keeps its changes only if it succeeds.
    pub(crate) fn step(
        &mut self,
        topology: &Topology,
        spec: &ProcessorSpec,
        body: impl FnOnce(&mut Step) -> Result<(), Fault>,
    ) -> Result<Vec<Outgoing>, Fault> {
        let earlier = Commit::default();
        let mut step =
            Step { topology, spec, store: self, earlier: &earlier, causes: Vec::new(), effects: Commit::default() };
        body(&mut step)?;
        let Commit { outputs, state, .. } = step.effects;
        for (key, value) in state {
            match value {
                Some(value) => self.0.insert(key, String::from_utf8_lossy(&value).into_owned()),
                None => self.0.remove(&key),
            };
        }
        Ok(outputs)
    }
}

impl Store for InMemoryState {
    fn get(&self, key: &str) -> Result<Option<Bytes>, LogError> {
        Ok(self.0.get(key).cloned().map(Bytes::from))
    }

    fn scan(&self, prefix: &str) -> Result<Vec<(String, Bytes)>, LogError> {
        let entries = self.0.range(prefix.to_owned()..).take_while(|(key, _)| key.starts_with(prefix));
        Ok(entries.map(|(key, value)| (key.clone(), value.clone().into())).collect())
    }
}
