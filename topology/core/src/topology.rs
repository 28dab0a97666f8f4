//! `topology.toml`: topics, their keys, and which processor reads and writes each.

use crate::{Fault, Lag, LogError, Outgoing, Record};
use proofline_proof::canonical;
use proofline_schemas::events::{self, Context, Envelope, Event, Header, Lane, Position};
use proofline_schemas::proof::ProofNode;
use serde::Deserialize;
use std::collections::BTreeMap;

const BULK_SUFFIX: &str = "-bulk";
/// The runner writes these on any processor's behalf.
pub(crate) const FAILURE_TOPICS: [&str; 2] = ["request-failures", "dead-letters"];

/// The topic that a bulk twin belongs to, or else the name itself.
pub(crate) fn without_bulk_suffix(topic: &str) -> &str {
    topic.strip_suffix(BULK_SUFFIX).unwrap_or(topic)
}

#[derive(Debug, thiserror::Error)]
#[error("the topology is invalid: {0}")]
pub struct TopologyError(String);

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Topology {
    pub partitions: i32,
    pub retention_ms: i64,
    topics: BTreeMap<String, TopicSpec>,
    /// Those that run. An optional one is among them only once it is enabled.
    pub processors: Vec<ProcessorSpec>,
    #[serde(skip)]
    disabled: Vec<ProcessorSpec>,
}

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
struct TopicSpec {
    key: KeyKind,
    events: Vec<String>,
    #[serde(default)]
    bulk: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum KeyKind {
    Request,
    Layer,
    /// By scan, or by request until the scan is known.
    Scan,
    Single,
    All,
}

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ProcessorSpec {
    pub name: String,
    /// Most urgent first, with the bulk twins last.
    pub inputs: Vec<String>,
    pub outputs: Vec<String>,
    #[serde(default)]
    pub batch: usize,
    #[serde(default)]
    pub durable: bool,
    #[serde(default)]
    optional: bool,
}

impl Topology {
    pub fn standard() -> Self {
        Self::parse(include_str!("../../topology.toml")).expect("a test parses the compiled-in topology")
    }

    pub fn parse(text: &str) -> Result<Self, TopologyError> {
        let mut topology: Self = toml::from_str(text).map_err(|error| TopologyError(error.to_string()))?;
        topology.check().map_err(TopologyError)?;
        for processor in &mut topology.processors {
            let with_twin = processor.inputs.iter().filter(|input| topology.topics[*input].bulk);
            let twins: Vec<_> = with_twin.map(|input| format!("{input}{BULK_SUFFIX}")).collect();
            processor.inputs.extend(twins);
        }
        topology.disabled = topology.processors.extract_if(.., |processor| processor.optional).collect();
        Ok(topology)
    }

    /// Adds an optional processor, after the others.
    pub fn with_optional(mut self, name: &str) -> Self {
        self.processors.extend(self.disabled.extract_if(.., |processor| processor.name == name));
        self
    }

    /// Whether it is an optional processor that has not been enabled.
    pub fn is_disabled(&self, name: &str) -> bool {
        self.disabled.iter().any(|processor| processor.name == name)
    }

    pub fn processor_names(&self) -> Vec<String> {
        self.processors.iter().map(|processor| processor.name.clone()).collect()
    }

    fn check(&self) -> Result<(), String> {
        let mut carried = self.topics.values().flat_map(|topic| &topic.events);
        if let Some(event) = carried.find(|event| !events::NAMES.contains(&event.as_str())) {
            return Err(format!("there is no event called {event}"));
        }
        for ProcessorSpec { name, inputs, outputs, .. } in &self.processors {
            if let Some(topic) = inputs.iter().chain(outputs).find(|topic| !self.topics.contains_key(*topic)) {
                return Err(format!("{name} is wired to {topic}, which is not a topic"));
            }
            let Some(first) = inputs.first() else { return Err(format!("{name} has no input")) };
            if inputs.iter().any(|input| self.partitions_of(input) != self.partitions_of(first)) {
                return Err(format!("the inputs of {name} differ in their number of partitions"));
            }
        }
        Ok(())
    }

    /// Every topic, bulk twins included.
    pub fn topics(&self) -> impl Iterator<Item = String> {
        let mut names = Vec::new();
        for (name, spec) in &self.topics {
            names.push(name.clone());
            if spec.bulk {
                names.push(format!("{name}{BULK_SUFFIX}"));
            }
        }
        names.into_iter()
    }

    /// The topic that carries an event, and its bulk twin if it has one.
    pub fn topics_of_event(&self, event: &str) -> impl Iterator<Item = String> {
        let carries =
            move |topic: &String| self.topic(topic).is_some_and(|spec| spec.events.iter().any(|name| name == event));
        self.topics().filter(carries)
    }

    /// Each input of each task, with its offsets still to be filled in.
    pub fn task_inputs(&self) -> impl Iterator<Item = Lag> {
        self.processors.iter().flat_map(move |spec| {
            spec.inputs.iter().flat_map(move |topic| {
                let lag =
                    |partition| Lag { processor: spec.name.clone(), topic: topic.clone(), partition, next: 0, end: 0 };
                (0..self.tasks_of(spec)).map(lag)
            })
        })
    }

    fn topic(&self, name: &str) -> Option<&TopicSpec> {
        self.topics.get(without_bulk_suffix(name))
    }

    pub fn key_kind(&self, topic: &str) -> Option<KeyKind> {
        self.topic(topic).map(|spec| spec.key)
    }

    pub fn partitions_of(&self, topic: &str) -> i32 {
        if self.key_kind(topic) == Some(KeyKind::Single) { 1 } else { self.partitions }
    }

    pub fn processor(&self, name: &str) -> Option<&ProcessorSpec> {
        self.processors.iter().find(|processor| processor.name == name)
    }

    /// How many tasks a processor has: one for each partition of its inputs.
    pub fn tasks_of(&self, processor: &ProcessorSpec) -> i32 {
        processor.inputs.first().map_or(0, |input| self.partitions_of(input))
    }

    /// The partition that Kafka's Java client would choose for the key.
    pub fn partition_of_key(&self, key: &str) -> i32 {
        (murmur2::murmur2(key.as_bytes(), murmur2::KAFKA_SEED) & 0x7fff_ffff) as i32 % self.partitions
    }

    /// The records of an event that a command sends.
    pub fn records_of<E: Event>(&self, context: &Context, event: E) -> Result<Vec<Outgoing>, LogError> {
        self.address(None, context, None, Vec::new(), event).map_err(|fault| LogError(fault.to_string()))
    }

    /// Encodes an event, and addresses it to the topic and partitions that carry it.
    pub(crate) fn address<E: Event>(
        &self,
        sender: Option<&ProcessorSpec>,
        context: &Context,
        node: Option<ProofNode>,
        causes: Vec<Position>,
        body: E,
    ) -> Result<Vec<Outgoing>, Fault> {
        let may_write = |topic: &String| {
            sender.is_none_or(|sender| sender.outputs.contains(topic)) || FAILURE_TOPICS.contains(&topic.as_str())
        };
        let carries = |spec: &TopicSpec| spec.events.iter().any(|event| event == E::NAME);
        let wired = self.topics.iter().find(|(topic, spec)| carries(spec) && may_write(topic));
        let (topic, spec) = wired.ok_or_else(|| Fault::SetAside(format!("no output topic carries {}", E::NAME)))?;

        let request = context.request_id.map(|request| request.to_string());
        let key = match spec.key {
            KeyKind::Request => request,
            KeyKind::Layer => body.layer().map(|layer| layer.to_string()),
            KeyKind::Scan => context.scan_id.map(|scan| scan.to_string()).or(request),
            KeyKind::Single | KeyKind::All => None,
        };
        let key = key.unwrap_or_default();
        let partitions = match spec.key {
            KeyKind::Single => 0..=0,
            KeyKind::All => 0..=self.partitions - 1,
            KeyKind::Request | KeyKind::Layer | KeyKind::Scan => {
                let partition = self.partition_of_key(&key);
                partition..=partition
            }
        };
        let topic =
            if spec.bulk && context.lane == Lane::Bulk { format!("{topic}{BULK_SUFFIX}") } else { topic.clone() };

        let id = canonical::digest(&(E::NAME, context, &body));
        let value = events::encode(&Envelope { header: Header { id, context: context.clone(), node, causes }, body })?;
        let record = Record { key, value: value.into(), context: Some(context.clone()) };
        Ok(partitions.map(|partition| Outgoing { topic: topic.clone(), partition, record: record.clone() }).collect())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_topic_carries_each_event() {
        let topology = Topology::standard();
        for event in events::NAMES {
            let carriers = topology.topics.values().filter(|topic| topic.events.iter().any(|name| name == event));
            assert_eq!(carriers.count(), 1, "{event}");
        }
    }

    #[test]
    fn an_optional_processor_has_tasks_only_once_it_is_enabled() {
        let has_tasks = |topology: &Topology| topology.task_inputs().any(|lag| lag.processor == "rekor");
        let standard = Topology::standard();
        assert!(standard.is_disabled("rekor"));
        assert!(!has_tasks(&standard));
        let enabled = standard.with_optional("rekor");
        assert!(!enabled.is_disabled("rekor"));
        assert!(has_tasks(&enabled));
    }

    #[test]
    fn wiring_mistakes_are_named() {
        let standard = include_str!("../../topology.toml");
        let error = |from, to| Topology::parse(&standard.replace(from, to)).unwrap_err().0;
        assert_eq!(error("[\"layers-extracted\"]", "[\"layers\"]"), "extract is wired to layers, which is not a topic");
        assert_eq!(error("[\"Assessed\"]", "[\"Guessed\"]"), "there is no event called Guessed");
        assert!(
            error("[\"feed-imports\"]", "[\"feed-imports\", \"rescores\"]").starts_with("the inputs of feeds differ")
        );
    }
}
